//! Whole trees of files, with snapshots. A folder has one credit, one ACL and one history, and the
//! server sees no name or file in it.
//!
//! ```
//! use ghostor_sdk::{Access, User};
//!
//! # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
//! # let place = tempfile::tempdir()?;
//! # let server = ghostor_server::Server::start(place.path(), "listen = '127.0.0.1:0'".parse::<toml::Table>()?.try_into()?).await?;
//! # let alice = User::init(place.path().join("alice"), server.address()).await?;
//! # let doctor = User::init(place.path().join("doctor"), server.address()).await?;
//! let records = alice.folders().create("records").await?;
//! let first = records.put("inbox/scan.pdf", "an image").await?;
//! let link = records.share(&doctor.id(), Access::Read).await?;
//!
//! let mut change = records.change().await?; // Several steps, one commit.
//! change.rename("inbox/scan.pdf", "labs/scan.pdf")?;
//! change.remove("inbox")?;
//! change.commit().await?;
//!
//! doctor.folders().add("alice", &link).await?;
//! let shared = doctor.folders().open("alice")?;
//! assert_eq!(*shared.get("labs/scan.pdf").await?, b"an image");
//! let earlier = shared.view_at(*first).await?;
//! let mut end = earlier.read("inbox/scan.pdf", 3..).await?;
//! assert_eq!(end.next_chunk().await?.as_deref(), Some(&b"image"[..]));
//! # Ok(server.stop().await) }
//! ```
//!
//! [`Folder::sync`] and [`Folder::watch`] keep a directory the same as a folder. With the feature
//! `mount`, `Folder::mount` shows one as a file system.
//!
//! A path is bytes, with `/` between its steps; the top is `""` or `"."`.
//!
//! Each call of a [`Folder`] is one *operation*, and so is all that is done with one [`View`] or one
//! [`Change`]. The server can tell that an operation's requests belong together. Nothing is kept from
//! one operation to the next.

mod change;
mod handle;
#[cfg(feature = "mount")]
mod mount;
mod operation;
mod results;
mod sync;
mod view;

pub use change::Change;
pub use ghostor_folders::{FolderPath, SnapshotId};
pub use ghostor_sync::{
    Action as SyncAction, Conflict, LeftOut, Report as SyncReport, Step as SyncStep,
    Stop as SyncStop,
};
pub use handle::Folder;
#[cfg(feature = "mount")]
pub use mount::{Consistency, Mount, MountOptions, MountStatus};
pub use results::{
    Entry, Kind, Progress, PruneOptions, Pruned, Retention, Snapshot, Stat, Transferred,
};
pub use sync::SyncOptions;
pub use view::{Entries, Reader, View};

use ghostor_proto::{Link, Name};

use crate::error::Result;
use crate::home::Shelf;
use crate::{Listing, Stamped, User};
use operation::explain;

impl User {
    /// The user's [folders](crate::folder). Their names are apart from those of objects.
    pub fn folders(&self) -> Folders {
        Folders(self.on(Shelf::Folders))
    }
}

/// The folders of one user.
#[derive(Clone, Debug)]
pub struct Folders(User);

impl Folders {
    /// Makes an empty folder, for one token. Fails with [`NameTaken`](crate::Error::NameTaken) if
    /// there is one.
    pub async fn create(&self, name: &str) -> Result<Stamped<Folder>> {
        let stamp = self.0.create_folder(name).await?;
        Ok(Stamped::with_stamp(self.open(name)?, stamp))
    }

    /// A folder that the user owns or has added. Nothing is sent, so whether it exists shows at its
    /// first use. The phrase reaches every owned folder by its name.
    pub fn open(&self, name: &str) -> Result<Folder> {
        Ok(Folder::new(self.0.clone(), name.parse::<Name>()?))
    }

    /// Deletes a folder with all its files and snapshots. This needs no token.
    pub async fn delete(&self, name: &str) -> Result<Stamped<()>> {
        self.0.delete(name).await.map_err(explain)
    }

    /// The folders that this home knows, in byte order. Nothing is sent.
    pub async fn list(&self) -> Result<Vec<Listing>> {
        // What the home has seen is the root, which says nothing to a user.
        let bare = |listed| Listing { last_seen: None, ..listed };
        Ok(self.0.list("").await?.into_iter().map(bare).collect())
    }

    /// Like [`User::add`], for the link to a folder.
    pub async fn add(&self, name: &str, link: &Link) -> Result<()> {
        self.0.add(name, link).await
    }

    /// Like [`User::forget`].
    pub async fn forget(&self, name: &str) -> Result<()> {
        self.0.forget(name).await
    }
}
