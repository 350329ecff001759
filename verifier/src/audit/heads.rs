//! An object's proven heads over a window, and the stretches in which they are audited.

use ghostor_proto::crypto::Signed;
use ghostor_proto::wire::ProvenHead;
use ghostor_proto::{Checkpoint, Epoch, Head, MAX_ENTRIES_PER_EPOCH, ObjectId, ServerIdentity};

use super::{Audited, Failure, consistent};
use crate::proof::Statement;

/// A busy window is audited, and its progress kept, in stretches of about this many entries.
const ENTRIES_PER_STRETCH: u64 = 1 << 16;

/// Where an object's chain stood at the end of an epoch, proven against the ledger's checkpoint.
#[derive(Clone, Debug)]
pub struct EpochEnd {
    pub epoch: Epoch,
    pub head: Option<Head>,
    pub proven: ProvenHead,
    /// The same, as a proof would have it.
    pub statement: Statement,
}

impl EpochEnd {
    /// What `proven` says, true or not.
    pub fn claimed(object: ObjectId, proven: ProvenHead) -> Self {
        let (epoch, head) = (proven.checkpoint.claim().epoch, proven.proof.claim());
        Self { epoch, head, statement: Statement::Mapped(object, proven.clone()), proven }
    }

    fn entries(&self) -> u64 {
        self.head.map_or(0, |head| head.seq.0)
    }
}

/// `checkpoints` come from the ledger and `heads` from the server, for the same epochs.
pub fn epoch_ends(
    server: &ServerIdentity,
    object: ObjectId,
    checkpoints: &[Signed<Checkpoint>],
    heads: Vec<ProvenHead>,
) -> Audited<Vec<EpochEnd>> {
    let mut offered = heads.into_iter();
    let mut ends: Vec<EpochEnd> = Vec::new();
    for checkpoint in checkpoints {
        let epoch = checkpoint.claim().epoch;
        let unverifiable =
            |what| Failure::Unverifiable(format!("the server {what} for epoch {epoch}"));
        let ProvenHead { checkpoint: theirs, proof } =
            offered.next().ok_or_else(|| unverifiable("withheld the map proof"))?;
        let [ours, theirs] = [checkpoint.clone(), theirs].map(Statement::Checkpoint);
        consistent(server, &[&ours, &theirs])?;
        proof
            .verify(checkpoint.claim(), object)
            .map_err(|_| unverifiable("sent a false map proof"))?;

        let end = EpochEnd::claimed(object, ProvenHead { checkpoint: checkpoint.clone(), proof });
        if let Some(before) = ends.last() {
            consistent(server, &[&before.statement, &end.statement])?;
            if end.entries().saturating_sub(before.entries()) > MAX_ENTRIES_PER_EPOCH {
                return Err(unverifiable("claims more entries than are allowed"));
            }
        }
        ends.push(end);
    }
    Ok(ends)
}

/// Cuts a window into stretches, each starting with the end of the one before. The cuts depend on
/// the heads alone, so they are the same for every verifier.
pub fn stretches(ends: &[EpochEnd]) -> impl Iterator<Item = &[EpochEnd]> {
    let mut rest = Some(ends);
    std::iter::from_fn(move || {
        let ends = rest.take()?;
        let limit = ends.first()?.entries().saturating_add(ENTRIES_PER_STRETCH);
        match ends.iter().skip(1).position(|end| end.entries() >= limit).map(|at| at + 1) {
            Some(cut) if cut + 1 < ends.len() => {
                rest = Some(&ends[cut..]);
                Some(&ends[..=cut])
            }
            _ => Some(ends),
        }
    })
}
