//! Changes the folder. A long upload commits as it goes, and the base follows each commit.

use std::collections::{HashSet, VecDeque};
use std::io;
use std::sync::Arc;

use ghostor_folders::local::{Feed, Sort, Status};
use ghostor_folders::merge::Leaf;
use ghostor_folders::{Body, Change, Content, Done, Error, FolderPath, Node, Saved, Task, Tip};

use super::guarded::{Act, Guarded};
use super::{Applier, Outcome};
use crate::base::{Agreed, Known, Shape, Update, link_content, local_leaf};
use crate::disk::Disk;
use crate::error::Result;
use crate::plan::{Job, Removal, Work};

const NOT_ARRIVED: &str =
    "it seems to have moved, and stays in the folder until it is at its new path";
const FULL: &str = "the folder is full, and the wallet has too few tokens";

struct Sender<'a> {
    applier: &'a Applier,
    outcome: &'a mut Outcome,
    tip: Tip,
    /// For each edit since the last commit, what the base is to know if it is made.
    edits: Vec<(Job, Option<Known>)>,
    /// Jobs that have been committed, passed over or given up.
    finished: HashSet<FolderPath>,
}

impl Applier {
    pub(super) async fn send(
        &self,
        tip: Tip,
        jobs: Vec<Job>,
        outcome: &mut Outcome,
    ) -> Result<Tip> {
        let (edits, finished) = Default::default();
        let mut sender = Sender { applier: self, outcome, tip, edits, finished };
        if sender.attempt(&jobs).await? {
            return Ok(sender.tip);
        }
        // Only removals can lead to room, so they must not wait for what does not fit.
        let is_plain = |job: &Job| job.removal() == Some(&Removal::Plain);
        let left = jobs.into_iter().filter(|job| !sender.finished.contains(&job.entry.path));
        let (removals, mut unsent): (Vec<_>, Vec<_>) = left.partition(is_plain);
        if !removals.is_empty() && !sender.attempt(&removals).await? {
            unsent.extend(removals);
        }
        sender
            .outcome
            .failed
            .extend(unsent.iter().map(|job| (job.entry.path.clone(), FULL.into())));
        Ok(sender.tip)
    }
}

impl Sender<'_> {
    /// Returns false if the folder is full.
    async fn attempt(&mut self, jobs: &[Job]) -> Result<bool> {
        let mut change = Change::after(&self.tip);
        self.edits.clear();
        let saved = match self.fill(&mut change, jobs).await {
            Ok(()) => change.commit_edits().await.map_err(Into::into),
            Err(crate::Error::Folder(error)) => {
                change.abandon(&error).await;
                Err(error.into())
            }
            Err(other) => Err(other),
        };
        match saved {
            Err(crate::Error::Folder(Error::Full(_))) => Ok(false),
            saved => self.take(saved?).await.map(|()| true),
        }
    }

    /// Removals come last, so that another device finds a moved file at one of its paths.
    async fn fill(&mut self, change: &mut Change, jobs: &[Job]) -> Result<()> {
        let is_in_the_way = |job: &&Job| job.removal() == Some(&Removal::InTheWay);
        for job in jobs.iter().rev().filter(is_in_the_way) {
            self.edit(change, job, Act::Remove, None);
        }
        let mut files = Vec::new();
        for job in jobs {
            match (&job.work, job.entry.local_leaf()) {
                (Work::MakeDirectory, _) => {
                    self.edit(change, job, Act::MakeDirectory, Some(Known::Directory))
                }
                (Work::Retouch(leaf), Some((_, status))) => {
                    self.edit(change, job, Act::Retouch(*leaf), self.agreed(*leaf, &status))
                }
                (Work::Put(_), Some((_, status))) if status.sort == Sort::Symlink => {
                    self.put_link(change, job, &status)
                }
                (Work::Put(_), _) => files.push(job.clone()),
                _ => {}
            }
        }
        let unread = self.put_files(change, files).await?;
        for job in jobs.iter().rev().filter(|job| job.is_removal() && !is_in_the_way(job)) {
            match &job.work {
                Work::Remove(Removal::MovedTo(path)) if unread.contains(path) => {
                    match self.outcome.failed.contains_key(path) {
                        true => self.outcome.fail(&job.entry.path, &io::Error::other(NOT_ARRIVED)),
                        false => self.outcome.look_again(&job.entry.path),
                    }
                }
                _ => self.edit(change, job, Act::Remove, None),
            }
        }
        self.announce().await
    }

    fn put_link(&mut self, change: &mut Change, job: &Job, status: &Status) {
        match self.applier.disk.link_target(&job.entry.path) {
            Ok(target) => {
                let known = self.agreed(local_leaf(link_content(&target), status, None), status);
                let node = Node { modified: status.modified, body: Body::Symlink(target) };
                self.edit(change, job, Act::Put(node), known)
            }
            Err(error) => self.outcome.fail(&job.entry.path, &error),
        }
    }

    /// Returns those that could not be read.
    async fn put_files(
        &mut self,
        change: &mut Change,
        files: Vec<Job>,
    ) -> Result<HashSet<FolderPath>> {
        let total_bytes = Some(files.iter().map(|job| job.sent().size).sum());
        let (feed, mut batches) = Feed::new(self.applier.chunker.clone());
        let disk = self.applier.disk.clone();
        let _reading = Task::blocking(move || read_files(&disk, files, feed));
        let (mut waiting, mut unread) = (VecDeque::new(), HashSet::new());
        let mut done = Done { total_bytes, ..Done::default() };
        loop {
            let batch = batches.recv().await;
            let is_last = batch.is_none();
            let (mut ended, is_due) = match batch {
                None => (Vec::new(), false),
                Some(batch) => {
                    let before =
                        batch.notes.iter().filter_map(|(job, _)| job.entry.remote.as_ref());
                    before.filter_map(Node::only_piece).for_each(|piece| change.hint(piece));
                    (done.files, done.bytes) =
                        (done.files + batch.notes.len() as u64, done.bytes + batch.bytes);
                    waiting.extend(batch.notes);
                    change.push(batch.cuts).await?
                }
            };
            let is_due = !is_last && (is_due || change.has_many_steps());
            if is_due || is_last {
                ended.extend(change.drain().await?);
            }
            for (content, (job, read)) in
                ended.into_iter().zip(std::iter::from_fn(|| waiting.pop_front()))
            {
                match read {
                    Ok(status) => self.put_file(change, &job, content, &status),
                    Err(error) => {
                        self.outcome.fail(&job.entry.path, &error);
                        unread.insert(job.entry.path.clone());
                    }
                }
            }
            self.applier.progress.report(done);
            if is_last {
                return Ok(unread);
            }
            if is_due {
                self.announce().await?;
                let saved = change.save_steps().await?;
                self.take(saved).await?;
            }
        }
    }

    fn put_file(&mut self, change: &mut Change, job: &Job, content: Content, status: &Status) {
        let leaf =
            local_leaf(content.id(), status, job.entry.base.as_ref().and_then(Known::agreed));
        let node = Node::file(content, leaf.modified, leaf.is_executable);
        self.edit(change, job, Act::Put(node), self.agreed(leaf, status));
    }

    fn agreed(&self, leaf: Leaf, status: &Status) -> Option<Known> {
        Some(Known::Leaf(Agreed::new(leaf, status, self.applier.clock)))
    }

    fn edit(&mut self, change: &mut Change, job: &Job, act: Act, known: Option<Known>) {
        let expected = match (&act, job.entry.shapes()[1]) {
            // It has been removed by then.
            (Act::Put(_), Some(Shape::Directory)) | (Act::MakeDirectory, _) => None,
            (_, remote) => remote,
        };
        change.edit(Guarded { path: job.entry.path.clone(), expected, act });
        self.edits.push((job.clone(), known));
    }

    /// Before each commit. If its answer is lost, the next round can tell that it was ours.
    async fn announce(&mut self) -> Result<()> {
        let update = |(job, known): &(Job, _)| (job.entry.path.clone(), *known);
        let updates: Vec<Update> = self.edits.iter().map(update).collect();
        self.applier
            .on_disk(self.outcome, move |applier, _| {
                applier.flush(&updates)?;
                applier.base.write(|base| base.set_sending(&updates))
            })
            .await
    }

    async fn take(&mut self, Saved { tip, made }: Saved) -> Result<()> {
        for ((job, known), is_made) in self.edits.drain(..).zip(made) {
            match is_made {
                true => self.outcome.done(job.sent(), known),
                false => self.outcome.look_again(&job.entry.path),
            }
            if job.removal() != Some(&Removal::InTheWay) {
                self.finished.insert(job.entry.path.clone());
            }
        }
        let bookmark = Some(tip.bookmark());
        self.tip = tip;
        self.applier
            .on_disk(self.outcome, move |applier, outcome| {
                applier.base.write(|base| {
                    base.update(&std::mem::take(&mut outcome.updates))?;
                    base.edit_head(|head| head.bookmark = bookmark)?;
                    base.set_sending(&[])
                })
            })
            .await
    }
}

fn read_files(
    disk: &Arc<dyn Disk>,
    files: Vec<Job>,
    mut feed: Feed<(Job, io::Result<Status>)>,
) -> io::Result<()> {
    for job in files {
        let status = disk.open(&job.entry.path).and_then(|file| feed.read(&file));
        feed.end_file((job, status));
        feed.send_if_full()?;
    }
    feed.send()
}
