//! A signed request becomes an entry, gets its first receipt again, or is refused for good.

use std::sync::Arc;

use ghostor_proto::wire::{Submit, SubmitReply, Transfer};
use ghostor_proto::{
    Chain, Entry, Epoch, Format, HeaderId, Outcome, Receipt, Refusal, Rejection, Request, Violation,
};

use super::attachment::{Attachment, Claim, Interruption};
use super::download::Download;
use super::submission::Submission;
use super::{Ciphertext, Objects, install, last_entry, lease, quota};
use crate::error::StoreError;
use crate::gate::{Room, Solution};
use crate::records::rows::{OpenPrepare, Position, StoredEntry, Tip};
use crate::records::{Transaction, keys};

enum Answer {
    Entered(SubmitReply, Option<Download>),
    Refuse(Refusal),
}

impl Objects {
    pub async fn submit(
        self: Arc<Self>,
        call: Submit,
        ciphertext: Ciphertext,
        solution: Option<Solution>,
    ) -> Result<(SubmitReply, Option<Download>), Rejection> {
        let submission = Submission::check(&self, call)?;
        let room = self.disk.room();
        let attachment = match (&submission.content, &submission.manifest) {
            (Transfer::Attached, Some(manifest)) => {
                Some(Attachment::check(ciphertext, manifest.content)?)
            }
            _ => None,
        };
        let object = submission.request.claim().object;
        let job = move |objects: &Objects, txn: &mut Transaction, claim: &Claim| {
            Ok(match objects.enter(txn, &submission, claim, room)? {
                // No receipt for content that cannot follow it.
                Ok(Answer::Entered(_, Some(download)))
                    if download.needs_blobs() && !claim.trusts_blobs =>
                {
                    txn.roll_back();
                    Err(Interruption::ProbeNeeded)
                }
                answer => answer,
            })
        };
        Ok(match self.transact_with(object, attachment, solution, job).await? {
            Answer::Entered(reply, download) => {
                if matches!(&reply, SubmitReply::Entered { receipt, .. }
                    if receipt.claim().outcome == Outcome::Applied)
                {
                    self.waiters.ring(object);
                }
                (reply, download)
            }
            Answer::Refuse(refusal) => {
                (SubmitReply::Refused(self.identity.signing.sign(refusal)), None)
            }
        })
    }

    fn enter(
        &self,
        txn: &mut Transaction,
        submission: &Submission,
        claim: &Claim,
        room: Room,
    ) -> Result<Result<Answer, Interruption>, Rejection> {
        let request = submission.request.claim();
        let (server, object, digest) = (self.id(), request.object, request.digest());
        if let Some(Position(seq)) = txn.get(&keys::request(request.epoch, digest))? {
            let first = txn.require(&keys::entry(object, seq))?.0;
            return Ok(Ok(answer(txn, first, &submission.content)?));
        }
        // It may have had an entry that is pruned, so a refusal could be false.
        if txn.get(&keys::retained())?.is_some_and(|retained| request.epoch <= retained.floor) {
            return Err(Rejection::NoHistory);
        }
        let epoch = txn.require(&keys::calendar())?.open;
        let last = last_entry(txn, object)?;
        if can_never_enter(request, epoch, last.as_ref()) {
            let refusal = Refusal { server, object, epoch: request.epoch, request: digest };
            return Ok(Ok(Answer::Refuse(refusal)));
        }

        let mut chain = Chain::resume(server, object, last.as_ref());
        if let Some(prepare) = request.operation.prepare()
            && txn.get(&keys::prepare(request, prepare))?.is_some()
        {
            chain.recall_prepare(prepare);
        }
        // Read before anything can fail, so that a process that knows none of it asks for all at once.
        let is_leased = request.operation.prepare().is_some() && lease::is_held(txn, object)?;
        let entry = chain.append_checked(epoch, &submission.request, submission.signature.as_ref());
        let entry = entry.map_err(reject)?;
        if is_leased {
            return Ok(Err(Interruption::Leased));
        }
        let in_epoch = quota::admit(txn, room, last.as_ref(), &entry)?;
        let account = submission.tokens.spend(txn, object)?;
        if !install::apply(self, txn, submission, claim, account, last.as_ref(), &entry)? {
            return Ok(Err(Interruption::BlobNeeded));
        }
        lease::follow(txn, &entry)?;
        let receipt = self.identity.signing.sign(entry);
        append(txn, &receipt, in_epoch);
        Ok(Ok(answer(txn, receipt, &submission.content)?))
    }
}

/// Epochs and generations only rise. A request that names a later one than the current may yet
/// become valid, and refusing it would let its sender frame an honest server.
fn can_never_enter(request: &Request, open: Epoch, last: Option<&Entry>) -> bool {
    let current = last.map(|entry| entry.state.header.id);
    let is_replaced = HeaderId::generation_of(request.header) < HeaderId::generation_of(current);
    request.epoch < open || (request.epoch == open && is_replaced)
}

fn reject(violation: Violation) -> Rejection {
    match violation {
        Violation::WrongKey => Rejection::WrongKey,
        other => Rejection::Invalid(other.to_string()),
    }
}

fn append(txn: &mut Transaction, receipt: &Receipt, in_epoch: u64) {
    let entry = receipt.claim();
    let (object, head) = (entry.object(), entry.head());
    txn.put(keys::entry(object, entry.seq), &StoredEntry(receipt.clone()));
    txn.put(keys::tip(object), &Tip { last: entry.seq, in_epoch });
    txn.put(keys::request(entry.epoch, entry.request.claim().digest()), &Position(entry.seq));
    txn.put(keys::touched(entry.request.claim().server, entry.epoch, object), &head);
    if entry.outcome == Outcome::Prepared {
        txn.put(keys::prepare(entry.request.claim(), head), &OpenPrepare);
    } else if let Some(prepare) = entry.operation().prepare() {
        txn.delete(keys::prepare(entry.request.claim(), prepare));
    }
}

/// The receipt and, for a read, what it read.
fn answer(txn: &Transaction, receipt: Receipt, wanted: &Transfer) -> Result<Answer, StoreError> {
    let entry = receipt.claim();
    let mut manifest = match entry.outcome {
        Outcome::Read => txn.get(&keys::manifest_after(entry))?.map(|row| row.0),
        _ => None,
    };
    let mut download = None;
    if let (Some(installed), Transfer::Fetch(chunks)) = (&manifest, wanted) {
        let (id, chunks) = (installed.manifest.content, chunks.clone());
        let content = txn.get(&keys::content(entry.object(), entry.state.version))?;
        download = content.map(|content| Download { id, content, chunks });
        manifest = manifest.filter(|_| download.is_some());
    }
    Ok(Answer::Entered(SubmitReply::Entered { receipt, manifest }, download))
}
