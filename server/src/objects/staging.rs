//! Uploads of large content, part by part, before the request that installs it. Staging is outside
//! the chain, so an upload can outlast epochs and changes of ACL.

use std::sync::Arc;
use std::time::Duration;

use ghostor_proto::content::{ContentId, PART_BYTES};
use ghostor_proto::wire::{Stage, Staged, StagingAction, StagingOrder, UploadId};
use ghostor_proto::{ObjectId, Rejection};

use super::attachment::{Attachment, Claim, Interruption};
use super::{Ciphertext, Objects, require_writer};
use crate::clock::{millis, now};
use crate::error::StoreError;
use crate::records::rows::{Account, Garbage, Part, Upload};
use crate::records::{Transaction, keys};

const MAX_UPLOADS_PER_OBJECT: usize = 16;
/// An upload that has been quiet for this long gives way to one that needs its room, so that a
/// broken upload does not hold an object's credit hostage.
const IDLE_MILLIS: u64 = 2 * 60 * 1000;

impl Objects {
    pub async fn stage(
        self: Arc<Self>,
        call: Stage,
        ciphertext: Ciphertext,
    ) -> Result<Staged, Rejection> {
        let StagingOrder { server, object, upload, .. } = *call.order.claim();
        self.require_addressed(server)?;
        let tokens = self.spending.check_tokens(&call.tokens)?;
        let attachment = match call.order.claim().action {
            StagingAction::Append { part, .. } => Some(Attachment::check(ciphertext, part)?),
            _ => None,
        };
        let job = move |objects: &Objects, txn: &mut Transaction, claim: &Claim| {
            let action = &require_writer(txn, object, &call.order)?.action;
            let mut account = tokens.spend(txn, object)?;
            match *action {
                StagingAction::Append { index, part } => {
                    let place = Place { object, upload, index };
                    if !objects.append_part(txn, &mut account, place, part, claim)? {
                        return Ok(Err(Interruption::BlobNeeded));
                    }
                }
                StagingAction::Count => {}
                StagingAction::Discard => discard(txn, object, &mut account, upload)?,
            }
            let parts = find(&account, upload).map_or(0, |upload| upload.parts);
            Ok(Ok(Staged { parts, credit: account.credit }))
        };
        self.transact_with(object, attachment, None, job).await
    }

    /// Returns false if the attachment's blob must be written first.
    fn append_part(
        &self,
        txn: &mut Transaction,
        account: &mut Account,
        Place { object, upload: id, index }: Place,
        part: ContentId,
        claim: &Claim,
    ) -> Result<bool, Rejection> {
        let fresh = Upload { id, parts: 0, padded_bytes: 0, touched_at: 0 };
        let mut upload = find(account, id).unwrap_or(fresh);
        if index < upload.parts {
            return match txn.require(&keys::staged_part(object, id, index))?.id == part {
                true => Ok(true),
                false => Err(Rejection::Invalid("that part was sent with other content".into())),
            };
        }
        if index > upload.parts {
            return Err(Rejection::StagingIncomplete { parts: upload.parts });
        }
        if upload.padded_bytes != index * PART_BYTES as u64 {
            return Err(Rejection::Invalid("only the last part may be short".into()));
        }
        upload.parts += 1;
        upload.padded_bytes += part.padded_len();
        upload.touched_at = now();
        self.require_size(upload.padded_bytes)?;
        account.uploads.retain(|other| other.id != id);
        account.uploads.push(upload);
        self.make_room(txn, object, account)?;

        let Some(stored) = claim.part(txn)? else { return Ok(false) };
        txn.put(keys::staged_part(object, id, index), &stored);
        txn.put(keys::account(object), account);
        if index == 0 {
            txn.put(
                keys::garbage(expiry(upload, self.staging_expiry)),
                &Garbage::Upload { object, upload: id },
            );
        }
        Ok(true)
    }

    /// Drops idle uploads, the oldest first, until the rest fit.
    fn make_room(
        &self,
        txn: &mut Transaction,
        object: ObjectId,
        account: &mut Account,
    ) -> Result<(), Rejection> {
        loop {
            let staged = account.uploads.iter().map(|upload| upload.padded_bytes).sum();
            let fits = match account.uploads.len() {
                ..=MAX_UPLOADS_PER_OBJECT => self.spending.require_credit(account, staged),
                _ => Err(Rejection::Busy),
            };
            // Uploads stand in the order in which they were last touched.
            match account.uploads.first() {
                Some(oldest) if fits.is_err() && oldest.touched_at + IDLE_MILLIS < now() => {
                    discard(txn, object, account, oldest.id)?;
                }
                _ => return fits,
            }
        }
    }
}

struct Place {
    object: ObjectId,
    upload: UploadId,
    index: u64,
}

fn find(account: &Account, id: UploadId) -> Option<Upload> {
    account.uploads.iter().copied().find(|upload| upload.id == id)
}

/// Ends an upload and returns its parts.
pub fn take(
    txn: &mut Transaction,
    object: ObjectId,
    account: &mut Account,
    id: UploadId,
) -> Result<Vec<Part>, StoreError> {
    let Some(upload) = find(account, id) else { return Ok(Vec::new()) };
    account.uploads.retain(|other| other.id != id);
    txn.put(keys::account(object), account);
    // All are asked for before any is missed, so a process that knows none learns them at once.
    (0..upload.parts)
        .try_for_each(|index| txn.get(&keys::staged_part(object, id, index)).map(drop))?;
    let take_part = |index| {
        let part = txn.require(&keys::staged_part(object, id, index))?;
        txn.delete(keys::staged_part(object, id, index));
        Ok(part)
    };
    (0..upload.parts).map(take_part).collect()
}

pub fn discard(
    txn: &mut Transaction,
    object: ObjectId,
    account: &mut Account,
    id: UploadId,
) -> Result<(), StoreError> {
    let parts = take(txn, object, account, id)?;
    drop_parts(txn, &parts);
    Ok(())
}

pub fn drop_parts(txn: &mut Transaction, parts: &[Part]) {
    if !parts.is_empty() {
        txn.put(keys::garbage(now()), &Garbage::Blobs(parts.iter().map(|p| p.blob).collect()));
    }
}

fn expiry(upload: Upload, lifetime: Duration) -> u64 {
    upload.touched_at.saturating_add(millis(lifetime))
}

/// Discards an upload that has expired by `now`, or looks again when it would.
pub fn expire_upload(
    txn: &mut Transaction,
    object: ObjectId,
    id: UploadId,
    lifetime: Duration,
    now: u64,
) -> Result<(), StoreError> {
    let mut account = txn.get(&keys::account(object))?.unwrap_or_default();
    match find(&account, id).map(|upload| expiry(upload, lifetime)) {
        Some(due) if due > now => {
            txn.put(keys::garbage(due), &Garbage::Upload { object, upload: id })
        }
        _ => discard(txn, object, &mut account, id)?,
    }
    Ok(())
}
