//! Several steps, one commit.

use std::fmt;
use std::path::Path;

use ghostor_folders::{self as tree, Condition, FileOptions, SnapshotId};
use ghostor_proto::Link;
use tokio::io::AsyncRead;

use super::operation::{Operation, explain, parse};
use super::results::{Entry, Retention};
use crate::Stamped;
use crate::error::Result;

/// Steps that take effect together, or not at all. Content goes up as it is put. The steps run at
/// the commit, on whichever snapshot is then the newest, so that is when a missing path shows. Every
/// step that adds something makes its parents.
///
/// ```
/// # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// # let place = tempfile::tempdir()?;
/// # let server = ghostor_server::Server::start(place.path(), "listen = '127.0.0.1:0'".parse::<toml::Table>()?.try_into()?).await?;
/// # let alice = ghostor_sdk::User::init(place.path().join("alice"), server.address()).await?;
/// let folder = alice.folders().create("notes").await?;
/// folder.put("visits", "1").await?;
/// let seen = folder.view().await?.entry("visits").await?;
///
/// let mut change = folder.change().await?;
/// change.require_unchanged(&seen);
/// change.put("visits", "2").await?;
/// folder.put("visits", "someone else was quicker").await?;
/// assert!(matches!(change.commit().await, Err(ghostor_sdk::Error::PathChanged(_))));
/// # Ok(server.stop().await) }
/// ```
#[must_use = "nothing changes until it is committed"]
pub struct Change {
    operation: Operation,
    tree: Box<tree::Change>,
}

impl Change {
    pub(super) fn new(operation: Operation) -> Self {
        Self { tree: Box::new(operation.tree.change()), operation }
    }

    /// Creates or replaces a file.
    pub async fn put(&mut self, path: impl AsRef<[u8]>, content: impl AsRef<[u8]>) -> Result<()> {
        self.put_stream(path, content.as_ref()).await.map(drop)
    }

    /// Likewise with all that `reader` yields, in constant memory. Returns the size.
    pub async fn put_stream(
        &mut self,
        path: impl AsRef<[u8]>,
        reader: impl AsyncRead + Send + Unpin,
    ) -> Result<u64> {
        let options = FileOptions { progress: self.operation.progress(), ..FileOptions::default() };
        Box::pin(self.tree.put_stream(&parse(path)?, reader, options)).await.map_err(explain)
    }

    /// Likewise with a local file, its time and its execute bit. It fails if the file changes while
    /// it is read.
    pub async fn put_file(
        &mut self,
        path: impl AsRef<[u8]>,
        local: impl AsRef<Path>,
    ) -> Result<u64> {
        let (path, progress) = (parse(path)?, self.operation.progress());
        Box::pin(self.tree.put_file(&path, local.as_ref(), progress)).await.map_err(explain)
    }

    /// Makes a directory, unless it is there.
    pub fn make_directory(&mut self, path: impl AsRef<[u8]>) -> Result<()> {
        parse(path).map(|path| self.tree.make_directory(&path))
    }

    /// Adds an entry that stands for another folder or object. It gives nobody access to that.
    pub fn link(&mut self, path: impl AsRef<[u8]>, link: &Link) -> Result<()> {
        self.tree.link(&parse(path)?, &link.to_string()).map_err(explain)
    }

    /// Removes a file, a link or an empty directory.
    pub fn remove(&mut self, path: impl AsRef<[u8]>) -> Result<()> {
        parse(path).map(|path| self.tree.remove(&path, false))
    }

    /// Removes anything, with all that is under it.
    pub fn remove_all(&mut self, path: impl AsRef<[u8]>) -> Result<()> {
        parse(path).map(|path| self.tree.remove(&path, true))
    }

    /// A file may take the place of another. A directory neither replaces nor is replaced.
    pub fn rename(&mut self, from: impl AsRef<[u8]>, to: impl AsRef<[u8]>) -> Result<()> {
        self.tree.rename(&parse(from)?, &parse(to)?);
        Ok(())
    }

    /// Makes `path` what it was in that snapshot, whatever it is now.
    pub fn restore(&mut self, path: impl AsRef<[u8]>, snapshot: SnapshotId) -> Result<()> {
        parse(path).map(|path| self.tree.restore(&path, snapshot))
    }

    /// Replaces the folder's rule for pruning.
    pub fn set_retention(&mut self, retention: Retention) -> Result<()> {
        retention.to_stored().map(|retention| self.tree.set_retention(retention))
    }

    /// Has the commit fail with [`PathChanged`](crate::Error::PathChanged) if anything is at `path`
    /// before the first step.
    pub fn require_absent(&mut self, path: impl AsRef<[u8]>) -> Result<()> {
        parse(path).map(|path| self.tree.require(&path, Condition::Absent))
    }

    /// Likewise unless `entry` is still there, and holds the same.
    pub fn require_unchanged(&mut self, entry: &Entry) {
        self.tree.require(&entry.path, Condition::Is(entry.id));
    }

    /// Returns the snapshot that has the change. If another writer comes first, it tries again by
    /// itself, and uploads no content twice.
    pub async fn commit(self) -> Result<Stamped<SnapshotId>> {
        self.operation.stamped(Box::pin(self.tree.commit()).await)
    }

    /// For a removal that failed with [`FolderFull`](crate::Error::FolderFull): the same commit drops
    /// **every earlier snapshot**, and so needs no room.
    pub async fn commit_thinning(self) -> Result<Stamped<SnapshotId>> {
        self.operation.stamped(Box::pin(self.tree.commit_thinning()).await)
    }

    /// Commits a file that was `put`, or else gives back the room that it has taken.
    pub(super) async fn finish(self, put: Result<u64>) -> Result<Stamped<(SnapshotId, u64)>> {
        match put {
            Ok(size) => Ok(self.commit().await?.map(|snapshot| (snapshot, size))),
            Err(error @ (crate::Error::FolderFull | crate::Error::Io(_))) => {
                Box::pin(self.tree.abandon(&tree::Error::Broken)).await;
                Err(error)
            }
            Err(error) => Err(error),
        }
    }
}

impl fmt::Debug for Change {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Change").finish_non_exhaustive()
    }
}
