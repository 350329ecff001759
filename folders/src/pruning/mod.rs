//! Thins snapshots, repacks segments that are mostly dead, and drops the rest. It commits on a
//! condition like any writer, so it needs no lock.

mod marks;
mod mover;
mod victims;

use std::collections::HashSet;
use std::num::NonZeroU64;
use std::sync::Arc;

use ghostor_proto::crypto::random;
use ghostor_proto::segment::SegmentName;

use crate::commit::{Committer, Segments};
use crate::error::{Error, Result};
use crate::pages::{Link, Packing, Pages};
use crate::pieces::{Cargo, Packed, Packer, Place};
use crate::progress::{Done, Progress};
use crate::root::{Base, Index, Indexed, Root, Row, Shelf, Snapshot};
use crate::store::{Room, Store};
use crate::time::Timestamp;
use marks::Marks;
use mover::Mover;

/// The first round moves no more than a full folder has room for, and makes room for the others.
const FIRST_ROUND_BYTES: u64 = 16 << 20;
const ROUND_BYTES: u64 = 512 << 20;
/// So many items can be written again within a full folder's allowance.
const LARGEST_FRUGAL_INDEX: u64 = 300_000;
/// An upload that has not committed for so long is taken to have died.
const UPLOAD_SECONDS: u64 = 3600;

#[derive(Clone, Default)]
pub struct PruneOptions {
    /// Keeps just so many of the newest snapshots, whatever the folder's rule says.
    pub keep_last: Option<NonZeroU64>,
    /// Also drops what uploads have committed that may still be running.
    pub drops_unfinished: bool,
    /// Hears of the bytes that have been freed.
    pub progress: Progress,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Pruned {
    pub snapshots_removed: u64,
    pub freed_bytes: u64,
    /// Afterwards.
    pub stored_bytes: u64,
}

pub async fn prune(store: Arc<dyn Store>, options: PruneOptions) -> Result<Pruned> {
    let mut committer = Committer::new(store, Room::Allowance);
    let (mut pruned, mut most_moved, mut rounds) = (Pruned::default(), FIRST_ROUND_BYTES, 0);
    loop {
        let mut sweep = Sweep::new(&committer.pages, &options, most_moved);
        let result = sweep.run(&mut committer).await;
        sweep.discard(&mut committer).await;
        match &result {
            Ok(_) => committer.clean_up(false).await,
            Err(error) => committer.clean_up_after(error, false).await,
        }
        match result {
            Ok(round) => {
                pruned.snapshots_removed += round.snapshots_removed;
                pruned.freed_bytes += round.freed_bytes;
                pruned.stored_bytes = round.stored_bytes;
                options.progress.report(Done { bytes: pruned.freed_bytes, ..Done::default() });
                let has_stalled = rounds > 0 && round.freed_bytes == 0 || most_moved == 0;
                if !sweep.is_partial || has_stalled {
                    return Ok(pruned);
                }
                (most_moved, rounds) = (ROUND_BYTES, rounds + 1);
            }
            Err(Error::Full(_)) if most_moved > FIRST_ROUND_BYTES => most_moved /= 8,
            Err(Error::Full(_)) if most_moved > 0 => most_moved = 0,
            Err(error) => return Err(error),
        }
    }
}

/// One round. It outlasts conflicts, so that an attempt costs only what rivals have changed.
pub struct Sweep {
    pages: Pages,
    options: PruneOptions,
    most_moved: u64,
    marks: Marks,
    plan: Option<Plan>,
    is_partial: bool,
    snapshots_removed: u64,
}

/// What the first attempt has settled.
struct Plan {
    /// It holds only while nobody else has dropped segments.
    sweep: [u8; 16],
    mover: Mover,
    /// The segments whose use was counted.
    weighed: HashSet<SegmentName>,
    old_runs: Vec<Link<Indexed>>,
    new_run: Option<Link<Indexed>>,
}

impl Sweep {
    /// One attempt to commit `next`, and `add`, with every earlier snapshot dropped.
    pub async fn with(
        committer: &mut Committer,
        base: &Base,
        next: Root,
        add: &[Packed],
    ) -> Result<Option<Base>> {
        // Marking reads the new directories back.
        committer.packer.flush().await?;
        let options = PruneOptions { keep_last: Some(NonZeroU64::MIN), ..PruneOptions::default() };
        let mut sweep = Self::new(&committer.pages, &options, FIRST_ROUND_BYTES);
        let result = sweep.attempt(committer, base, next, Some(add)).await;
        sweep.discard(committer).await;
        result
    }

    fn new(pages: &Pages, options: &PruneOptions, most_moved: u64) -> Self {
        let (pages, options, marks) = (pages.clone(), options.clone(), Marks::default());
        Self {
            pages,
            options,
            most_moved,
            marks,
            plan: None,
            is_partial: false,
            snapshots_removed: 0,
        }
    }

    async fn run(&mut self, committer: &mut Committer) -> Result<Pruned> {
        loop {
            let base = committer.begin(true).await?;
            if self.plan.as_ref().is_some_and(|plan| plan.sweep != base.root.sweep) {
                self.discard(committer).await;
            }
            if let Some(after) = self.attempt(committer, &base, base.successor(), None).await? {
                let stored_bytes = after.root.stored().bytes;
                let freed_bytes = base.root.stored().bytes.saturating_sub(stored_bytes);
                let snapshots_removed = self.snapshots_removed;
                return Ok(Pruned { snapshots_removed, freed_bytes, stored_bytes });
            }
        }
    }

    async fn discard(&mut self, committer: &mut Committer) {
        self.marks = Marks::default();
        if let Some(mut plan) = self.plan.take() {
            committer.discard(&mut plan.mover.packer).await;
        }
    }

    /// `change` has the segments of a change that is committed along with this.
    async fn attempt(
        &mut self,
        committer: &mut Committer,
        base: &Base,
        mut next: Root,
        change: Option<&[Packed]>,
    ) -> Result<Option<Base>> {
        let (pages, now) = (self.pages.clone(), Timestamp::now().seconds);
        let mut kept = self.thin(&next, now).await?;
        next.uploads.retain(|upload| {
            upload.seen.abs_diff(now) < UPLOAD_SECONDS && !self.options.drops_unfinished
        });
        let rows = next.segments.all(&pages).await?;
        let tops: Vec<_> = kept.iter().chain([&next.current]).map(|kept| &kept.top).collect();
        let new_pages = self.marks.mark(&pages, &tops).await?;

        let plan = match &mut self.plan {
            Some(plan) => {
                // A rival may have taken up a piece that was dead.
                plan.mover.rewrite(&pages, &new_pages).await?;
                plan
            }
            None => {
                let is_spared = |row: &Row| {
                    // A copy that resumes could not add them again.
                    row.upload.is_some() && next.before_copy.is_some()
                        || next.uploads.iter().any(|upload| row.upload == Some(upload.writer))
                };
                let candidates = rows.iter().filter(|row| !is_spared(row));
                let candidates: Vec<Packed> = candidates.map(|row| row.packed).collect();
                let victims = victims::choose(&candidates, &self.marks, self.most_moved);
                self.is_partial = victims.are_partial;
                if victims.worth_a_commit == 0 && self.snapshots_removed == 0 && change.is_none() {
                    return Ok(Some(base.clone()));
                }
                let packer = Packer::new(pages.store().clone(), Room::Allowance);
                let plan = self.plan.insert(Plan {
                    sweep: base.root.sweep,
                    mover: Mover::new(packer, victims.names),
                    weighed: candidates.iter().map(|packed| packed.name).collect(),
                    old_runs: next.index.runs.clone(),
                    new_run: None,
                });
                if victims.are_in_use {
                    plan.mover.rewrite(&pages, &new_pages).await?;
                }
                // The last resort of a full folder. What it costs is pieces that are stored twice.
                if self.most_moved > 0 || next.index.len() < LARGEST_FRUGAL_INDEX {
                    plan.rebuild_index(&pages, &self.marks).await?;
                }
                plan
            }
        };
        kept.iter_mut()
            .chain([&mut next.current])
            .for_each(|kept| plan.mover.follow(&mut kept.top));
        next.earlier = Shelf::of(kept);
        next.index = plan.index_for(next.index);
        next.ancestors
            .copy_pages(&pages, &mut Packing(&mut committer.packer, Cargo::Books))
            .await?;
        next.sweep = random();

        let (gone, mut staying): (Vec<Row>, Vec<Row>) =
            rows.into_iter().partition(|row| plan.mover.victims.contains(&row.packed.name));
        for Row { packed, .. } in
            staying.iter_mut().filter(|r| plan.weighed.contains(&r.packed.name))
        {
            let live = self.marks.usage(&packed.name).map_or(0, |usage| usage.bytes);
            packed.live = live.min(packed.size.into()) as u32;
        }
        next.segments = Shelf::of(staying);
        let add = [change.unwrap_or_default(), &plan.mover.packer.flush().await?].concat();
        let drop: Vec<Packed> = gone.iter().map(|row| row.packed).collect();
        let segments = Segments { add: &add, drop: &drop, ..Segments::default() };
        let committed = committer.swap(base, next, segments).await?;
        if committed.is_some() {
            plan.mover.packer.committed();
        }
        Ok(committed)
    }

    /// The earlier snapshots that stay, the oldest first.
    async fn thin(&mut self, root: &Root, now: i64) -> Result<Vec<Snapshot>> {
        let mut kept = match self.options.keep_last {
            Some(NonZeroU64::MIN) => Vec::new(),
            _ => root.earlier.all(&self.pages).await?,
        };
        match self.options.keep_last.map(|count| usize::try_from(count.get() - 1)) {
            Some(count) => {
                drop(kept.drain(..kept.len().saturating_sub(count.unwrap_or(usize::MAX))))
            }
            None => kept.retain(|snapshot| root.retention.keeps(snapshot, now)),
        }
        self.snapshots_removed = root.earlier.len() - kept.len() as u64;
        Ok(kept)
    }
}

impl Plan {
    async fn rebuild_index(&mut self, pages: &Pages, marks: &Marks) -> Result<()> {
        let old = Index { runs: self.old_runs.clone(), recent: Vec::new() };
        let (packer, new_place) = self.mover.packer_and_places();
        let mut books = Packing(packer, Cargo::Books);
        // A later round will drop the dead segments that this one leaves.
        let is_dead = |segment| self.weighed.contains(&segment) && marks.usage(&segment).is_none();
        let relocate = |place: Place| new_place(place).filter(|_| !is_dead(place.segment));
        self.new_run = old.into_one_run(pages, &mut books, relocate).await?;
        Ok(())
    }

    /// Runs are never edited, so any that rivals have made since lie in segments of their own.
    fn index_for(&self, Index { mut runs, recent }: Index) -> Index {
        runs.retain(|run| !self.old_runs.contains(run));
        runs.extend(self.new_run.clone());
        let moved =
            |item: Indexed| Some(Indexed { place: self.mover.new_place(item.place)?, ..item });
        Index { runs, recent: recent.into_iter().filter_map(moved).collect() }
    }
}
