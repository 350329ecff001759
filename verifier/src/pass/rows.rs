//! The home's evidence about one object.

use ghostor_proto::{Epoch, ObjectId, Outcome, Receipt, Request};
use ghostor_sdk::Error;
use ghostor_sdk::internal::{Cause, Evidence, Home, NewAlarm, Watched};

use crate::SettledChange;
use crate::proof::Statement;

/// A journal row that is whole.
pub struct Row {
    pub id: i64,
    pub epoch: Epoch,
    pub noted_at: u64,
    item: Item,
}

enum Item {
    Signed(Statement),
    Unanswered(Request),
}

impl Row {
    pub fn statement(&self) -> Option<&Statement> {
        match &self.item {
            Item::Signed(statement) => Some(statement),
            Item::Unanswered(_) => None,
        }
    }

    /// Whether its epoch's change list must have the object, or may have to.
    pub fn is_of_an_entry(&self) -> bool {
        matches!(self.item, Item::Signed(Statement::Receipt(_)) | Item::Unanswered(_))
    }

    pub fn request(&self) -> Option<&Request> {
        match &self.item {
            Item::Signed(_) => None,
            Item::Unanswered(request) => Some(request),
        }
    }
}

/// Sets damaged rows aside, with an alarm.
pub async fn load(home: &Home, object: ObjectId) -> Result<Vec<Row>, Error> {
    let genuine = |statement: Statement| statement.is_by(home.server()).then_some(statement);
    let (mut rows, mut damaged) = (Vec::new(), Vec::new());
    for row in home.journal(object).await? {
        let epoch = row.evidence.as_ref().map(|evidence| evidence.subject().1);
        let item = row.evidence.and_then(|evidence| match evidence {
            Evidence::Receipt(receipt) => genuine(Statement::Receipt(receipt)).map(Item::Signed),
            Evidence::Opened(opened) => genuine(Statement::Opened(opened)).map(Item::Signed),
            Evidence::Refusal(refusal) => genuine(Statement::Refusal(refusal)).map(Item::Signed),
            Evidence::Unanswered(request) => Some(Item::Unanswered(request)),
        });
        match epoch.zip(item) {
            Some((epoch, item)) => {
                rows.push(Row { id: row.id, epoch, noted_at: row.noted_at, item })
            }
            None => damaged.push(row.id),
        }
    }
    if !damaged.is_empty() {
        let message = format!(
            "this home's journal is damaged, so {} of its records can never be checked",
            damaged.len()
        );
        let alarm = NewAlarm { object: Some(object), cause: Cause::Journal, message, proof: None };
        home.raise(alarm, damaged).await?;
    }
    Ok(rows)
}

/// A request that is not in its epoch's history never will be.
pub fn outcome(watched: &Watched, sent: &Request, found: &[Receipt]) -> SettledChange {
    let entry = found.iter().map(Receipt::claim).find(|entry| entry.request.claim() == sent);
    SettledChange {
        object: watched.object,
        name: watched.name.clone(),
        operation: sent.operation.name(),
        epoch: sent.epoch,
        took_effect: entry.is_some_and(|entry| entry.outcome != Outcome::Conflict),
    }
}
