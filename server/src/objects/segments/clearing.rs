//! The collector's steps on segments. Each is one transaction of bounded size.

use ghostor_proto::segment::SegmentName;

use super::remove;
use crate::error::StoreError;
use crate::objects::RETIRED_PER_CREDIT;
use crate::records::rows::{Account, Folder, FolderId, Garbage, Segment, Standing};
use crate::records::{Key, Transaction, keys};

pub const SEGMENTS_PER_STEP: usize = 1024;
const BATCHES_PER_STEP: usize = 32;

/// Dropped segments may take a multiple of the credit, as replaced content may.
pub fn is_over_cap(folder: &Folder, account: &Account, token_bytes: u64) -> bool {
    folder.dropped_bytes / RETIRED_PER_CREDIT > account.credit.0.saturating_mul(token_bytes)
}

/// `None` once another object has taken the folder's place, or it has been cleared away.
fn find(txn: &Transaction, id: FolderId) -> Result<Option<Folder>, StoreError> {
    Ok(txn.get(&keys::folder(id.object))?.filter(|folder| folder.id == id))
}

/// Removes a segment that is still loose and has expired by `now`, or looks again when it would.
pub fn expire_loose(
    txn: &mut Transaction,
    id: FolderId,
    name: SegmentName,
    now: u64,
) -> Result<(), StoreError> {
    let Some(segment) = txn.get(&keys::segment(id, name))? else { return Ok(()) };
    match segment.standing {
        Standing::Loose { until } if until > now => {
            txn.put(keys::garbage(until), &Garbage::Loose { folder: id, name });
        }
        Standing::Loose { .. } => {
            if let Some(mut folder) = find(txn, id)? {
                folder.usage.loose = folder.usage.loose.saturating_sub(segment.id.len);
                txn.put(keys::folder(id.object), &folder);
            }
            remove(txn, id, &[(name, segment)]);
        }
        Standing::Held | Standing::Dropped => {}
    }
    Ok(())
}

/// Removes some of the segments that were dropped first, if their time is over or they are too many.
/// Returns whether there may be more.
pub fn clear_dropped(
    txn: &mut Transaction,
    id: FolderId,
    token_bytes: u64,
    now: u64,
) -> Result<bool, StoreError> {
    let Some(mut folder) = find(txn, id)? else { return Ok(false) };
    let account = txn.get(&keys::account(id.object))?.unwrap_or_default();
    let (first, mut doomed) = (folder.dropped.start, Vec::new());
    for index in folder.dropped.clone().take(BATCHES_PER_STEP) {
        let batch = txn.require(&keys::dropped(id, index))?;
        let is_due = batch.due <= now || is_over_cap(&folder, &account, token_bytes);
        if !is_due || doomed.len() >= SEGMENTS_PER_STEP {
            break;
        }
        for name in batch.names {
            if let Some(segment) = txn.get(&keys::segment(id, name))? {
                folder.dropped_bytes = folder.dropped_bytes.saturating_sub(segment.id.len);
                doomed.push((name, segment));
            }
        }
        txn.delete(keys::dropped(id, index));
        folder.dropped.start += 1;
    }
    if folder.dropped.start == first {
        return Ok(false);
    }
    remove(txn, id, &doomed);
    txn.put(keys::folder(id.object), &folder);
    Ok(!folder.dropped.is_empty())
}

/// Removes these segments of a deleted folder, and its own row if that is still there.
pub fn clear_deleted(
    txn: &mut Transaction,
    id: FolderId,
    page: &[(Key<Segment>, Segment)],
) -> Result<(), StoreError> {
    if find(txn, id)?.is_some() {
        txn.delete(keys::folder(id.object));
    }
    let named = page.iter().map(|(key, segment)| Ok((keys::segment_name(key)?, *segment)));
    remove(txn, id, &named.collect::<Result<Vec<_>, StoreError>>()?);
    Ok(())
}
