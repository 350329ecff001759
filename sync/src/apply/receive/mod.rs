//! Changes the directory: first what goes, then directories, then files.

mod download;
mod place;

use std::collections::{HashMap, HashSet};
use std::io;

use ghostor_folders::local::Status;
use ghostor_folders::merge::Leaf;
use ghostor_folders::{FolderPath, Tip};
use ghostor_proto::Hash;

use super::displace::Displaced;
use super::stage::{Arrival, Temporary};
use super::{Applier, Outcome};
use crate::base::{Known, Look};
use crate::disk::dress;
use crate::error::Result;
use crate::plan::{Job, Work};

/// From this size on, the second of two equal files is worth another pass, which copies the first.
const WORTH_COPYING_BYTES: u64 = 64 << 10;

/// Files that have lost their names, by their content.
type Spares = HashMap<Hash, Vec<(Temporary, Look)>>;

impl Applier {
    pub(super) async fn receive(
        &self,
        tip: &Tip,
        jobs: Vec<Job>,
        outcome: &mut Outcome,
    ) -> Result<()> {
        let arrivals =
            self.on_disk(outcome, move |applier, outcome| applier.prepare(&jobs, outcome));
        let arrivals = arrivals.await?;
        self.download(tip, arrivals, outcome).await?;
        self.on_disk(outcome, |applier, _| Ok(applier.outlast_the_tick()?)).await
    }

    /// Does all that needs no download, and returns the rest.
    fn prepare(&self, jobs: &[Job], outcome: &mut Outcome) -> Result<Vec<Arrival>> {
        let mut wanted: HashMap<Hash, usize> = HashMap::new();
        for job in jobs {
            if let (Work::Put(leaf), 1..) = (&job.work, job.entry.remote_size()) {
                *wanted.entry(leaf.content).or_default() += 1;
            }
        }
        let (mut spares, mut blocked, mut arrivals) = (Spares::new(), HashSet::new(), Vec::new());
        for job in jobs.iter().rev().filter(|job| job.is_removal()) {
            match self.remove(job, &wanted, &mut spares, outcome) {
                Ok(true) => outcome.done(job.received(), None),
                not_removed => {
                    outcome.look_again(&job.entry.path);
                    not_removed.err().inspect(|error| outcome.fail(&job.entry.path, error));
                    blocked.insert(&job.entry.path);
                }
            }
        }
        for job in jobs.iter().filter(|job| !job.is_removal()) {
            let path = &job.entry.path;
            // A directory that is not ours may be the marker, in other letters.
            if !blocked.is_empty() && path.and_above().any(|above| blocked.contains(&above)) {
                continue;
            }
            let done = match job.work {
                Work::Put(leaf) => match Arrival::of(job, leaf) {
                    Some(arrival) => {
                        arrivals.push(arrival);
                        continue;
                    }
                    None => Ok(None),
                },
                Work::Retouch(leaf) => self.retouch(job, &leaf, outcome),
                _ => self.disk.make_directory(path).map(|()| Some(Known::Directory)),
            };
            match done {
                Ok(None) => outcome.look_again(path),
                Ok(known) => outcome.done(job.received(), known),
                Err(error) => {
                    self.fail_to_place(path, &error, outcome);
                    blocked.insert(path);
                }
            }
        }
        let sources = match wanted.is_empty() {
            true => HashMap::new(),
            false => self.base.locate(&wanted.into_keys().collect())?,
        };
        self.take_what_is_here(arrivals, spares, &sources, outcome)
    }

    /// Returns whether the name is free.
    fn remove(
        &self,
        Job { entry, .. }: &Job,
        wanted: &HashMap<Hash, usize>,
        spares: &mut Spares,
        outcome: &mut Outcome,
    ) -> io::Result<bool> {
        let Some(seen @ (Leaf { content, .. }, status)) = entry.local_leaf() else {
            return match self.disk.remove_directory(&entry.path) {
                Err(error) if error.kind() == io::ErrorKind::DirectoryNotEmpty => Ok(false),
                removed => removed.map(|()| true),
            };
        };
        let aside = match self.displacer().remove(&entry.path, &seen)? {
            Displaced::Spare(aside) => aside,
            Displaced::Unmoved => return Ok(false),
            Displaced::Kept(conflict) => {
                outcome.conflict(conflict);
                return Ok(false);
            }
        };
        if wanted
            .get(&content)
            .is_some_and(|count| *count > spares.get(&content).map_or(0, Vec::len))
        {
            // At the top, since its directory may go.
            let spare = Temporary::beside(&self.disk, &FolderPath::TOP)?;
            if self.disk.rename(&aside, &spare.path).is_ok() {
                spares.entry(content).or_default().push((spare, Look::of(&status)));
                return Ok(true);
            }
        }
        self.disk.remove_file(&aside).map(|()| true)
    }

    /// A write may slip in, so the next pass reads the file again.
    fn retouch(&self, job: &Job, leaf: &Leaf, outcome: &mut Outcome) -> io::Result<Option<Known>> {
        let (file, seen) = (self.disk.open(&job.entry.path)?, job.entry.local_leaf());
        let now = Status::of(&file)?;
        if !seen.is_some_and(|(_, status)| now.is_untouched_since(&status)) {
            return Ok(None);
        }
        outcome.look_again(&job.entry.path);
        Ok(Some(Known::Leaf(outcome.received(job, leaf, &dress(&file, leaf)?))))
    }

    /// All are staged before any is placed, since one may replace another's source.
    fn take_what_is_here(
        &self,
        arrivals: Vec<Arrival>,
        mut spares: Spares,
        sources: &HashMap<Hash, FolderPath>,
        outcome: &mut Outcome,
    ) -> Result<Vec<Arrival>> {
        let (mut staged, mut rest, mut coming) = (Vec::new(), Vec::new(), HashSet::new());
        for arrival in arrivals {
            let content = arrival.leaf.content;
            let moved = spares.get_mut(&content).and_then(Vec::pop);
            let moved = moved.and_then(|(spare, look)| {
                if self.disk.status(&spare.path).is_ok_and(|now| Look::of(&now) == look) {
                    return arrival.take_over(&self.disk, spare).ok();
                }
                // A program that has it open has written since it was read.
                let kept = self.displacer().keep(&spare.path, arrival.path());
                kept.into_iter().for_each(|conflict| outcome.conflict(conflict));
                None
            });
            let source = sources.get(&content).filter(|_| arrival.node.content().is_some());
            let copy = || arrival.copy(&self.disk, &self.chunker, source?).ok();
            let is_first = coming.insert(content);
            match moved.or_else(copy) {
                Some(ready) => staged.push((arrival, ready)),
                None if is_first || arrival.job.entry.remote_size() < WORTH_COPYING_BYTES => {
                    rest.push(arrival)
                }
                None => outcome.look_again(arrival.path()),
            }
        }
        drop(spares);
        self.place(staged, outcome).map(|()| rest)
    }
}
