//! The calls on one folder.

use std::collections::BTreeMap;
use std::fmt;
use std::path::Path;
use std::sync::Arc;

use ghostor_folders::{self as tree, SnapshotId};
use ghostor_io::files;
use ghostor_proto::{Access, Link, Name, ObjectId, UserId};
use tokio::io::AsyncRead;

use super::change::Change;
use super::operation::{Operation, Watcher, explain, parse};
use super::results::{Entry, Progress, PruneOptions, Pruned, Snapshot, Stat, Transferred};
use super::view::View;
use crate::error::{Error, Result};
use crate::home::{Cause, NewAlarm};
use crate::{Linkability, Stamped, User};

/// One of a user's folders. It holds nothing but the name, so clones are cheap and any number of
/// calls may run at once. The credit is topped up from the wallet as the folder grows.
#[derive(Clone)]
pub struct Folder {
    pub(super) user: User,
    pub(super) name: Name,
    watcher: Watcher,
    is_afresh: bool,
}

impl Folder {
    pub(super) fn new(user: User, name: Name) -> Self {
        Self { user, name, watcher: None, is_afresh: false }
    }

    /// Its name in this home.
    pub fn name(&self) -> &str {
        self.name.as_str()
    }

    /// The same folder, whose transfers call `report` as they go.
    pub fn with_progress(&self, report: impl Fn(Progress) + Send + Sync + 'static) -> Self {
        Self { watcher: Some(Arc::new(report)), ..self.clone() }
    }

    /// The same folder, to which content is uploaded even if it seems to be there. Putting a good
    /// copy of a damaged file mends it only this way.
    pub fn uploading_afresh(&self) -> Self {
        Self { is_afresh: true, ..self.clone() }
    }

    /// The newest snapshot: for streams, ranges, and reading many things as of one moment.
    pub async fn view(&self) -> Result<View> {
        View::open(self.begin().await?, None).await
    }

    /// An earlier snapshot, as [`Folder::log`] lists them.
    pub async fn view_at(&self, snapshot: SnapshotId) -> Result<View> {
        View::open(self.begin().await?, Some(snapshot)).await
    }

    /// Reads a file of up to 1 GiB into memory.
    pub async fn get(&self, path: impl AsRef<[u8]>) -> Result<Stamped<Vec<u8>>> {
        let (path, view) = (parse(path)?, self.view().await?);
        Ok(Stamped::with_stamp(view.get(path).await?, view.stamp()))
    }

    /// What is in a directory. For a large one, [`View::list`] takes less memory.
    pub async fn list(&self, path: impl AsRef<[u8]>) -> Result<Stamped<Vec<Entry>>> {
        let (path, view) = (parse(path)?, self.view().await?);
        let (mut entries, mut all) = (view.list(path, false).await?, Vec::new());
        while let Some(entry) = entries.next().await? {
            all.push(entry);
        }
        Ok(Stamped::with_stamp(all, view.stamp()))
    }

    /// Begins a change of several steps. Nothing is sent yet.
    pub async fn change(&self) -> Result<Change> {
        self.begin().await.map(Change::new)
    }

    /// Creates or replaces a file, and makes its parents. Returns the new snapshot.
    pub async fn put(
        &self,
        path: impl AsRef<[u8]>,
        content: impl AsRef<[u8]>,
    ) -> Result<Stamped<SnapshotId>> {
        Ok(self.put_stream(path, content.as_ref()).await?.map(|done| done.snapshot))
    }

    /// Likewise with all that `reader` yields, in constant memory.
    pub async fn put_stream(
        &self,
        path: impl AsRef<[u8]>,
        reader: impl AsyncRead + Send + Unpin,
    ) -> Result<Stamped<Transferred>> {
        let mut change = self.change().await?;
        let put = change.put_stream(path, reader).await;
        Ok(change.finish(put).await?.map(|(snapshot, size)| Transferred::one_file(snapshot, size)))
    }

    /// Stores a local file, or adds what is in a local directory to the one at `path`, with times,
    /// execute bits and symbolic links. It replaces only what has the same name. A large directory
    /// takes several snapshots, and if it breaks off, the same call goes on from the last.
    pub async fn put_local(
        &self,
        path: impl AsRef<[u8]>,
        local: impl AsRef<Path>,
    ) -> Result<Stamped<Transferred>> {
        let (path, local) = (parse(path)?, local.as_ref());
        let status = tokio::fs::metadata(local).await.map_err(files::at(local))?;
        if status.is_dir() {
            let operation = self.begin().await?;
            let put = Box::pin(operation.tree.put_directory(&path, local, operation.progress()));
            return operation
                .stamped(put.await.map(|(made, outcome)| Transferred::of(made, outcome)));
        }
        if !status.is_file() {
            let pipe = tokio::fs::File::open(local).await.map_err(files::at(local))?;
            return self.put_stream(path, pipe).await;
        }
        let mut change = self.change().await?;
        let put = change.put_file(path, local).await;
        Ok(change.finish(put).await?.map(|(snapshot, size)| Transferred::one_file(snapshot, size)))
    }

    /// The snapshots that are kept, the newest first. For a path below the top, only those that
    /// brought a new version of it.
    pub async fn log(&self, path: impl AsRef<[u8]>) -> Result<Stamped<Vec<Snapshot>>> {
        let (path, operation) = (parse(path)?, self.begin().await?);
        let log = Box::pin(operation.tree.log(&path)).await;
        operation.stamped(log.map(|log| log.into_iter().map(Snapshot::of).collect()))
    }

    /// Brings a file or a directory back from a snapshot, as a new change.
    pub async fn restore(
        &self,
        path: impl AsRef<[u8]>,
        snapshot: SnapshotId,
    ) -> Result<Stamped<SnapshotId>> {
        let mut change = self.change().await?;
        change.restore(path, snapshot)?;
        change.commit().await
    }

    /// Thins the snapshots, and frees the room of what none of them holds. Any writer may do so,
    /// while others write, and it needs no token.
    pub async fn prune(&self, options: PruneOptions) -> Result<Stamped<Pruned>> {
        let operation = self.begin().await?;
        let PruneOptions { keep_last, unfinished: drops_unfinished } = options;
        let options =
            tree::PruneOptions { keep_last, drops_unfinished, progress: operation.progress() };
        operation.stamped(Box::pin(operation.tree.prune(options)).await.map(|pruned| Pruned {
            snapshots: pruned.snapshots_removed,
            freed_bytes: pruned.freed_bytes,
        }))
    }

    /// How much the folder holds.
    pub async fn stat(&self) -> Result<Stamped<Stat>> {
        let operation = self.begin().await?;
        let stat = Box::pin(operation.tree.stat()).await;
        operation.stamped(stat.map(|stat| Stat::of(stat, operation.access())))
    }

    /// Like [`User::share`]. The member gets every snapshot that is kept, and the cost does not depend
    /// on the folder's size.
    pub async fn share(&self, member: &UserId, access: Access) -> Result<Stamped<Link>> {
        self.user.share(self.name(), member, access).await.map_err(explain)
    }

    /// Like [`User::revoke`].
    pub async fn revoke(&self, member: &UserId) -> Result<Stamped<Option<Access>>> {
        self.user.revoke(self.name(), member).await.map_err(explain)
    }

    /// Like [`User::acl`].
    pub async fn acl(&self) -> Result<Stamped<BTreeMap<UserId, Access>>> {
        self.user.acl(self.name()).await.map_err(explain)
    }

    /// Like [`User::credit`].
    pub async fn credit(&self) -> Result<u64> {
        self.user.credit(self.name()).await
    }

    /// Like [`User::add_credit`].
    pub async fn add_credit(&self, tokens: u64) -> Result<u64> {
        self.user.add_credit(self.name(), tokens).await
    }

    /// The same folder, whose calls share a circuit unless the user has chosen to share more. Not a
    /// stable interface.
    #[doc(hidden)]
    pub fn keeping_a_circuit(&self) -> Self {
        let mut folder = self.clone();
        if folder.user.linkability == Linkability::PerCall {
            folder.user.linkability = Linkability::PerObject;
        }
        folder
    }

    /// One operation on the tree itself, for the gateway. Not a stable interface.
    #[doc(hidden)]
    pub async fn tree(&self) -> Result<tree::Folder> {
        Ok(self.begin().await?.tree)
    }

    /// For a root that did not grow from an earlier one. Returns the error to fail with.
    pub(super) async fn raise_alarm(&self, object: ObjectId, message: &str) -> Error {
        let (object, cause) = (Some(object), Cause::Contradiction);
        let alarm = NewAlarm { object, cause, message: message.into(), proof: None };
        let raised = self.user.home.raise(alarm, Vec::new()).await;
        raised.err().unwrap_or_else(|| Error::Contradiction(message.into()))
    }

    pub(super) async fn begin(&self) -> Result<Operation> {
        let mut operation = Operation::begin(&self.user, &self.name, self.watcher.clone()).await?;
        if self.is_afresh {
            operation.tree = operation.tree.uploading_afresh();
        }
        Ok(operation)
    }
}

impl fmt::Debug for Folder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Folder").field("name", &self.name()).finish_non_exhaustive()
    }
}
