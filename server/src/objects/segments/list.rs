//! What an applied entry does to a folder, in that entry's transaction.

use ghostor_proto::segment::{SegmentList, SegmentName, Usage};
use ghostor_proto::{Entry, Operation, Rejection};

use super::clearing::{SEGMENTS_PER_STEP, is_over_cap};
use super::remove;
use crate::clock::{millis, now};
use crate::error::StoreError;
use crate::objects::Objects;
use crate::objects::submission::Submission;
use crate::records::rows::{
    Account, Calendar, Dropped, Folder, FolderId, Garbage, Segment, Standing,
};
use crate::records::{Transaction, keys};

pub fn follow(
    objects: &Objects,
    txn: &mut Transaction,
    submission: &Submission,
    account: &Account,
    before: Option<&Entry>,
    entry: &Entry,
) -> Result<(), Rejection> {
    let object = entry.object();
    let is_folders = submission.manifest.as_ref().map(|manifest| manifest.folder.is_some());
    let Some(live) = before.filter(|before| before.state.manifest.is_some()) else {
        // One deleted folder at most waits out its grace period, or a loop would fill the disk.
        if before.is_some()
            && let Some(deleted) = txn.get(&keys::folder(object))?
        {
            txn.delete(keys::folder(object));
            txn.put(keys::garbage(now()), &Garbage::Folder(deleted.id));
        }
        if is_folders == Some(true) {
            begin(txn, FolderId { object, born: entry.state.version })?;
        }
        return Ok(());
    };
    // Otherwise a writer could leave segments that no client sees, or lock older clients out.
    let was_folder = txn.require(&keys::manifest_after(live))?.0.manifest.folder.is_some();
    if is_folders.is_some_and(|is_folders| is_folders != was_folder) {
        return Err(Rejection::Invalid(
            "an object stays a folder, or not one, until it is deleted".into(),
        ));
    }
    if !was_folder {
        return Ok(());
    }
    let mut folder = txn.require(&keys::folder(object))?;
    let due = now().saturating_add(millis(objects.grace));
    if let Operation::Delete { .. } = entry.operation() {
        folder.is_deleted = true;
        txn.put(keys::garbage(due), &Garbage::Folder(folder.id));
    } else if let Some(list) = &submission.segments {
        apply(txn, &mut folder, list, due)?;
        // What was held has fitted, so a list that drops more than it adds always does.
        objects.spending.require_credit(account, folder.usage.held)?;
        if is_over_cap(&folder, account, objects.identity.public.descriptor().token_bytes) {
            txn.put(keys::garbage(now()), &Garbage::Dropped(folder.id));
        }
    }
    txn.put(keys::folder(object), &folder);
    Ok(())
}

fn begin(txn: &mut Transaction, id: FolderId) -> Result<(), StoreError> {
    let calendar = txn.require(&keys::calendar())?;
    if !calendar.has_folders {
        txn.put(keys::calendar(), &Calendar { has_folders: true, ..calendar });
    }
    let folder =
        Folder { id, is_deleted: false, usage: Usage::default(), dropped: 0..0, dropped_bytes: 0 };
    txn.put(keys::folder(id.object), &folder);
    Ok(())
}

/// What it drops can be read until `due`.
fn apply(
    txn: &mut Transaction,
    folder: &mut Folder,
    list: &SegmentList,
    due: u64,
) -> Result<(), Rejection> {
    // All are asked for before any is missed, so a process that knows none learns them at once.
    let (added, named) =
        (look_up(txn, folder.id, &list.add)?, look_up(txn, folder.id, &list.drop)?);
    let (mut missing, mut dropped, mut discarded) = (Vec::new(), Vec::new(), Vec::new());
    for (name, segment) in added {
        match segment {
            Some(segment @ Segment { standing: Standing::Loose { .. }, .. }) => {
                folder.usage.loose = folder.usage.loose.saturating_sub(segment.id.len);
                folder.usage.held += segment.id.len;
                let held = Segment { standing: Standing::Held, ..segment };
                txn.put(keys::segment(folder.id, name), &held);
            }
            Some(Segment { standing: Standing::Held, .. }) => {}
            Some(Segment { standing: Standing::Dropped, .. }) | None => missing.push(name),
        }
    }
    if !missing.is_empty() {
        return Err(Rejection::SegmentsMissing { names: missing });
    }
    for (name, segment) in named {
        match segment {
            Some(segment @ Segment { standing: Standing::Held, .. }) => {
                folder.usage.held = folder.usage.held.saturating_sub(segment.id.len);
                folder.dropped_bytes += segment.id.len;
                let gone = Segment { standing: Standing::Dropped, ..segment };
                txn.put(keys::segment(folder.id, name), &gone);
                dropped.push(name);
            }
            Some(segment @ Segment { standing: Standing::Loose { .. }, .. }) => {
                folder.usage.loose = folder.usage.loose.saturating_sub(segment.id.len);
                discarded.push((name, segment));
            }
            Some(Segment { standing: Standing::Dropped, .. }) | None => {}
        }
    }
    remove(txn, folder.id, &discarded);
    for names in dropped.chunks(SEGMENTS_PER_STEP) {
        txn.put(
            keys::dropped(folder.id, folder.dropped.end),
            &Dropped { names: names.into(), due },
        );
        folder.dropped.end += 1;
    }
    if !dropped.is_empty() {
        txn.put(keys::garbage(due), &Garbage::Dropped(folder.id));
    }
    Ok(())
}

fn look_up(
    txn: &Transaction,
    folder: FolderId,
    names: &[SegmentName],
) -> Result<Vec<(SegmentName, Option<Segment>)>, StoreError> {
    names.iter().map(|&name| Ok((name, txn.get(&keys::segment(folder, name))?))).collect()
}
