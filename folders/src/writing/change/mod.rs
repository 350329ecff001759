//! Several steps that take effect in one commit.

mod committing;
mod content;
mod edited;

use std::sync::Arc;

use ghostor_proto::Hash;
use tokio::time::Instant;

use super::draft::{Edit, Step};
use super::uploader::Uploader;
use crate::commit::Committer;
use crate::error::{Error, Result};
use crate::pages::Pages;
use crate::path::FolderPath;
use crate::progress::Progress;
use crate::root::{Retention, SnapshotId};
use crate::store::{Room, Store};
use crate::time::Timestamp;
use crate::tip::Tip;
use crate::tree::{Body, Node};
pub use edited::Edited;

/// A long upload commits its segments after so many bytes, and then after twice as many each time.
const FIRST_SAVE_BYTES: u64 = 64 << 20;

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

/// What a commit has made of the steps so far.
pub struct Saved {
    pub tip: Tip,
    /// For each step in turn, false if it was an edit that passed.
    pub made: Vec<bool>,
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

    /// One that knows what `tip` holds, and fails on a root that did not grow from it.
    pub fn after(tip: &Tip) -> Self {
        let mut change = Self::new(tip.pages.store().clone(), true);
        change.committer.follow(&tip.base, tip.pages.clone());
        change.uploader = Some(Uploader::new(tip.pages.clone(), tip.base.root.clone(), true));
        change
    }

    pub fn edit(&mut self, edit: impl Edit + 'static) {
        self.add(Step::Edit(Box::new(edit)));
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
    pub async fn commit(self) -> Result<SnapshotId> {
        Ok(self.commit_edits().await?.tip.snapshot())
    }

    pub async fn commit_edits(mut self) -> Result<Saved> {
        let result = self.commit_up_to(Reach::All).await;
        self.unless_failed(result).await
    }

    /// For a removal from a full folder: the same commit drops every earlier snapshot.
    pub async fn commit_thinning(mut self) -> Result<SnapshotId> {
        let result = self.commit_up_to(Reach::AllAndThin).await;
        Ok(self.unless_failed(result).await?.tip.snapshot())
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

    fn put_node(&mut self, path: &FolderPath, node: Node) -> Result<()> {
        node.check().map_err(|rule| Error::Invalid(rule.into()))?;
        self.add(Step::Put { path: path.clone(), node, may_replace_kind: false });
        Ok(())
    }
}
