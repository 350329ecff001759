//! A folder in some store.

use std::path::Path;
use std::sync::Arc;

use bytes::Bytes;
use futures_util::future::try_join_all;

use crate::copy::{Copied, copy, is_unfinished};
use crate::error::Result;
use crate::local::put_directory;
use crate::pages::Pages;
use crate::path::FolderPath;
use crate::progress::{Outcome, Progress};
use crate::pruning::{PruneOptions, Pruned, prune};
use crate::reading::View;
use crate::root::{Base, Retention, Root, Snapshot, SnapshotId};
use crate::store::{Store, StoredRoot};
use crate::time::Timestamp;
use crate::tip::Tip;
use crate::tree::Node;
use crate::writing::Change;

const SNAPSHOTS_AT_ONCE: usize = 16;

/// It remembers nothing: each call starts from the store's root.
#[derive(Clone)]
pub struct Folder {
    store: Arc<dyn Store>,
    reuses_content: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SnapshotInfo {
    pub id: SnapshotId,
    /// By its writer's clock.
    pub time: Timestamp,
    pub files: u64,
    pub size: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Stat {
    pub current: SnapshotInfo,
    /// Those that are kept, with the current one.
    pub snapshots: u64,
    pub segments: u64,
    /// Of the segments, for all kept snapshots.
    pub stored_bytes: u64,
    pub retention: Retention,
}

impl Folder {
    /// The root of a new, empty folder.
    pub fn first_root() -> Bytes {
        Root::first().padded()
    }

    pub fn new(store: Arc<dyn Store>) -> Self {
        Self { store, reuses_content: true }
    }

    /// The same folder, to which content is uploaded even if it seems to be there. That mends a
    /// file whose segments are lost or spoiled.
    pub fn uploading_afresh(&self) -> Self {
        Self { reuses_content: false, ..self.clone() }
    }

    /// The newest snapshot, or the one named.
    pub async fn view(&self, at: Option<SnapshotId>) -> Result<View> {
        let (root, pages) = self.root().await?;
        let snapshot = root.snapshot(&pages, at.unwrap_or(root.current.id)).await?;
        Ok(View { pages, snapshot })
    }

    pub async fn tip(&self) -> Result<Tip> {
        let base = Arc::new(Base::read(&*self.store).await?);
        Ok(Tip { base, pages: Pages::new(self.store.clone()) })
    }

    /// From a root that [`Tip::stored`] gave earlier. Nothing is read.
    pub fn tip_of(&self, stored: StoredRoot) -> Result<Tip> {
        Ok(Tip { base: Arc::new(Base::of(stored)?), pages: Pages::new(self.store.clone()) })
    }

    pub fn change(&self) -> Change {
        Change::new(self.store.clone(), self.reuses_content)
    }

    /// Adds what is in `local` to the directory at `path`, over whatever has the same names. It
    /// commits as it goes, and does not read a file that this device has put and not touched since.
    pub async fn put_directory(
        &self,
        path: &FolderPath,
        local: &Path,
        progress: Progress,
    ) -> Result<(SnapshotId, Outcome)> {
        put_directory(self.change(), path, local, progress).await
    }

    /// The newest first. For a path below the top, those that brought a new version of it.
    pub async fn log(&self, path: &FolderPath) -> Result<Vec<SnapshotInfo>> {
        let (root, pages) = self.root().await?;
        let mut all = root.earlier.all(&pages).await?;
        all.extend(Some(root.current).filter(|current| current.id.0 > 0));
        let (mut log, mut last) = (Vec::new(), None);
        for batch in all.chunks(SNAPSHOTS_AT_ONCE) {
            let finding: Vec<_> = batch.iter().map(|then| then.top.find(&pages, path)).collect();
            for (snapshot, node) in batch.iter().zip(try_join_all(finding).await?) {
                let before = std::mem::replace(&mut last, node.as_ref().map(Node::id));
                let is_new = before != last || path.is_top();
                log.extend(node.filter(|_| is_new).map(|node| SnapshotInfo::of(snapshot, &node)));
            }
        }
        log.reverse();
        Ok(log)
    }

    pub async fn stat(&self) -> Result<Stat> {
        let (root, _) = self.root().await?;
        Ok(Stat {
            current: SnapshotInfo::of(&root.current, &root.current.top),
            snapshots: root.earlier.len() + u64::from(root.current.id.0 > 0),
            segments: root.segments.len(),
            stored_bytes: root.stored().bytes,
            retention: root.retention,
        })
    }

    pub async fn prune(&self, options: PruneOptions) -> Result<Pruned> {
        prune(self.store.clone(), options).await
    }

    /// Makes `target` the same as this, snapshots and all, if it has never been written or is an
    /// earlier state of this folder. After a break, it goes on where it was.
    pub async fn copy_to(&self, target: &Folder, progress: Progress) -> Result<Copied> {
        copy(&self.store, &target.store, progress).await
    }

    /// Whether [`Folder::copy_to`] has broken off, here or on another device, and may go on.
    pub async fn has_unfinished_copy_on(&self, target: &Folder) -> Result<bool> {
        is_unfinished(&self.store, &target.store).await
    }

    async fn root(&self) -> Result<(Root, Pages)> {
        Ok((Base::read(&*self.store).await?.root, Pages::new(self.store.clone())))
    }
}

impl SnapshotInfo {
    fn of(snapshot: &Snapshot, node: &Node) -> Self {
        let (time, totals) = (Timestamp { seconds: snapshot.made, nanoseconds: 0 }, node.totals());
        Self { id: snapshot.id, time, files: totals.files, size: totals.size.bytes }
    }
}
