//! Gives staged files their names, many at once so that they share their waits for the disk.

use std::io;
use std::time::Duration;

use ghostor_folders::local::{Sort, Status};
use ghostor_folders::merge::Leaf;
use ghostor_folders::{FolderPath, Timestamp};

use crate::apply::displace::Displaced;
use crate::apply::stage::{Arrival, Staged};
use crate::apply::{Applier, Outcome};
use crate::base::{Agreed, Known, Look, Shape};
use crate::error::Result;
use crate::names::{name_of, parent_of};
use crate::plan::Job;

/// Of a file system whose times have fractions.
const LONGEST_TICK: Duration = Duration::from_millis(20);
const CLASH: &str = "the file system takes this name for that of another entry";

impl Applier {
    pub(super) fn place(&self, all: Vec<(Arrival, Staged)>, outcome: &mut Outcome) -> Result<()> {
        if !all.is_empty() {
            self.disk
                .flush(&Vec::from_iter(all.iter().map(|(_, staged)| &staged.temporary.path)))?;
        }
        for (arrival, staged) in all {
            match self.place_one(&arrival, staged, outcome) {
                Ok(None) => outcome.look_again(arrival.path()),
                Ok(Some(agreed)) => outcome.done(arrival.job.received(), Some(Known::Leaf(agreed))),
                Err(error) => self.fail_to_place(arrival.path(), &error, outcome),
            }
        }
        self.settle(outcome)
    }

    fn place_one(
        &self,
        Arrival { job, leaf, .. }: &Arrival,
        Staged { temporary, status }: Staged,
        outcome: &mut Outcome,
    ) -> io::Result<Option<Agreed>> {
        let path = &job.entry.path;
        match job.entry.local_leaf() {
            None => self.disk.rename(&temporary.path, path)?,
            Some(seen) => {
                match self.displacer().replace(path, &seen, (&temporary.path, leaf.content))? {
                    Displaced::Spare(aside) => self.disk.remove_file(&aside)?,
                    Displaced::Kept(conflict) => outcome.conflict(conflict),
                    Displaced::Unmoved => return Ok(None),
                }
            }
        }
        temporary.placed();
        let mut agreed = outcome.received(job, leaf, &status);
        // The rename has changed the stamp. A write since then has changed the file's time too,
        // unless both fall into one tick.
        let is_ours = |now: &Status| {
            (now.inode, Look::of(now), agreed.leaf) == (status.inode, agreed.look, *leaf)
                && now.changed.nanoseconds != 0
                && (now.sort == Sort::Symlink || !are_within_a_tick(now.modified, now.changed))
        };
        let now = self.disk.status(path).ok().filter(is_ours);
        agreed.stamp = now.map(|now| (now.inode, now.changed));
        Ok(Some(agreed))
    }

    /// A name that is taken is new since the survey, or another's in other letters.
    pub(super) fn fail_to_place(
        &self,
        path: &FolderPath,
        error: &io::Error,
        outcome: &mut Outcome,
    ) {
        if error.kind() != io::ErrorKind::AlreadyExists {
            return outcome.fail(path, error);
        }
        let listing = self.disk.list(&parent_of(path)).unwrap_or_default();
        match listing.iter().any(|(name, _)| name == name_of(path)) {
            true => outcome.look_again(path),
            false => outcome.fail(path, &io::Error::other(CLASH)),
        }
    }

    /// So that a write after the round shows in a stamp, even if it sets the old time again.
    pub(super) fn outlast_the_tick(&self) -> io::Result<()> {
        let (then, pause) = (self.disk.clock()?, LONGEST_TICK / 10);
        for _ in 0..10 {
            if then.nanoseconds == 0 || self.disk.clock()? > then {
                break;
            }
            std::thread::sleep(pause);
        }
        Ok(())
    }
}

impl Outcome {
    /// The base gets the folder's entry. If the file has something of the user's too, such as an
    /// execute bit, that is a change for the next pass to send.
    pub(super) fn received(&mut self, job: &Job, leaf: &Leaf, status: &Status) -> Agreed {
        match job.entry.shapes()[1].and_then(Shape::leaf) {
            Some(remote) if remote != *leaf => {
                self.look_again(&job.entry.path);
                Agreed::unseen(remote, status.size)
            }
            _ => Agreed { leaf: *leaf, look: Look::of(status), stamp: None },
        }
    }
}

fn are_within_a_tick(one: Timestamp, other: Timestamp) -> bool {
    let nanoseconds =
        |time: Timestamp| i128::from(time.seconds) * 1_000_000_000 + i128::from(time.nanoseconds);
    nanoseconds(one).abs_diff(nanoseconds(other)) <= LONGEST_TICK.as_nanos()
}
