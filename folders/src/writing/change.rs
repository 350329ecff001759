//! Several steps that take effect in one commit.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use ghostor_proto::Hash;
use tokio::io::{AsyncRead, AsyncReadExt};
use tokio::time::Instant;

use super::draft::{Draft, Step};
use super::uploader::Uploader;
use crate::chunker::{BUFFER_BYTES, Chunker, Cut};
use crate::commit::{Committer, Segments};
use crate::error::{Error, Result};
use crate::local::feed;
use crate::pages::{Packing, Pages};
use crate::path::FolderPath;
use crate::pieces::{Cargo, Reference};
use crate::progress::{Done, Progress};
use crate::pruning::Sweep;
use crate::root::{Base, Retention, Root, SnapshotId};
use crate::store::{Room, Store};
use crate::task::Task;
use crate::time::Timestamp;
use crate::tree::{Body, Content, Node};

/// A long upload commits its segments after so many bytes, and then after twice as many each time.
const FIRST_SAVE_BYTES: u64 = 64 << 20;
const MOST_UNSAVED_BYTES: u64 = 256 << 20;
const MOST_UNSAVED_ITEMS: usize = 50_000;
const LONGEST_UNSAVED: Duration = Duration::from_secs(60);
/// New content leaves this much credit unused. Removing a small file takes room before it frees
/// any, so without that a full folder could not be emptied one file at a time.
const HEADROOM_BYTES: u32 = 128 << 10;
/// With more steps, an attempt takes too long to win a race.
const MANY_STEPS: usize = 64;

/// Content is uploaded as it is put. The steps run at the commit, on the newest snapshot, and again
/// on a newer one after each conflict.
pub struct Change {
    committer: Committer,
    uploader: Option<Uploader>,
    /// Whether content that the folder seems to have is taken to be sound.
    pub(crate) reuses_content: bool,
    steps: Vec<Step>,
    conditions: Vec<(FolderPath, Condition)>,
    retention: Option<Retention>,
    /// How many steps are known to refer to none of how many pruned segments.
    rescued: (usize, usize),
    saved_at: Instant,
    save_after_bytes: u64,
    has_saved: bool,
}

/// What must be at a path before the first step.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Condition {
    Absent,
    /// An entry with this id.
    Is(Hash),
}

#[derive(Clone, Default)]
pub struct FileOptions {
    /// Now, by default.
    pub modified: Option<Timestamp>,
    pub is_executable: bool,
    pub progress: Progress,
}

/// How much of a change a commit makes.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Reach {
    SegmentsOnly,
    StepsSoFar,
    All,
    AllAndThin,
}

impl Change {
    pub(crate) fn new(store: Arc<dyn Store>, reuses_content: bool) -> Self {
        Self {
            committer: Committer::new(store, Room::Allowance),
            uploader: None,
            reuses_content,
            steps: Vec::new(),
            conditions: Vec::new(),
            retention: None,
            rescued: (0, 0),
            saved_at: Instant::now(),
            save_after_bytes: FIRST_SAVE_BYTES,
            has_saved: false,
        }
    }

    pub async fn put(&mut self, path: &FolderPath, content: &[u8]) -> Result<u64> {
        self.put_stream(path, content, FileOptions::default()).await
    }

    /// Returns the size.
    pub async fn put_stream(
        &mut self,
        path: &FolderPath,
        mut reader: impl AsyncRead + Send + Unpin,
        options: FileOptions,
    ) -> Result<u64> {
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
            options.progress.report(Done { files: 0, bytes, total_bytes: None });
            if is_last {
                break;
            }
        }
        let modified = options.modified.unwrap_or_else(Timestamp::now);
        let (content, is_executable) = (self.only_file(ended).await?, options.is_executable);
        let node = Node { modified, body: Body::File { content, is_executable, stamp: 0 } };
        self.put_node(path, node).map(|()| bytes)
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

    pub fn symlink(&mut self, path: &FolderPath, target: &[u8]) -> Result<()> {
        self.put_node(path, Node { modified: Timestamp::now(), body: Body::Symlink(target.into()) })
    }

    /// An entry that stands for another folder or object.
    pub fn link(&mut self, path: &FolderPath, link: &str) -> Result<()> {
        self.put_node(path, Node { modified: Timestamp::now(), body: Body::Link(link.into()) })
    }

    pub fn make_directory(&mut self, path: &FolderPath) {
        self.add(Step::MakeDirectory {
            path: path.clone(),
            modified: None,
            may_replace_kind: false,
        });
    }

    /// Removing the top empties the folder.
    pub fn remove(&mut self, path: &FolderPath, is_recursive: bool) {
        self.add(Step::Remove { path: path.clone(), is_recursive });
    }

    /// A file may take the place of another. A directory neither replaces nor is replaced.
    pub fn rename(&mut self, from: &FolderPath, to: &FolderPath) {
        self.add(Step::Rename { from: from.clone(), to: to.clone() });
    }

    /// Makes `path` what it was in that snapshot, whatever it is now.
    pub fn restore(&mut self, path: &FolderPath, snapshot: SnapshotId) {
        self.add(Step::Restore { path: path.clone(), snapshot });
    }

    pub fn require(&mut self, path: &FolderPath, condition: Condition) {
        self.conditions.push((path.clone(), condition));
    }

    pub fn set_retention(&mut self, retention: Retention) {
        self.retention = Some(retention);
    }

    /// Returns the snapshot that has the change.
    pub async fn commit(mut self) -> Result<SnapshotId> {
        let result = self.commit_up_to(Reach::All).await;
        self.unless_failed(result).await
    }

    /// For a removal from a full folder: the same commit drops every earlier snapshot.
    pub async fn commit_thinning(mut self) -> Result<SnapshotId> {
        let result = self.commit_up_to(Reach::AllAndThin).await;
        self.unless_failed(result).await
    }

    /// Gives back the room that the change has taken. If it is just dropped, that takes a while.
    pub async fn abandon(mut self, cause: &Error) {
        if let Some(uploader) = &mut self.uploader {
            self.committer.discard(&mut uploader.packer).await;
        }
        self.committer.clean_up_after(cause, self.has_saved).await;
    }

    pub(crate) async fn unless_failed<T: Send>(self, result: Result<T>) -> Result<T> {
        if let Err(error) = &result {
            self.abandon(error).await;
        }
        result
    }

    pub(crate) fn pages(&self) -> &Pages {
        &self.committer.pages
    }

    pub(crate) fn add(&mut self, step: Step) {
        self.steps.push(step);
    }

    /// Reads the root that new content is held against.
    pub(crate) async fn start_uploads(&mut self) -> Result<(Root, Arc<Chunker>)> {
        let root = self.committer.read().await?.root;
        let uploader =
            Uploader::new(self.committer.pages.clone(), root.clone(), self.reuses_content);
        Ok((root, self.uploader.insert(uploader).chunker.clone()))
    }

    /// Returns the files that are now complete, and whether it is time to save.
    pub(crate) async fn push(&mut self, cuts: Vec<Cut>) -> Result<(Vec<Content>, bool)> {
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
    pub(crate) fn hint(&mut self, piece: Reference) {
        self.uploader.iter_mut().for_each(|uploader| uploader.holdings.hint(piece));
    }

    pub(crate) fn has_many_steps(&self) -> bool {
        self.steps.len() >= MOST_UNSAVED_ITEMS
    }

    pub(crate) async fn drain(&mut self) -> Result<Vec<Content>> {
        self.uploader.as_mut().ok_or(Error::Broken)?.drain().await
    }

    /// Commits the steps so far, after [`Change::drain`], and goes on.
    pub(crate) async fn save_steps(&mut self) -> Result<()> {
        self.commit_up_to(Reach::StepsSoFar).await.map(drop)
    }

    async fn start_content(&mut self) -> Result<Arc<Chunker>> {
        let Some(uploader) = &mut self.uploader else { return Ok(self.start_uploads().await?.1) };
        uploader.start_afresh();
        Ok(uploader.chunker.clone())
    }

    async fn push_or_save(&mut self, cuts: Vec<Cut>) -> Result<Vec<Content>> {
        let (ended, is_due) = self.push(cuts).await?;
        if is_due {
            self.commit_up_to(Reach::SegmentsOnly).await?;
        }
        Ok(ended)
    }

    async fn only_file(&mut self, mut ended: Vec<Content>) -> Result<Content> {
        ended.extend(self.drain().await?);
        ended.pop().ok_or(Error::Broken)
    }

    fn put_node(&mut self, path: &FolderPath, node: Node) -> Result<()> {
        node.check().map_err(|rule| Error::Invalid(rule.into()))?;
        self.add(Step::Put { path: path.clone(), node, may_replace_kind: false });
        Ok(())
    }

    async fn commit_up_to(&mut self, reach: Reach) -> Result<SnapshotId> {
        // Before the root is read, so that rivals have less time to get in between.
        if let Some(uploader) = &mut self.uploader {
            if matches!(reach, Reach::All | Reach::AllAndThin) {
                // A put that failed may have left cuts behind, which a rescue would take up.
                uploader.start_afresh();
            }
            uploader.packer.flush().await?;
        }
        loop {
            let is_slow = self.steps.len() > MANY_STEPS || reach != Reach::All;
            let base = self.committer.begin(is_slow).await?;
            self.rescue(&base.root).await?;
            if let Some(snapshot) = self.attempt(&base, reach).await? {
                return Ok(snapshot);
            }
        }
    }

    /// Makes sure that every segment to which a step refers is still held.
    async fn rescue(&mut self, root: &Root) -> Result<()> {
        let Some(uploader) = &mut self.uploader else { return Ok(()) };
        uploader.holdings.move_to(root).await?;
        let gone = uploader.holdings.gone_count();
        let safe = match self.rescued {
            _ if gone == 0 => self.steps.len(),
            (steps, gone_then) if gone_then == gone => steps,
            _ => 0,
        };
        for step in &mut self.steps[safe..] {
            if let Step::Put { path, node, .. } = step
                && let Body::File { content, .. } = &mut node.body
            {
                *content = uploader.rescue(content).await.map_err(|error| match error {
                    Error::Unreadable { .. } => Error::PrunedMeanwhile(path.clone()),
                    other => other,
                })?;
            }
        }
        self.rescued = (self.steps.len(), gone);
        Ok(())
    }

    async fn attempt(&mut self, base: &Base, reach: Reach) -> Result<Option<SnapshotId>> {
        let pages = self.committer.pages.clone();
        let mut next = Root { before_copy: None, ..base.successor() };
        if reach != Reach::SegmentsOnly {
            next.set_top(self.run_steps(&base.root).await?);
            next.retention = self.retention.unwrap_or(next.retention);
        }
        let (mut add, mut are_ahead) = (Vec::new(), reach == Reach::SegmentsOnly);
        if let Some(uploader) = &mut self.uploader {
            add = uploader.packer.flush().await?;
            are_ahead |= reach == Reach::StepsSoFar && uploader.is_within_a_file();
            let mut books = Packing(&mut self.committer.packer, Cargo::Books);
            next.index.add(uploader.holdings.new_items(), &pages, &mut books).await?;
        }
        next.set_upload(self.committer.writer, are_ahead);
        let is_unchanged = add.is_empty()
            && next.current == base.root.current
            && (next.retention, &next.uploads) == (base.root.retention, &base.root.uploads);

        let committed = match reach {
            Reach::AllAndThin => Sweep::with(&mut self.committer, base, next, &add).await?,
            _ if is_unchanged => Some(base.clone()),
            _ => {
                let headroom = if add.is_empty() { 0 } else { HEADROOM_BYTES };
                let segments = Segments { add: &add, are_ahead, drop: &[], headroom };
                self.committer.swap(base, next, segments).await?
            }
        };
        let Some(Base { root, .. }) = committed else { return Ok(None) };
        let snapshot = root.current.id;
        if let Some(uploader) = &mut self.uploader {
            uploader.packer.committed();
            uploader.holdings.committed(root, &add);
        }
        if reach != Reach::SegmentsOnly {
            self.steps.clear();
            self.rescued = (0, 0);
        }
        (self.saved_at, self.has_saved) = (Instant::now(), are_ahead);
        self.save_after_bytes = (self.save_after_bytes * 2).min(MOST_UNSAVED_BYTES);
        Ok(Some(snapshot))
    }

    async fn run_steps(&mut self, root: &Root) -> Result<Node> {
        let pages = &self.committer.pages;
        for (path, condition) in &self.conditions {
            let found = root.current.top.find(pages, path).await?;
            if found.map_or(Condition::Absent, |node| Condition::Is(node.id())) != *condition {
                return Err(Error::ConditionFailed(path.clone()));
            }
        }
        let mut draft = Draft::new(pages, root);
        for step in &self.steps {
            draft.apply(step).await?;
        }
        draft.write(&mut Packing(&mut self.committer.packer, Cargo::Tree)).await
    }
}
