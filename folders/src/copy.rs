//! Copies a folder to another store as it is: the same segments, and then the same root.

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;

use ghostor_proto::segment::{
    BLOCK_BYTES, Blocks, MAX_LISTED_SEGMENTS, MAX_RANGES_PER_READ, SegmentName,
};

use crate::commit::{Committer, Segments};
use crate::error::{Error, Result};
use crate::pages::Pages;
use crate::pieces::{Packed, segment_hash};
use crate::progress::{Done, Progress};
use crate::root::{Base, Root};
use crate::store::{Room, Store, Swap};
use crate::task::Task;

const SEGMENTS_IN_FLIGHT: usize = 4;
/// So many are committed at a time, which is all that a break can lose.
const SEGMENTS_PER_COMMIT: usize = 64;
const MAX_ATTEMPTS: u32 = 64;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Copied {
    /// Segments that the source had lost or spoiled are so in the copy too.
    Done { damaged_segments: u64 },
    /// The target has this root, or one that grew from it.
    UpToDate,
    /// The target has changes of its own, or is too damaged or too far behind to be brought up to
    /// date. Its snapshots are left as they are.
    Diverged,
}

pub async fn copy(
    source: &Arc<dyn Store>,
    target: &Arc<dyn Store>,
    progress: Progress,
) -> Result<Copied> {
    for _ in 0..MAX_ATTEMPTS {
        if let Some(copied) = attempt(source, target, &progress).await? {
            return Ok(copied);
        }
    }
    Err(Error::Contended)
}

async fn attempt(
    source: &Arc<dyn Store>,
    target: &Arc<dyn Store>,
    progress: &Progress,
) -> Result<Option<Copied>> {
    let (from, pages) = (Base::read(&**source).await?, Pages::new(source.clone()));
    let mut committer = Committer::new(target.clone(), Room::Paid);
    let mut onto = committer.read().await?;
    let is_same = onto.bytes == from.bytes;
    if !is_same
        && onto.root.before_copy.is_none()
        && onto.descends_from(&committer.pages, from.as_ancestor()).await?
    {
        return Ok(Some(Copied::UpToDate));
    }
    if !may_replace(&from, &pages, &onto).await? {
        return Ok(Some(Copied::Diverged));
    }
    let origin = onto.root.before_copy.unwrap_or(onto.as_ancestor());
    let wanted = table(&pages, &from.root).await?;
    let there = match table(&committer.pages, &onto.root).await {
        Err(error) if error.is_unreadable() => return Ok(Some(Copied::Diverged)),
        there => there?,
    };
    // One commit must drop the rest, with the tables that the copying itself writes.
    if there.keys().filter(|name| !wanted.contains_key(name)).count() > MAX_LISTED_SEGMENTS / 2 {
        return Ok(Some(Copied::Diverged));
    }
    let (listed, mut missing): (Vec<Packed>, Vec<Packed>) =
        wanted.values().partition(|packed| there.contains_key(&packed.name));
    missing.extend(absent(target, &listed).await?);
    if is_same && missing.is_empty() {
        return Ok(Some(Copied::UpToDate));
    }
    let total_bytes = Some(missing.iter().map(|packed| u64::from(packed.size)).sum());
    let (mut bytes, mut damaged_segments) = (0, 0);
    for batch in missing.chunks(SEGMENTS_PER_COMMIT) {
        let (mut add, mut running, mut batch) = (Vec::new(), VecDeque::new(), batch.iter());
        loop {
            let more = batch.by_ref().take(SEGMENTS_IN_FLIGHT - running.len());
            running
                .extend(more.map(|p| (*p, Task::start(carry(source.clone(), target.clone(), *p)))));
            let Some((packed, carrying)) = running.pop_front() else { break };
            let is_sound = carrying.await?;
            add.extend(is_sound.map(|_| packed));
            damaged_segments += u64::from(is_sound != Some(true));
            bytes += u64::from(packed.size);
            progress.report(Done { files: 0, bytes, total_bytes });
        }
        let mut next = Root { before_copy: Some(origin), ..onto.successor() };
        next.set_upload(committer.writer, true);
        let segments = Segments { add: &add, are_ahead: true, ..Segments::default() };
        match committer.swap(&onto, next, segments).await? {
            Some(committed) => onto = committed,
            None => {
                target.abandon(&add.iter().map(|packed| packed.name).collect::<Vec<_>>());
                return Ok(None);
            }
        }
    }
    // What seemed lost may only have been pruned.
    if damaged_segments > 0 && Base::read(&**source).await?.version != from.version {
        return Ok(None);
    }

    let there = table(&committer.pages, &onto.root).await?.into_values();
    let unwanted: Vec<Packed> = there.filter(|packed| !wanted.contains_key(&packed.name)).collect();
    if unwanted.len() > MAX_LISTED_SEGMENTS {
        return Ok(Some(Copied::Diverged));
    }
    let growth = -unwanted.iter().map(|packed| i64::from(packed.size)).sum::<i64>();
    let drop = unwanted.iter().map(|packed| packed.name).collect();
    let swap = Swap { expected: onto.version, root: from.bytes, add: Vec::new(), drop, growth };
    Ok(target.swap_root(swap).await?.map(|_| Copied::Done { damaged_segments }))
}

/// Whether a copy of `source` onto `target` has broken off, and may go on.
pub async fn is_unfinished(source: &Arc<dyn Store>, target: &Arc<dyn Store>) -> Result<bool> {
    let (from, onto) = (Base::read(&**source).await?, Base::read(&**target).await?);
    Ok(onto.root.before_copy.is_some()
        && may_replace(&from, &Pages::new(source.clone()), &onto).await?)
}

async fn may_replace(from: &Base, pages: &Pages, onto: &Base) -> Result<bool> {
    let origin = onto.root.before_copy.unwrap_or(onto.as_ancestor());
    Ok(onto.root.current.id.0 == 0 || from.descends_from(pages, origin).await?)
}

/// Those that an earlier copy lists, and could not get.
async fn absent(target: &Arc<dyn Store>, listed: &[Packed]) -> Result<Vec<Packed>> {
    let mut absent = Vec::new();
    for batch in listed.chunks(MAX_RANGES_PER_READ) {
        let first_block = |packed: &Packed| Blocks { segment: packed.name, first: 0, count: 1 };
        let found = target.read_segments(&Vec::from_iter(batch.iter().map(first_block))).await?;
        absent
            .extend(batch.iter().zip(found).filter(|(_, found)| found.is_none()).map(|(p, _)| *p));
    }
    Ok(absent)
}

async fn table(pages: &Pages, root: &Root) -> Result<HashMap<SegmentName, Packed>> {
    let rows = root.segments.all(pages).await?;
    Ok(rows.into_iter().map(|row| (row.packed.name, row.packed)).collect())
}

/// Whether the segment is as it was written, or `None` if it is not to be had. A spoiled one goes
/// along, since most of its pieces may still open.
async fn carry(
    source: Arc<dyn Store>,
    target: Arc<dyn Store>,
    packed: Packed,
) -> Result<Option<bool>> {
    let whole = Blocks { segment: packed.name, first: 0, count: packed.size / BLOCK_BYTES as u32 };
    let bytes = source.read_segments(&[whole]).await?.pop().flatten();
    let Some(bytes) = bytes.filter(|bytes| bytes.len() == packed.size as usize) else {
        return Ok(None);
    };
    let is_sound = segment_hash(&bytes) == packed.hash;
    target.put_segment(packed.name, bytes, Room::Paid).await?;
    Ok(Some(is_sound))
}
