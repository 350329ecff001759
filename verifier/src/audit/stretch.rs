//! Checks 2 to 5, for one object over one stretch of epochs, taking its entries a page at a time.

use std::collections::{HashMap, VecDeque};

use ghostor_proto::crypto::{Checked, Signed};
use ghostor_proto::{Chain, Format, Hash, ObjectId, Receipt, Seq, ServerIdentity, Violation};

use super::{Audited, EpochEnd, Failure, consistent};
use crate::proof::Statement;

pub struct StretchAudit {
    server: ServerIdentity,
    object: ObjectId,
    /// The epoch whose end the entries have passed, if they have passed the anchor.
    behind: Option<Statement>,
    /// The epochs whose ends are yet to come, the anchor first.
    ahead: VecDeque<EpochEnd>,
    /// `None` until the anchor's entry has come, if it has one.
    chain: Option<Chain>,
    last: Option<Statement>,
    journal: Journal,
    found: Vec<Receipt>,
}

/// The user's own statements, filed under what would contradict them.
#[derive(Default)]
struct Journal {
    receipts: HashMap<Seq, Vec<Statement>>,
    refusals: HashMap<Hash, Statement>,
    opens: Vec<Statement>,
    unanswered: Vec<Hash>,
}

impl StretchAudit {
    /// `ends` starts with the anchor: the epoch that the stretch goes on from.
    pub fn begin(
        server: &ServerIdentity,
        object: ObjectId,
        ends: &[EpochEnd],
        statements: Vec<Statement>,
        unanswered: Vec<Hash>,
    ) -> Audited<Self> {
        let mut journal = Journal { unanswered, ..Journal::default() };
        for statement in statements {
            ends.iter().try_for_each(|end| consistent(server, &[&end.statement, &statement]))?;
            match &statement {
                Statement::Receipt(receipt) => {
                    journal.receipts.entry(receipt.claim().seq).or_default().push(statement);
                }
                Statement::Refusal(refusal) => {
                    journal.refusals.insert(refusal.claim().request, statement);
                }
                _ => journal.opens.push(statement),
            }
        }
        let starts_empty = ends.first().is_some_and(|anchor| anchor.head.is_none());
        let mut audit = Self {
            server: server.clone(),
            chain: starts_empty.then(|| Chain::resume(server.id(), object, None)),
            behind: None,
            last: None,
            found: Vec::new(),
            object,
            ahead: ends.iter().cloned().collect(),
            journal,
        };
        audit.pass_ended_epochs()?;
        Ok(audit)
    }

    /// The entry that must come next, or `None` once the stretch has passed.
    pub fn wanted(&self) -> Option<Seq> {
        let next = self.ahead.front()?;
        match &self.chain {
            Some(chain) => Some(chain.head().map_or(Seq::FIRST, |head| head.seq.next())),
            None => next.head.map(|anchor| anchor.seq),
        }
    }

    /// Takes the entries that it wants from the start of `page`, and returns how many.
    pub fn feed(&mut self, page: &[Receipt]) -> Audited<usize> {
        let signatures = check_ahead(page);
        let mut entries = page.iter();
        let mut taken = 0;
        while let Some(seq) = self.wanted() {
            match entries.next() {
                Some(receipt)
                    if (receipt.claim().object(), receipt.claim().seq) == (self.object, seq) =>
                {
                    self.take(receipt, signatures.get(taken))?;
                }
                None if taken > 0 => break,
                _ => return Err(Failure::Unverifiable(format!("the server withheld entry {seq}"))),
            }
            taken += 1;
        }
        Ok(taken)
    }

    /// The entries of the requests that had no answer.
    pub fn into_found(self) -> Vec<Receipt> {
        self.found
    }

    fn take(&mut self, receipt: &Receipt, checked: Option<&Checked>) -> Audited<()> {
        let (entry, current) = (receipt.claim(), Statement::Receipt(receipt.clone()));
        let request = entry.request.claim().digest();
        // An `open` is judged by the entries that bring in each header.
        let is_new_header = self.last.is_none() || entry.operation().new_header().is_some();
        let witnesses = (self.behind.iter().chain(self.ahead.front().map(|end| &end.statement)))
            .chain(self.journal.receipts.get(&entry.seq).into_iter().flatten())
            .chain(self.journal.refusals.get(&request))
            .chain(self.journal.opens.iter().filter(|_| is_new_header));
        for witness in witnesses {
            consistent(&self.server, &[witness, &current])?;
        }

        let append = |chain: &mut Chain| chain.append_checked(entry.epoch, &entry.request, checked);
        match self.chain.as_mut().map(append) {
            None => self.chain = Some(Chain::resume(self.server.id(), self.object, Some(entry))),
            Some(Ok(due)) if due == *entry => {}
            Some(wrong) => return self.explain(receipt, &current, wrong.err()),
        }
        // It may become the home's latest receipt, which has to be able to accuse.
        if self.journal.unanswered.contains(&request) {
            let unsigned = |_| Failure::Unverifiable(format!("entry {} is not signed", entry.seq));
            self.server.check(receipt).map_err(unsigned)?;
            self.found.push(receipt.clone());
        }
        self.last = Some(current);
        self.pass_ended_epochs()
    }

    /// Finds the smallest proof that an entry is not what the transition function gives.
    fn explain(
        &self,
        receipt: &Receipt,
        current: &Statement,
        violation: Option<Violation>,
    ) -> Audited<()> {
        consistent(&self.server, &[current])?;
        self.last.iter().try_for_each(|last| consistent(&self.server, &[last, current]))?;
        let reason =
            format!("entry {} of the server's history breaks the rules", receipt.claim().seq);
        Err(match violation {
            Some(
                Violation::Replayed { first: earlier }
                | Violation::CommittedTwice { first: earlier }
                | Violation::NotPrepared { prepare: earlier },
            ) => Failure::NeedsEntry { offending: receipt.clone().into(), earlier, reason },
            _ => Failure::Unverifiable(reason),
        })
    }

    /// Moves past each epoch whose head the chain has reached.
    fn pass_ended_epochs(&mut self) -> Audited<()> {
        let Some(reached) = self.chain.as_ref().map(Chain::head) else { return Ok(()) };
        while let Some(end) = self.ahead.pop_front_if(|end| end.head == reached) {
            if let Some(last) = &self.last {
                let check = |opened| consistent(&self.server, &[&end.statement, last, opened]);
                self.journal.opens.iter().try_for_each(check)?;
            }
            self.behind = Some(end.statement);
        }
        Ok(())
    }
}

/// Checks the clients' signatures in one batch, each under the header that its own entry shows. If
/// that fails, or was not the right header, the transition function checks them one by one.
fn check_ahead(page: &[Receipt]) -> Vec<Checked> {
    let claims = page.iter().map(Receipt::claim).map(|entry| {
        Some((&entry.request, entry.request.claim().required_key(Some(entry.state.header))?))
    });
    let claims: Option<Vec<_>> = claims.collect();
    claims.and_then(|claims| Signed::check_batch(&claims)).unwrap_or_default()
}
