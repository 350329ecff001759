//! Puts a local directory into a folder. Scanning, reading, compressing and sending overlap.

use std::collections::VecDeque;
use std::io;
use std::path::Path;
use std::sync::Arc;

use tokio::sync::mpsc;

use super::feed::Feed;
use super::scan::{Found, Scan, Source};
use super::unix::{Descent, Directory, Status};
use crate::error::{Error, Result};
use crate::path::FolderPath;
use crate::pieces::Reference;
use crate::progress::{Done, Outcome, Progress};
use crate::root::SnapshotId;
use crate::task::Task;
use crate::tree::Content;
use crate::writing::{Change, Step};

enum Note {
    /// Goes with one end of a file among the cuts.
    Read(FolderPath, io::Result<Status>, Option<Reference>),
    Found(Found),
}

pub async fn put_directory(
    mut change: Change,
    path: &FolderPath,
    local: &Path,
    progress: Progress,
) -> Result<(SnapshotId, Outcome)> {
    let directory = Arc::new(Directory::open(local).map_err(|cause| Error::local(local, cause))?);
    let source = Arc::new(Source { local: local.into(), directory, path: path.clone() });
    let (waiting, outcome) = Default::default();
    let mut import = Import { change: &mut change, source, waiting, outcome };
    match import.run(progress).await {
        Ok(()) => {
            let outcome = import.outcome;
            Ok((change.commit().await?, outcome))
        }
        Err(error) => change.unless_failed(Err(error)).await,
    }
}

struct Import<'a> {
    change: &'a mut Change,
    source: Arc<Source>,
    /// Files that have been read, and whose content is still being packed.
    waiting: VecDeque<(FolderPath, io::Result<Status>)>,
    outcome: Outcome,
}

impl Import<'_> {
    async fn run(&mut self, progress: Progress) -> Result<()> {
        let (root, chunker) = self.change.start_uploads().await?;
        let (pages, source) = (self.change.pages().clone(), self.source.clone());
        let stored = root.current.top.find(&pages, &source.path).await?;
        if stored.as_ref().is_some_and(|node| !node.is_directory()) {
            return Err(Error::NotADirectory(source.path.clone()));
        }
        let stored = stored.filter(|_| self.change.reuses_content);
        let (sender, found) = mpsc::channel(2);
        let (feed, mut batches) = Feed::new(chunker);
        let scanning = Task::start(Scan::run(source.clone(), pages, stored, sender));
        let reading = Task::blocking(move || read_files(&source, found, feed));

        let mut bytes = 0;
        while let Some(batch) = batches.recv().await {
            bytes += batch.bytes + batch.notes.into_iter().map(|note| self.take(note)).sum::<u64>();
            let (ended, is_due) = self.change.push(batch.cuts).await?;
            self.put(ended);
            if is_due || self.change.has_many_steps() {
                self.put_the_rest().await?;
                self.change.save_steps().await?;
            }
            progress.report(Done { files: self.outcome.files, bytes, total_bytes: None });
        }
        reading.await.map_err(|cause| self.source.error(&self.source.path, cause))?;
        scanning.await?;
        self.put_the_rest().await
    }

    /// Returns the bytes that did not have to be read.
    fn take(&mut self, note: Note) -> u64 {
        match note {
            Note::Read(path, status, before) => {
                before.into_iter().for_each(|piece| self.change.hint(piece));
                self.waiting.push_back((path, status));
            }
            Note::Found(Found::Unchanged { size }) => {
                self.count(size);
                return size;
            }
            Note::Found(Found::Step(step)) => self.change.add(step),
            Note::Found(Found::Failed(error)) => self.outcome.fail(error),
            Note::Found(Found::PassedOver | Found::File(..)) => self.outcome.passed_over += 1,
        }
        0
    }

    async fn put_the_rest(&mut self) -> Result<()> {
        let ended = self.change.drain().await?;
        self.put(ended);
        Ok(())
    }

    fn put(&mut self, ended: Vec<Content>) {
        for content in ended {
            match self.waiting.pop_front() {
                Some((path, Ok(status))) => {
                    self.count(content.size().bytes);
                    let node = status.file(content);
                    self.change.add(Step::Put { path, node, may_replace_kind: true });
                }
                Some((path, Err(cause))) => self.outcome.fail(self.source.error(&path, cause)),
                None => self.outcome.fail(Error::Broken),
            }
        }
    }

    fn count(&mut self, size: u64) {
        self.outcome.files += 1;
        self.outcome.bytes += size;
    }
}

fn read_files(
    source: &Source,
    mut found: mpsc::Receiver<Vec<Found>>,
    mut feed: Feed<Note>,
) -> io::Result<()> {
    let mut descent = Descent::new(source.directory.clone(), false);
    while let Some(batch) = found.blocking_recv() {
        for found in batch {
            match found {
                Found::File(path, before) => {
                    let status = read_file(&mut descent, &source.relative(&path), &mut feed);
                    feed.end_file(Note::Read(path, status, before));
                }
                other => feed.note(Note::Found(other)),
            }
            feed.send_if_full()?;
        }
    }
    feed.send()
}

fn read_file(
    descent: &mut Descent,
    path: &FolderPath,
    feed: &mut Feed<Note>,
) -> io::Result<Status> {
    let (directory, name) = descent.enter_parent(path)?;
    feed.read(&directory.open_file(name)?)
}
