//! Brings a file or a directory out of a snapshot: to the disk, or only through its checks.

use std::collections::VecDeque;
use std::io;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use bytes::Bytes;

use super::target::Target;
use crate::error::{Error, Result};
use crate::pages::Pages;
use crate::path::FolderPath;
use crate::pieces::fetch;
use crate::progress::{Done, Outcome, Progress};
use crate::reading::{Reader, View, Walk};
use crate::task::{Task, width};
use crate::time::Timestamp;
use crate::tree::{Body, Content, Node};

const BATCH_BYTES: u64 = 4 << 20;
const BATCH_ENTRIES: usize = 512;

impl View {
    /// A directory's entries go into `local`, over any of the same names. A file goes to `local`,
    /// or into it if that is a directory. No file appears unless it is whole.
    ///
    /// What cannot be read or written is named in the outcome, and the rest goes on.
    pub async fn save(
        &self,
        path: &FolderPath,
        local: &Path,
        progress: Progress,
    ) -> Result<Outcome> {
        let node = self.node(path).await?;
        let target = Target::prepare(path, &node, local).map_err(|e| Error::local(local, e))?;
        let size = node.totals().size;
        if target.directory.capacity().is_some_and(|capacity| size.bytes - size.zeros > capacity) {
            let problem = format!("{} bytes are more than its file system holds", size.bytes);
            return Err(Error::local(local, io::Error::new(io::ErrorKind::StorageFull, problem)));
        }
        self.bring_out(path, node, Some(target), progress).await
    }

    /// Reads everything under `path`, and names what is withheld or spoiled.
    pub async fn check(&self, path: &FolderPath, progress: Progress) -> Result<Outcome> {
        self.bring_out(path, self.node(path).await?, None, progress).await
    }

    async fn bring_out(
        &self,
        path: &FolderPath,
        node: Node,
        target: Option<Target>,
        progress: Progress,
    ) -> Result<Outcome> {
        let mut walk = Walk::new(&self.pages, path, &node, true).await?;
        let (total_bytes, (files, bytes)) = (node.totals().size.bytes, Default::default());
        let work = Work { pages: self.pages.clone(), target, progress, total_bytes, files, bytes };
        let (running, batch, unfinished, outcome) = Default::default();
        let mut jobs = Jobs { work: Arc::new(work), running, batch, unfinished, outcome };
        jobs.add(path.clone(), node).await?;
        loop {
            match walk.next().await {
                Ok(Some((path, node))) => jobs.add(path, node).await?,
                Ok(None) => return jobs.finish().await,
                Err(error) => jobs.fail(error)?,
            }
        }
    }
}

/// Hands out entries in order, and takes the results back in order.
struct Jobs {
    work: Arc<Work>,
    running: VecDeque<Task<Result<Vec<Finished>>>>,
    /// Small things that wait for company, and their size.
    batch: (Vec<(FolderPath, Node)>, u64),
    /// Directories that get their times once nothing more will be written into them.
    unfinished: Vec<(FolderPath, Timestamp)>,
    outcome: Outcome,
}

type Finished = (FolderPath, Node, Result<()>);

impl Jobs {
    async fn add(&mut self, path: FolderPath, node: Node) -> Result<()> {
        if let Body::File { content: Content::Many(_), .. } = node.body {
            self.start_batch().await?;
            self.running.push_back(Task::start(self.work.clone().large(path, node)));
            return self.wait_until(width()).await;
        }
        self.batch.1 += node.only_piece().map_or(0, |piece| piece.len.into());
        self.batch.0.push((path, node));
        if self.batch.1 >= BATCH_BYTES || self.batch.0.len() >= BATCH_ENTRIES {
            self.start_batch().await?;
        }
        Ok(())
    }

    async fn start_batch(&mut self) -> Result<()> {
        let (batch, _) = std::mem::take(&mut self.batch);
        if !batch.is_empty() {
            self.running.push_back(Task::start(self.work.clone().small(batch)));
        }
        self.wait_until(width()).await
    }

    async fn finish(mut self) -> Result<Outcome> {
        self.start_batch().await?;
        self.wait_until(0).await?;
        self.leave_directories(None)?;
        Ok(self.outcome)
    }

    async fn wait_until(&mut self, most_running: usize) -> Result<()> {
        while self.running.len() > most_running
            && let Some(job) = self.running.pop_front()
        {
            for (path, node, result) in job.await? {
                self.leave_directories(Some(&path))?;
                match (result, node.body) {
                    (Err(error), _) => self.fail(error)?,
                    (_, Body::File { content, .. }) => {
                        self.outcome.files += 1;
                        self.outcome.bytes += content.size().bytes;
                    }
                    (_, Body::Directory(_)) => self.unfinished.push((path, node.modified)),
                    (_, Body::Link(_)) => self.outcome.passed_over += 1,
                    (_, Body::Symlink(_)) => {}
                }
            }
        }
        Ok(())
    }

    fn leave_directories(&mut self, next: Option<&FolderPath>) -> Result<()> {
        let is_left =
            |(path, _): &mut (FolderPath, _)| next.is_none_or(|n| n.below(path).is_none());
        while let Some((path, modified)) = self.unfinished.pop_if(is_left) {
            let Some(target) = &self.work.target else { continue };
            let directory = target.directory.descend(&target.relative(&path), false);
            match directory.and_then(|directory| directory.set_own_time(modified)) {
                // One that was there before may be someone else's.
                Err(cause) if cause.kind() != io::ErrorKind::PermissionDenied => {
                    self.fail(target.error(&path, cause))?
                }
                _ => {}
            }
        }
        Ok(())
    }

    /// Returns an error that every later file would meet too.
    fn fail(&mut self, error: Error) -> Result<()> {
        use io::ErrorKind::{QuotaExceeded, StorageFull};
        match &error {
            Error::Local { cause, .. } if matches!(cause.kind(), StorageFull | QuotaExceeded) => {}
            Error::Local { .. } | Error::Unreadable { .. } => {
                self.outcome.fail(error);
                return Ok(());
            }
            _ => {}
        }
        Err(error)
    }
}

struct Work {
    pages: Pages,
    target: Option<Target>,
    progress: Progress,
    total_bytes: u64,
    files: AtomicU64,
    bytes: AtomicU64,
}

impl Work {
    async fn small(self: Arc<Self>, batch: Vec<(FolderPath, Node)>) -> Result<Vec<Finished>> {
        let references: Vec<_> = batch.iter().filter_map(|(_, node)| node.only_piece()).collect();
        let mut pieces = fetch(self.pages.store(), &references).await?.into_iter();
        let write_all = move || {
            let mut target = self.target.as_ref().map(|target| (target, target.descent()));
            let write = |(path, node): (FolderPath, Node)| {
                let bytes = node.only_piece().and_then(|_| pieces.next());
                let result = match (bytes.unwrap_or(Ok(Bytes::new())), &mut target) {
                    (Err(problem), _) => Err(Error::from(problem).at(&path)),
                    (Ok(_), None) => Ok(()),
                    (Ok(bytes), Some((target, descent))) => (target
                        .write(descent, &path, &node, &bytes))
                    .map_err(|cause| target.error(&path, cause)),
                };
                if let Body::File { content, .. } = &node.body {
                    self.advance(1, content.size().bytes);
                }
                (path, node, result)
            };
            batch.into_iter().map(write).collect()
        };
        Ok(Task::blocking(write_all).await)
    }

    async fn large(self: Arc<Self>, path: FolderPath, node: Node) -> Result<Vec<Finished>> {
        let result = self.stream(&path, &node).await;
        self.advance(1, 0);
        Ok(vec![(path, node, result)])
    }

    async fn stream(&self, path: &FolderPath, node: &Node) -> Result<()> {
        let Body::File { content, .. } = &node.body else { return Err(Error::Broken) };
        let size = content.size().bytes;
        let mut reader = Reader::new(&self.pages, path.clone(), content, 0..size);
        let Some(target) = &self.target else {
            while let Some(bytes) = reader.next().await? {
                self.advance(0, bytes.len() as u64);
            }
            return Ok(());
        };
        let failed = |cause| target.error(path, cause);
        let (arrival, file) = target.create(&mut target.descent(), path, node).map_err(failed)?;
        reader.fill(file, |len| self.advance(0, len)).await.map_err(|error| match error {
            Error::Input(cause) => failed(cause),
            other => other,
        })?;
        let modified = node.modified;
        Task::blocking(move || arrival.complete(modified)).await.map_err(failed)
    }

    fn advance(&self, files: u64, bytes: u64) {
        self.progress.report(Done {
            files: self.files.fetch_add(files, Relaxed) + files,
            bytes: self.bytes.fetch_add(bytes, Relaxed) + bytes,
            total_bytes: Some(self.total_bytes),
        });
    }
}
