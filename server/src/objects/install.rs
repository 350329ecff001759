//! Stores what an entry put in place, and schedules what it replaced for collection.

use std::time::Duration;

use ghostor_proto::content::ContentId;
use ghostor_proto::wire::Transfer;
use ghostor_proto::{Entry, Installed, ObjectId, Outcome, Rejection};

use super::attachment::Claim;
use super::submission::Submission;
use super::{Objects, RETIRED_PER_CREDIT, segments, staging};
use crate::clock::{millis, now};
use crate::records::rows::{Account, Content, Garbage, Retired, StoredHeader, StoredManifest};
use crate::records::{Transaction, keys};

const INLINE_GRACE: Duration = Duration::from_secs(60);
const MAX_RETIRED: usize = 256;

/// Returns false if the attachment's blob must be written first.
pub fn apply(
    objects: &Objects,
    txn: &mut Transaction,
    submission: &Submission,
    claim: &Claim,
    mut account: Account,
    before: Option<&Entry>,
    entry: &Entry,
) -> Result<bool, Rejection> {
    let object = entry.object();
    if let (Outcome::Superseded, Transfer::Staged(upload)) = (entry.outcome, &submission.content) {
        staging::discard(txn, object, &mut account, *upload)?;
    }
    if entry.outcome != Outcome::Applied {
        return Ok(true);
    }
    segments::follow(objects, txn, submission, &account, before, entry)?;
    let live = before.filter(|before| before.state.manifest.is_some());
    if let Some(manifest) = &submission.manifest {
        if let Some(kept) = live.filter(|live| live.state.version == entry.state.version) {
            if txn.require(&keys::manifest_after(kept))?.0.manifest.content != manifest.content {
                return Err(Rejection::Invalid("a change of ACL must keep the content".into()));
            }
        } else {
            objects.spending.require_credit(&account, manifest.content.padded_len())?;
            let source = &submission.content;
            match take_content(txn, object, &mut account, source, manifest.content, claim)? {
                Some(content) => txn.put(keys::content(object, entry.state.version), &content),
                None => return Ok(false),
            }
        }
        let installed = Installed { manifest: manifest.clone(), request: entry.request.clone() };
        txn.put(keys::manifest_after(entry), &StoredManifest(installed));
    }
    if let Some(header) = &submission.header {
        txn.put(keys::header(object), &StoredHeader(header.clone()));
    }
    if let Some(replaced) = live {
        retire(
            objects,
            txn,
            &mut account,
            replaced,
            replaced.state.version != entry.state.version,
        )?;
    }
    Ok(true)
}

/// Keeps what was replaced for the reads under way, but no more of it than a multiple of the
/// object's credit: otherwise one token and a loop of overwrites would fill the disk.
fn retire(
    objects: &Objects,
    txn: &mut Transaction,
    account: &mut Account,
    replaced: &Entry,
    with_content: bool,
) -> Result<(), Rejection> {
    let (object, version, now) = (replaced.object(), replaced.state.version, now());
    let content = txn.require(&keys::manifest_after(replaced))?.0.manifest.content;
    // A single chunk leaves with its receipt, so only a lost reply can still want it.
    let is_inline = content.chunk_count() == 1;
    let grace = if is_inline { objects.grace.min(INLINE_GRACE) } else { objects.grace };
    let (due, generation) =
        (now.saturating_add(millis(grace)), replaced.state.header.id.generation);
    txn.put(keys::garbage(due), &Garbage::Manifest { object, version, generation });
    if with_content {
        txn.put(keys::garbage(due), &Garbage::Content { object, version });
    }
    if is_inline || !with_content {
        return Ok(());
    }
    account.retired.retain(|retired| retired.due > now);
    account.retired.push(Retired { version, bytes: content.padded_len(), due });
    let is_over = |account: &Account| {
        let bytes: u64 = account.retired.iter().map(|retired| retired.bytes).sum();
        account.retired.len() > MAX_RETIRED
            || objects.spending.require_credit(account, bytes / RETIRED_PER_CREDIT).is_err()
    };
    while !account.retired.is_empty() && is_over(account) {
        let version = account.retired.remove(0).version;
        txn.put(keys::garbage(now), &Garbage::Content { object, version });
    }
    txn.put(keys::account(object), account);
    Ok(())
}

fn take_content(
    txn: &mut Transaction,
    object: ObjectId,
    account: &mut Account,
    source: &Transfer,
    id: ContentId,
    claim: &Claim,
) -> Result<Option<Content>, Rejection> {
    Ok(match source {
        Transfer::Staged(upload) => {
            let parts = staging::take(txn, object, account, *upload)?;
            if (parts.len() as u64) < id.part_count() {
                return Err(Rejection::StagingIncomplete { parts: parts.len() as u64 });
            }
            if ContentId::of_parts(&parts.iter().map(|part| part.id).collect::<Vec<_>>()) != id {
                return Err(Rejection::Invalid("the upload is not the content signed for".into()));
            }
            Some(Content::Parts(parts))
        }
        _ if id.chunk_count() == 1 => Some(Content::Inline(claim.ciphertext())),
        _ => claim.part(txn)?.map(|part| Content::Parts(vec![part])),
    })
}
