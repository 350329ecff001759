//! Uploading a change's content, and saving it on the way.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use tokio::io::{AsyncRead, AsyncReadExt};

use super::{Change, FileOptions, Reach, Saved};
use crate::chunker::{BUFFER_BYTES, Chunker, Cut};
use crate::error::{Error, Result};
use crate::local::feed;
use crate::path::FolderPath;
use crate::pieces::Reference;
use crate::progress::{Done, Progress};
use crate::root::Root;
use crate::task::Task;
use crate::time::Timestamp;
use crate::tree::{Content, Node};
use crate::writing::uploader::Uploader;

const MOST_UNSAVED_ITEMS: usize = 50_000;
const LONGEST_UNSAVED: Duration = Duration::from_secs(60);

impl Change {
    pub async fn put(&mut self, path: &FolderPath, content: &[u8]) -> Result<u64> {
        self.put_stream(path, content, FileOptions::default()).await
    }

    /// Returns the size.
    pub async fn put_stream(
        &mut self,
        path: &FolderPath,
        reader: impl AsyncRead + Send + Unpin,
        options: FileOptions,
    ) -> Result<u64> {
        let content = self.upload(reader, &options.progress).await?;
        let (size, modified) =
            (content.size().bytes, options.modified.unwrap_or_else(Timestamp::now));
        self.put_node(path, Node::file(content, modified, options.is_executable)).map(|()| size)
    }

    /// Content for an edit of this change to put somewhere.
    pub async fn upload(
        &mut self,
        mut reader: impl AsyncRead + Send + Unpin,
        progress: &Progress,
    ) -> Result<Content> {
        let chunker = self.start_content().await?;
        let (mut buffer, mut ended, mut bytes) = (Vec::new(), Vec::new(), 0);
        loop {
            let mut more = (&mut reader).take((BUFFER_BYTES - buffer.len()) as u64);
            bytes += more.read_to_end(&mut buffer).await.map_err(Error::Input)? as u64;
            let (is_last, chunker) = (buffer.len() < BUFFER_BYTES, chunker.clone());
            let mut cuts = Vec::new();
            (buffer, cuts) =
                Task::blocking(move || (chunker.cut(buffer, is_last, &mut cuts), cuts)).await;
            cuts.extend(is_last.then_some(Cut::EndOfFile));
            ended.extend(self.push_or_save(cuts).await?);
            progress.report(Done { files: 0, bytes, total_bytes: None });
            if is_last {
                return self.only_file(ended).await;
            }
            buffer = on_this_thread(&buffer);
        }
    }

    /// With its time and execute bit. It fails if the file changes while it is read.
    pub async fn put_file(
        &mut self,
        path: &FolderPath,
        local: &Path,
        progress: Progress,
    ) -> Result<u64> {
        let (mut batches, reading) = feed::one_file(local, self.start_content().await?);
        let (mut ended, mut bytes) = (Vec::new(), 0);
        let total_bytes = tokio::fs::metadata(local).await.ok().map(|status| status.len());
        while let Some(batch) = batches.recv().await {
            bytes += batch.bytes;
            ended.extend(self.push_or_save(batch.cuts).await?);
            progress.report(Done { files: 0, bytes, total_bytes });
        }
        let status = reading.await.map_err(|cause| Error::local(local, cause))?;
        let content = self.only_file(ended).await?;
        self.put_node(path, status.file(content)).map(|()| bytes)
    }

    /// Reads the root that new content is held against.
    pub(crate) async fn start_uploads(&mut self) -> Result<(Root, Arc<Chunker>)> {
        let root = self.committer.read().await?.root;
        let uploader =
            Uploader::new(self.committer.pages.clone(), root.clone(), self.reuses_content);
        Ok((root, self.uploader.insert(uploader).chunker.clone()))
    }

    /// Returns the files that are now complete, and whether it is time to save.
    pub async fn push(&mut self, cuts: Vec<Cut>) -> Result<(Vec<Content>, bool)> {
        let uploader = self.uploader.as_mut().ok_or(Error::Broken)?;
        let mut ended = uploader.push(cuts).await?;
        let unsaved = uploader.holdings.fresh_count();
        let is_due = uploader.packer.uncommitted_bytes() >= self.save_after_bytes
            || unsaved >= MOST_UNSAVED_ITEMS
            || self.saved_at.elapsed() >= LONGEST_UNSAVED;
        if is_due {
            ended.extend(uploader.drain().await?);
        }
        Ok((ended, is_due))
    }

    /// What a file that comes with the next push held before.
    pub fn hint(&mut self, piece: Reference) {
        self.uploader.iter_mut().for_each(|uploader| uploader.holdings.hint(piece));
    }

    pub fn has_many_steps(&self) -> bool {
        self.steps.len() >= MOST_UNSAVED_ITEMS
    }

    pub async fn drain(&mut self) -> Result<Vec<Content>> {
        self.uploader.as_mut().ok_or(Error::Broken)?.drain().await
    }

    /// Commits the steps so far, after [`Change::drain`], and goes on.
    pub async fn save_steps(&mut self) -> Result<Saved> {
        self.commit_up_to(Reach::StepsSoFar).await
    }

    pub(super) async fn start_content(&mut self) -> Result<Arc<Chunker>> {
        let Some(uploader) = &mut self.uploader else { return Ok(self.start_uploads().await?.1) };
        uploader.start_afresh();
        Ok(uploader.chunker.clone())
    }

    pub(super) async fn push_or_save(&mut self, cuts: Vec<Cut>) -> Result<Vec<Content>> {
        let (ended, is_due) = self.push(cuts).await?;
        if is_due {
            self.commit_up_to(Reach::SegmentsOnly).await?;
        }
        Ok(ended)
    }

    pub(super) async fn only_file(&mut self, mut ended: Vec<Content>) -> Result<Content> {
        ended.extend(self.drain().await?);
        ended.pop().ok_or(Error::Broken)
    }
}

/// A buffer stays in the arena of the thread that made it, and glibc keeps each arena at its largest.
pub(super) fn on_this_thread(rest: &[u8]) -> Vec<u8> {
    let mut buffer = Vec::with_capacity(BUFFER_BYTES);
    buffer.extend_from_slice(rest);
    buffer
}
