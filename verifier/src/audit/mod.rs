//! The audit: evidence in, verdict out. Nothing here does I/O or reads a clock.

mod heads;
mod stretch;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;

use ghostor_proto::crypto::Signed;
use ghostor_proto::{Checkpoint, Epoch, Receipt, Seq, ServerIdentity};

pub use heads::{EpochEnd, epoch_ends, stretches};
pub use stretch::StretchAudit;

use crate::Verdict;
use crate::proof::{Proof, Statement, offence_in};

/// Why an audit did not pass.
#[derive(Debug)]
pub enum Failure {
    /// [`Proof::check`] has accepted it.
    Proven {
        proof: Box<Proof>,
        story: String,
    },
    /// This entry breaks the rules, and entry `earlier` would prove it. Only hashes of the entries
    /// that have gone by are kept, so that memory stays bounded.
    NeedsEntry {
        offending: Box<Receipt>,
        earlier: Seq,
        reason: String,
    },
    Unverifiable(String),
}

impl Failure {
    pub fn verdict(&self) -> Verdict {
        if matches!(self, Self::Proven { .. }) {
            Verdict::Misbehaved
        } else {
            Verdict::Unverifiable
        }
    }
}

pub type Audited<T> = Result<T, Failure>;

/// Passes unless the statements contradict. History is tied to the checkpoint by its hashes, so
/// its signatures are checked only here, when they are about to accuse.
pub fn consistent(server: &ServerIdentity, statements: &[&Statement]) -> Audited<()> {
    if offence_in(statements).is_none() {
        return Ok(());
    }
    let statements = statements.iter().copied().cloned().collect();
    let proof = Box::new(Proof { descriptor: server.descriptor().clone(), statements });
    Err(match proof.check() {
        Ok(finding) => Failure::Proven { proof, story: finding.story },
        Err(_) => {
            Failure::Unverifiable("the server sent history that is wrong, and unsigned".into())
        }
    })
}

/// Check 1: `checkpoints` are the server's, for the epochs from `first` on, and chain to each other
/// and to `pinned`, the newest one seen before.
pub fn checkpoints(
    server: &ServerIdentity,
    first: Epoch,
    checkpoints: &[Signed<Checkpoint>],
    pinned: Option<&Signed<Checkpoint>>,
) -> Audited<()> {
    let mut neighbours = [pinned.cloned().map(Statement::Checkpoint), None];
    for (signed, epoch) in checkpoints.iter().zip(first.0..) {
        if server.check(signed).map(|checkpoint| checkpoint.epoch) != Ok(Epoch(epoch)) {
            let reason =
                format!("what the ledger holds for epoch {epoch} is not the server's checkpoint");
            return Err(Failure::Unverifiable(reason));
        }
        let current = Statement::Checkpoint(signed.clone());
        consistent(server, &[&current])?;
        neighbours.iter().flatten().try_for_each(|other| consistent(server, &[other, &current]))?;
        neighbours[1] = Some(current);
    }
    Ok(())
}

/// Looks for a proof in one object's journal alone, which the server cannot withhold.
pub fn journal(server: &ServerIdentity, statements: &[&Statement]) -> Audited<()> {
    let mut receipts: Vec<(&Statement, &Receipt)> = Vec::new();
    let mut others = Vec::new();
    for &statement in statements {
        consistent(server, &[statement])?;
        match statement {
            Statement::Receipt(receipt) => receipts.push((statement, receipt)),
            _ => others.push(statement),
        }
    }
    receipts.sort_by_key(|(_, receipt)| receipt.claim().seq);
    receipts.windows(2).try_for_each(|pair| consistent(server, &[pair[0].0, pair[1].0]))?;
    // The first receipt under a header says all that any later one would about an `open`.
    let first_under: BTreeMap<u64, &Statement> = receipts
        .iter()
        .rev()
        .map(|(statement, receipt)| (receipt.claim().state.header.id.generation, *statement))
        .collect();
    for receipt in first_under.values() {
        others.iter().try_for_each(|other| consistent(server, &[receipt, other]))?;
    }
    Ok(())
}
