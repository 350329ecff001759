//! A folder as a file system.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use ghostor_folders::{self as tree, Cause, FolderPath, SnapshotId, Store, Task};
pub use ghostor_mount::{Consistency, Status as MountStatus};
use ghostor_mount::{Mounted, Options, Place, Server, Trouble};
use ghostor_proto::{Access, ObjectId, Rejection};

use super::handle::Folder;
use super::operation::explain;
use crate::calls::Session;
use crate::error::{Error, Result};

const FORKED: &str = "the folder's root did not grow from the one that was last mounted. The server \
    has rolled it back or forked it, unless a writer has forged its past";

/// How to mount.
#[derive(Clone, Copy, Debug, Default)]
pub struct MountOptions(Options);

impl MountOptions {
    /// [`Consistency::Eventual`] by default.
    pub fn consistency(self, consistency: Consistency) -> Self {
        Self(Options { consistency, ..self.0 })
    }

    /// With it, the default, an open file stays as it was opened and is stored whole at `close` or
    /// `fsync`. Without, each `read` and `write` follows the consistency by itself.
    pub fn close_to_open(self, is_close_to_open: bool) -> Self {
        Self(Options { is_close_to_open, ..self.0 })
    }

    /// How old a look-up's answer may be, unless the mount is linearizable. 5 seconds by default.
    pub fn refresh(self, refresh: Duration) -> Self {
        Self(Options { refresh, ..self.0 })
    }

    /// Every change fails with `EROFS`.
    pub fn read_only(self, is_read_only: bool) -> Self {
        Self(Options { is_read_only, ..self.0 })
    }

    /// Shows an earlier snapshot, for reading only.
    pub fn at(self, at: Option<SnapshotId>) -> Self {
        Self(Options { at, ..self.0 })
    }

    /// The most ciphertext to keep in the home. 1 GiB by default.
    pub fn cache_bytes(self, cache_bytes: u64) -> Self {
        Self(Options { cache_bytes, ..self.0 })
    }

    /// Takes the folder even if it did not grow from the one that was last mounted. Changes that
    /// wait are merged into it.
    pub fn afresh(self, is_afresh: bool) -> Self {
        Self(Options { is_afresh, ..self.0 })
    }
}

/// A mounted folder. Dropping it unmounts, and leaves what is not sent to the next mount.
pub struct Mount(Mounted);

impl Mount {
    /// Ends if something else unmounts it, such as `fusermount3 -u`.
    pub async fn ended(&self) {
        self.0.ended().await
    }

    /// Sends what waits, if the server answers. Returns the paths that still wait in the home.
    pub async fn unmount(self) -> Vec<FolderPath> {
        self.0.unmount().await
    }
}

impl Folder {
    /// Shows the folder at `directory`, which is made if need be. It needs FUSE, and a runtime with
    /// several threads. Why a program's call has failed is told through `tracing`, under the target
    /// `ghostor_mount`. All of a mount's calls share a circuit.
    pub async fn mount(&self, directory: impl AsRef<Path>, options: MountOptions) -> Result<Mount> {
        let (folder, (object, place)) = (self.keeping_a_circuit(), self.place().await?);
        let session = Arc::new(Session::begin(&folder.user, folder.name()).await?);
        let server = Arc::new(Remote { folder, object, session });
        let mounted = Box::pin(Mounted::start(server, place, directory.as_ref(), options.0)).await;
        mounted.map(Mount).map_err(|error| match error {
            ghostor_mount::Error::Folder(tree::Error::Forked) => Error::Contradiction(FORKED.into()),
            ghostor_mount::Error::Folder(tree::Error::Replaced) => Error::InvalidInput(
                "the folder was deleted and made anew, and changes to the old one wait in the home; \
                 --afresh merges them into the new one"
                    .into(),
            ),
            ghostor_mount::Error::Folder(error) => explain(error),
            ghostor_mount::Error::Local(error) => error.into(),
            ghostor_mount::Error::Refused(errno) => std::io::Error::from(errno).into(),
        })
    }

    /// What this home's mounts of the folder have yet to send, running or not. Nothing is sent.
    pub async fn mount_status(&self) -> Result<MountStatus> {
        let (_, place) = self.place().await?;
        Ok(Task::blocking(move || ghostor_mount::status(&place)).await?)
    }

    async fn place(&self) -> Result<(ObjectId, Place)> {
        let object = self.user.object_named(&self.name).await?;
        let secret = self.user.keys.seed.mount_key(self.user.server().server, object);
        Ok((object, Place::within(&self.user.folder().join("mounts"), secret)))
    }
}

struct Remote {
    folder: Folder,
    object: ObjectId,
    session: Arc<Session>,
}

#[async_trait]
impl Server for Remote {
    fn store(&self) -> Arc<dyn Store> {
        self.session.clone()
    }

    fn may_write(&self) -> Option<bool> {
        self.session.last_entry().map(|_| self.session.access() == Access::Write)
    }

    fn trouble(&self, cause: &Cause) -> Trouble {
        cause.downcast_ref().map_or(Trouble::Other, trouble)
    }

    async fn raise_alarm(&self) {
        tracing::warn!("{}", self.folder.raise_alarm(self.object, FORKED).await);
    }
}

fn trouble(error: &Error) -> Trouble {
    match error {
        Error::OutcomeUnknown(cause) => trouble(cause),
        Error::Unreachable { .. }
        | Error::Proxy { .. }
        | Error::Tor(_)
        | Error::WrongTlsKey(_)
        | Error::Rejected(Rejection::Busy | Rejection::Unavailable(_) | Rejection::StorageAway) => {
            Trouble::Away
        }
        Error::ReadOnly(_) => Trouble::ReadOnly,
        Error::NoAccess(_) => Trouble::NoAccess,
        _ => Trouble::Other,
    }
}
