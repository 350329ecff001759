//! All that is particular to Linux.

use std::collections::{BTreeSet, HashSet};
use std::fs::{File, Metadata, Permissions};
use std::io;
use std::os::unix::fs::{MetadataExt, PermissionsExt};

use ghostor_folders::local::{Directory, Status, times};
use ghostor_folders::merge::Leaf;
use ghostor_folders::{FolderPath, Timestamp};
use rustix::fs::{self, AtFlags, Mode, RenameFlags, Timespec, Timestamps};
use rustix::io::Errno;

use super::{Disk, Listing, has_gone};
use crate::names::{MARKER, parent_of};

/// For more, syncing the whole file system is the quicker way.
const MOST_SYNCED_SINGLY: usize = 32;

pub struct UnixDisk {
    pub top: Directory,
    /// The device and inode of the user's home, which must never be synced.
    pub private: (u64, u64),
}

impl UnixDisk {
    fn at<T>(
        &self,
        path: &FolderPath,
        call: impl FnOnce(&Directory, &[u8]) -> io::Result<T>,
    ) -> io::Result<T> {
        match path.split().ok_or(io::ErrorKind::IsADirectory)? {
            (parent, name) if parent.is_top() => call(&self.top, name),
            (parent, name) => call(&self.top.descend(&parent, false)?, name),
        }
    }

    fn rename_with(&self, from: &FolderPath, to: &FolderPath, how: RenameFlags) -> io::Result<()> {
        self.at(from, |source, old| {
            self.at(to, |target, new| match fs::renameat_with(source, old, target, new, how) {
                Err(Errno::INVAL | Errno::NOSYS | Errno::OPNOTSUPP) if !how.is_empty() => {
                    Err(io::ErrorKind::Unsupported.into())
                }
                renamed => Ok(renamed?),
            })
        })
    }
}

impl Disk for UnixDisk {
    fn list(&self, directory: &FolderPath) -> io::Result<Listing> {
        let directory = self.top.descend(directory, false)?;
        let look = |name: Vec<u8>| match directory.status(&name) {
            Ok(status) if (status.device, status.inode) == self.private => {
                (name, Err(io::Error::other("it is this user's Ghostor home, and holds the keys")))
            }
            status => (name, status),
        };
        let is_there = |(_, status): &(_, io::Result<_>)| !status.as_ref().is_err_and(has_gone);
        Ok(directory.sorted_names()?.into_iter().map(look).filter(is_there).collect())
    }

    fn status(&self, path: &FolderPath) -> io::Result<Status> {
        self.at(path, Directory::status)
    }

    fn link_target(&self, path: &FolderPath) -> io::Result<Vec<u8>> {
        self.at(path, Directory::link_target)
    }

    fn open(&self, path: &FolderPath) -> io::Result<File> {
        self.at(path, Directory::open_file)
    }

    fn create(&self, path: &FolderPath, permissions: u32) -> io::Result<File> {
        self.at(path, |directory, name| directory.create_file(name, permissions))
    }

    fn symlink(&self, path: &FolderPath, target: &[u8]) -> io::Result<()> {
        self.at(path, |directory, name| Ok(fs::symlinkat(target, directory, name)?))
    }

    fn make_directory(&self, path: &FolderPath) -> io::Result<()> {
        self.at(path, |parent, name| Ok(fs::mkdirat(parent, name, Mode::from_raw_mode(0o777))?))
    }

    fn rename(&self, from: &FolderPath, to: &FolderPath) -> io::Result<()> {
        match self.rename_with(from, to, RenameFlags::NOREPLACE) {
            Err(error) if error.kind() == io::ErrorKind::Unsupported => match self.status(to) {
                Ok(_) => Err(Errno::EXIST.into()),
                Err(error) if has_gone(&error) => self.rename_with(from, to, RenameFlags::empty()),
                Err(error) => Err(error),
            },
            renamed => renamed,
        }
    }

    fn exchange(&self, one: &FolderPath, other: &FolderPath) -> io::Result<()> {
        self.rename_with(one, other, RenameFlags::EXCHANGE)
    }

    fn remove_file(&self, path: &FolderPath) -> io::Result<()> {
        self.at(path, |directory, name| Ok(fs::unlinkat(directory, name, AtFlags::empty())?))
    }

    fn remove_directory(&self, path: &FolderPath) -> io::Result<()> {
        self.at(path, |parent, name| Ok(fs::unlinkat(parent, name, AtFlags::REMOVEDIR)?))
    }

    fn flush(&self, paths: &[&FolderPath]) -> io::Result<()> {
        let (is_few, mut devices) = (paths.len() <= MOST_SYNCED_SINGLY, HashSet::new());
        if is_few {
            let mut files = paths.iter().filter_map(|path| self.open(path).ok());
            files.try_for_each(|file| file.sync_all())?;
        }
        for parent in paths.iter().map(|path| parent_of(path)).collect::<BTreeSet<_>>() {
            let Ok(directory) = self.top.descend(&parent, false) else { continue };
            let synced = match is_few {
                true => fs::fsync(&directory),
                false if devices.insert(directory.own_status()?.device) => fs::syncfs(&directory),
                false => Ok(()),
            };
            // Some file systems have no such thing for a directory.
            synced.or_else(|error| if error == Errno::INVAL { Ok(()) } else { Err(error) })?;
        }
        Ok(())
    }

    fn free_bytes(&self, directory: &FolderPath) -> Option<u64> {
        let status = fs::fstatvfs(self.top.descend(directory, false).ok()?).ok()?;
        (status.f_blocks > 0).then(|| status.f_bfree.saturating_mul(status.f_frsize))
    }

    fn clock(&self) -> io::Result<Timestamp> {
        let now = Timespec { tv_sec: 0, tv_nsec: fs::UTIME_NOW };
        let touched = Timestamps { last_access: now, last_modification: now };
        // A time that has been looked at is followed by a finer one.
        self.top.status(MARKER.as_bytes())?;
        fs::utimensat(&self.top, MARKER, &touched, AtFlags::SYMLINK_NOFOLLOW)?;
        Ok(self.top.status(MARKER.as_bytes())?.changed)
    }
}

/// Gives a file the time and execute bit of `leaf`, as far as its file system keeps them.
pub fn dress(file: &File, leaf: &Leaf) -> io::Result<Status> {
    let status = Status::of(file)?;
    if status.is_executable() != leaf.is_executable {
        let wanted = Status::permissions_after(Some(&status), leaf.is_executable);
        let _ = file.set_permissions(Permissions::from_mode(wanted));
    }
    fs::futimens(file, &times(leaf.modified))?;
    Status::of(file)
}

/// The device and inode.
pub fn identity(metadata: &Metadata) -> (u64, u64) {
    (metadata.dev(), metadata.ino())
}
