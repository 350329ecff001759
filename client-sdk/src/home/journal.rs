//! The server's signed statements, kept until the verifier has checked them.

use ghostor_proto::{Entry, Epoch, Format, Hash, Name, ObjectId, UserId};
use rusqlite::{Connection, params};

use super::alarms::{self, Cause, NewAlarm};
use super::lineage::{self, Lineage};
use super::shelf::Shelf;
use super::sql::{decoded_at, int, rows, run, unix_time};
use super::{Evidence, Home, names, wallet, watch};
use crate::Summary;
use crate::error::Result;

#[derive(Clone, Debug)]
pub struct JournalRow {
    pub id: i64,
    pub noted_at: u64,
    /// `None` if the row does not decode, or is filed under the wrong object or epoch.
    pub evidence: Option<Evidence>,
}

/// What the server had signed before a call began, and so must not go back on.
pub(crate) struct Knowledge {
    pub open_epoch: Epoch,
    pub last: Option<Entry>,
    pub has_proof: bool,
    /// The call's object, if it is someone else's.
    pub shared: Option<ObjectId>,
}

/// What a call has to write down, all in one transaction.
#[derive(Default)]
pub(crate) struct Notes {
    pub evidence: Vec<Evidence>,
    /// What the server went back on, and the statement in which it did.
    pub contradiction: Option<(String, Evidence)>,
    pub spent_tokens: Vec<Hash>,
    /// Comes only together with the receipt that shows it.
    pub seen: Option<Summary>,
    /// Who loses access by the change that is about to be sent.
    pub cut_off: Vec<UserId>,
    /// The call has met a lie, so later calls must not be held against its receipts.
    pub is_doubted: bool,
}

impl Home {
    /// All that a call needs to begin. It is on `owned`, unless `alias` names a shared object.
    pub(crate) async fn knowledge(
        &self,
        shelf: Shelf,
        alias: Option<Name>,
        owned: ObjectId,
    ) -> Result<Knowledge> {
        self.read(move |db| {
            let named =
                alias.map(|name| names::find(db, shelf, name.as_str())).transpose()?.flatten();
            let shared = named.filter(|(_, is_owned)| !is_owned).map(|(object, _)| object);
            let mut marks = db.prepare_cached("SELECT open_epoch FROM marks")?;
            let last = watch::last_receipt(db, shared.unwrap_or(owned))?;
            Ok(Knowledge {
                open_epoch: Epoch(marks.query_row([], |row| row.get(0))?),
                last: last.map(|receipt| receipt.claim().clone()),
                has_proof: alarms::has_proof(db)?,
                shared,
            })
        })
        .await
    }

    /// `owned_name` enters the catalog with the first sign that its object exists, or may soon.
    pub(crate) async fn note(
        &self,
        object: ObjectId,
        owned_name: Option<(Shelf, Name)>,
        notes: Notes,
    ) -> Result<()> {
        if notes.evidence.is_empty()
            && notes.contradiction.is_none()
            && notes.spent_tokens.is_empty()
        {
            return Ok(());
        }
        self.write(move |db| {
            for evidence in &notes.evidence {
                append(db, evidence)?;
                if let (Evidence::Receipt(receipt), false) = (evidence, notes.is_doubted) {
                    watch::remember_if_latest(db, receipt)?;
                }
                if let (Some((shelf, name)), Evidence::Receipt(_) | Evidence::Unanswered(_)) =
                    (&owned_name, evidence)
                {
                    let row = params![name.as_str().as_bytes(), object.as_bytes()];
                    run(
                        db,
                        &shelf.sql("INSERT OR IGNORE INTO {catalog} VALUES (?, ?, TRUE)"),
                        row,
                    )?;
                }
            }
            if let Some((message, evidence)) = notes.contradiction {
                let (object, cause) = (Some(object), Cause::Contradiction);
                alarms::insert(
                    db,
                    &NewAlarm { object, cause, message, proof: None },
                    Some(&evidence),
                )?;
            }
            if let (Some((shelf, name)), false) = (&owned_name, notes.cut_off.is_empty()) {
                let cut_off =
                    |lineage: &mut Lineage| notes.cut_off.iter().for_each(|id| lineage.cut_off(id));
                lineage::edit(db, *shelf, name.as_str(), cut_off)?;
            }
            if let (Some(seen), false) = (&notes.seen, notes.is_doubted) {
                let sql = "UPDATE objects SET summary = ? WHERE object = ?";
                run(db, sql, params![seen.encode(), object.as_bytes()])?;
            }
            wallet::remove(db, &notes.spent_tokens)
        })
        .await
    }

    /// How many of an object's entries this home has made in an epoch that is not verified yet.
    pub(crate) async fn entries_made(&self, object: ObjectId, epoch: Epoch) -> Result<u64> {
        let sql = "SELECT count(*) FROM journal WHERE object = ? AND epoch = ?";
        let place = (*object.as_bytes(), int(epoch.0));
        self.read(move |db| db.prepare_cached(sql)?.query_row(place, |row| row.get(0))).await
    }

    pub async fn journal(&self, object: ObjectId) -> Result<Vec<JournalRow>> {
        let sql = "SELECT id, noted_at, epoch, evidence FROM journal
            WHERE object = ? AND NOT set_aside ORDER BY id";
        let read = move |row: &rusqlite::Row| {
            let filed_under: i64 = row.get(2)?;
            let is_in_place = |evidence: &Evidence| {
                let (about, epoch) = evidence.subject();
                (about, int(epoch.0)) == (object, filed_under)
            };
            let evidence = decoded_at(row, 3).ok().flatten().filter(is_in_place);
            Ok(JournalRow { id: row.get(0)?, noted_at: row.get(1)?, evidence })
        };
        self.read(move |db| rows(db, sql, [object.as_bytes()], read)).await
    }
}

fn append(db: &Connection, evidence: &Evidence) -> rusqlite::Result<()> {
    let (object, epoch) = evidence.subject();
    let (object, epoch) = (object.as_bytes(), int(epoch.0));
    let unanswered = match evidence {
        Evidence::Unanswered(request) => Some(request.digest().0),
        _ => None,
    };
    run(
        db,
        "INSERT INTO journal (object, epoch, noted_at, evidence, unanswered) VALUES (?, ?, ?, ?, ?)",
        params![object, epoch, int(unix_time()), evidence.encode(), unanswered],
    )?;
    run(db, "UPDATE marks SET open_epoch = ?1 WHERE open_epoch < ?1", [epoch])?;
    if let Some(request) = evidence.answers() {
        run(db, "DELETE FROM journal WHERE unanswered = ?", [request.0])?;
    }
    let request = match evidence {
        Evidence::Receipt(receipt) => Some(receipt.claim().request.claim()),
        Evidence::Unanswered(request) => Some(request),
        // Asking for a name that does not exist is no reason to watch it for ever.
        Evidence::Opened(_) | Evidence::Refusal(_) => None,
    };
    // An object that this home did not begin has a past.
    watch::begin(
        db,
        object,
        request.map(|request| if request.header.is_none() { epoch } else { 0 }),
    )
}
