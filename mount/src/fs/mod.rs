//! The folder by inodes and open files, as the kernel asks for it. Nothing here is particular to FUSE.

mod files;
mod inodes;
mod names;
mod open_file;
mod write_back;

use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

use ghostor_folders::{self as tree, FolderPath};
use rustix::io::Errno;
use tokio::sync::RwLock;

use crate::entry::Attributes;
use crate::error::{Error, Result};
use crate::lock;
use crate::remote::{Cache, Trouble};
use crate::slot::Slot;
use crate::spool::Spool;
use crate::volume::Volume;
pub use files::Opening;
use inodes::Inodes;
pub use inodes::Number;
pub use names::Changes;

/// The kernel's cache is not told of a newer root, so only `eventual` lets it answer, and not for long.
const LONGEST_IN_THE_KERNEL: Duration = Duration::from_secs(1);
const MAX_NAME_BYTES: usize = 255;

pub struct Fs {
    pub volume: Volume,
    cache: Cache,
    spool: Arc<Spool>,
    inodes: Mutex<Inodes>,
    /// Shared by look-ups, and taken alone by each change, so that inodes and paths move together.
    /// It also keeps changes in their order.
    names: RwLock<()>,
    last_told: Mutex<String>,
    /// Programs may go on with their open files after the unmount.
    _slot: Slot,
}

impl Fs {
    pub fn new(
        volume: Volume,
        cache: Cache,
        spool: Arc<Spool>,
        top: Attributes,
        _slot: Slot,
    ) -> Self {
        let (names, last_told) = Default::default();
        Self { volume, cache, spool, inodes: Inodes::new(top).into(), names, last_told, _slot }
    }

    /// For how long the kernel may keep an answer.
    pub fn validity(&self) -> Duration {
        match (self.volume.options.at, self.volume.defers()) {
            (Some(_), _) => LONGEST_IN_THE_KERNEL * 3600,
            (_, true) => self.volume.roots.validity().min(LONGEST_IN_THE_KERNEL),
            (_, false) => Duration::ZERO,
        }
    }

    /// Runs a call, and again if the cache may be at fault. The log says why it failed.
    pub async fn answer<T>(&self, call: impl AsyncFn() -> Result<T>) -> Result<T, Errno> {
        self.cache.retrying(|| call()).await.map_err(|error| {
            if !matches!(error, Error::Refused(_)) {
                self.tell(&error);
            }
            self.errno(&error)
        })
    }

    fn errno(&self, error: &Error) -> Errno {
        let of_disk = |error: &std::io::Error| match error.kind() {
            std::io::ErrorKind::StorageFull | std::io::ErrorKind::QuotaExceeded => Errno::NOSPC,
            _ => Errno::IO,
        };
        match error {
            Error::Refused(errno) => *errno,
            Error::Local(error) | Error::Folder(tree::Error::Input(error)) => of_disk(error),
            Error::Folder(tree::Error::Full(_)) => Errno::NOSPC,
            Error::Folder(tree::Error::Store(cause)) => match self.volume.server.trouble(cause) {
                Trouble::ReadOnly => Errno::ROFS,
                Trouble::NoAccess => Errno::ACCESS,
                Trouble::Away | Trouble::Other => Errno::IO,
            },
            Error::Folder(_) => Errno::IO,
        }
    }

    /// A program may meet one fault thousands of times in a row.
    fn tell(&self, news: &dyn std::fmt::Display) {
        let news = news.to_string();
        if std::mem::replace(&mut *lock(&self.last_told), news.clone()) != news {
            tracing::warn!("{news}");
        }
    }

    fn inodes(&self) -> MutexGuard<'_, Inodes> {
        lock(&self.inodes)
    }

    fn path_in(&self, parent: Number, name: &[u8]) -> Result<FolderPath> {
        Ok(self.inodes().path(parent).ok_or(Errno::NOENT)?.join(name)?)
    }

    /// The folder takes longer names, and a synced directory could not have them.
    fn new_path_in(&self, parent: Number, name: &[u8]) -> Result<FolderPath> {
        if name.len() > MAX_NAME_BYTES {
            Err(Errno::NAMETOOLONG.into())
        } else {
            self.path_in(parent, name)
        }
    }
}
