//! Ciphertext that came with a call, on its way into a blob.
//!
//! A call's transaction runs once without the blob, so that only a call that would succeed costs
//! any disk. That run leaves a note for the collector, which the second run takes away; so neither
//! a crash nor a conflict in between leaves a file that nothing knows about.

use std::sync::Arc;

use bytes::Bytes;
use ghostor_proto::content::ContentId;
use ghostor_proto::crypto::random;
use ghostor_proto::{ObjectId, Rejection};

use super::{Ciphertext, Objects, lease};
use crate::blobs::BlobId;
use crate::clock::now;
use crate::error::StoreError;
use crate::gate::Solution;
use crate::records::rows::{Garbage, Part};
use crate::records::{Key, Transaction, keys};

const UNCLAIMED_MILLIS: u64 = 5 * 60 * 1000;

pub struct Attachment {
    chunks: Vec<Bytes>,
    leaves: Bytes,
    part: Part,
    note: Key<Garbage>,
}

/// Why a transaction has to run again.
pub enum Interruption {
    BlobNeeded,
    Leased,
    ProbeNeeded,
}

/// A transaction's way to its call's attachment.
pub struct Claim<'a> {
    attachment: Option<&'a Attachment>,
    is_written: bool,
    /// Whether the content store has just been seen to answer.
    pub trusts_blobs: bool,
}

impl Attachment {
    /// Checks that `ciphertext` is the one part that was signed for.
    pub fn check(ciphertext: Ciphertext, signed: ContentId) -> Result<Self, Rejection> {
        let Ciphertext { chunks, leaves } = ciphertext;
        let id = ContentId::of_leaves(chunks.iter().map(Bytes::len).sum(), &leaves);
        if id != signed || !id.is_possible() {
            return Err(Rejection::Invalid("the content is not the one that was signed".into()));
        }
        let leaves = leaves.iter().flat_map(|leaf| leaf.0).collect();
        let note = keys::garbage(now().saturating_add(UNCLAIMED_MILLIS));
        Ok(Self { chunks, leaves, part: Part { id, blob: BlobId(random()) }, note })
    }
}

impl Claim<'_> {
    /// The stored part, or `None` if the transaction must end in [`Interruption::BlobNeeded`].
    pub fn part(&self, txn: &mut Transaction) -> Result<Option<Part>, Rejection> {
        let attachment = self.attachment.ok_or(Rejection::Malformed("no content came".into()))?;
        if !self.is_written {
            txn.roll_back();
            txn.put(attachment.note.clone(), &Garbage::Unclaimed(attachment.part.blob));
            return Ok(None);
        }
        // Without its note, the blob has been collected.
        txn.get(&attachment.note)?.ok_or(Rejection::Busy)?;
        txn.delete(attachment.note.clone());
        Ok(Some(attachment.part))
    }

    pub fn ciphertext(&self) -> Vec<u8> {
        self.attachment.map(|attachment| attachment.chunks.concat()).unwrap_or_default()
    }
}

impl Objects {
    /// Runs `job` until it is no longer interrupted.
    pub(super) async fn transact_with<T: Send + 'static>(
        self: &Arc<Self>,
        object: ObjectId,
        attachment: Option<Attachment>,
        mut solution: Option<Solution>,
        job: impl Fn(&Objects, &mut Transaction, &Claim) -> Result<Result<T, Interruption>, Rejection>
        + Send
        + Sync
        + 'static,
    ) -> Result<T, Rejection> {
        let shared = Arc::new((attachment, job));
        let (mut is_written, mut trusts_blobs) = (false, self.blobs.is_known_reachable());
        // Each wait for a lease is short, and a client that is told "busy" tries again.
        for _ in 0..8 {
            let (objects, for_job, solution) = (self.clone(), shared.clone(), solution.take());
            let run = move |txn: &mut Transaction| {
                let claim = Claim { attachment: for_job.0.as_ref(), is_written, trusts_blobs };
                let job = |txn: &mut Transaction| (for_job.1)(&objects, txn, &claim);
                match &solution {
                    Some(solution) => solution.pay_for(txn, job),
                    None => job(txn).map(Ok),
                }
            };
            match (self.store.transact(run).await??, &shared.0) {
                (Ok(done), _) => return Ok(done),
                (Err(Interruption::BlobNeeded), Some(attachment)) => {
                    let pieces = [&attachment.leaves].into_iter().chain(&attachment.chunks);
                    let pieces = pieces.cloned().collect();
                    if let Err(error) = self.blobs.put(attachment.part.blob, pieces).await {
                        // On a full disk, the half that was written must not wait for the collector.
                        let failure = self.disk.explain(StoreError::of_content(error).into());
                        let _ = self.blobs.delete(attachment.part.blob).await;
                        return Err(failure);
                    }
                    is_written = true;
                }
                (Err(Interruption::ProbeNeeded), _) => {
                    self.blobs.probe().await.map_err(StoreError::of_content)?;
                    trusts_blobs = true;
                }
                (Err(_), _) => lease::wait_out(&self.store, object).await?,
            }
        }
        Err(Rejection::Busy)
    }
}
