//! All that is particular to Unix. Below the top that the user has named, every call goes from one
//! open directory to a name in it and follows no link, so nothing outside is read or written.

use std::ffi::OsStr;
use std::fs::File;
use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use ghostor_proto::crypto::random;
use ghostor_proto::{Hash, Metadata};
use rustix::fs::{self, AtFlags, FileType, Mode, OFlags, Stat, Timespec, Timestamps};
use rustix::io::Errno;

use crate::pages::encoded;
use crate::path::FolderPath;
use crate::time::Timestamp;
use crate::tree::{Body, Content, Node};

/// A file system's clock may tick this seldom, and a write within one tick leaves no trace.
const COARSEST_TICK_SECONDS: i64 = 2;
const DIRECTORY: OFlags = OFlags::RDONLY.union(OFlags::DIRECTORY).union(OFlags::CLOEXEC);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Sort {
    File,
    Directory,
    Symlink,
    Other,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Status {
    pub sort: Sort,
    pub size: u64,
    pub modified: Timestamp,
    pub permissions: u32,
    pub device: u64,
    pub inode: u64,
    /// The time of the inode's last change, which no program can set.
    pub changed: Timestamp,
    seen: Timestamp,
}

impl Status {
    pub fn of(file: impl AsFd) -> io::Result<Self> {
        Ok(Self::from(fs::fstat(file)?))
    }

    #[allow(clippy::unnecessary_cast, reason = "the fields' types differ between systems")]
    fn from(stat: Stat) -> Self {
        let time = |seconds, nanoseconds| Timestamp { seconds, nanoseconds };
        Self {
            sort: match FileType::from_raw_mode(stat.st_mode) {
                FileType::RegularFile => Sort::File,
                FileType::Directory => Sort::Directory,
                FileType::Symlink => Sort::Symlink,
                _ => Sort::Other,
            },
            size: stat.st_size as u64,
            modified: time(stat.st_mtime as i64, stat.st_mtime_nsec as u32),
            permissions: stat.st_mode as u32 & 0o7777,
            device: stat.st_dev as u64,
            inode: stat.st_ino as u64,
            changed: time(stat.st_ctime as i64, stat.st_ctime_nsec as u32),
            seen: Timestamp::now(),
        }
    }

    pub fn is_untouched_since(&self, earlier: &Self) -> bool {
        *self == Self { seen: self.seen, ..*earlier }
    }

    pub fn is_executable(&self) -> bool {
        self.permissions & 0o100 != 0
    }

    /// The permissions for a file that takes the place of `replaced`: it stays as private as that was.
    pub fn permissions_after(replaced: Option<&Self>, is_executable: bool) -> u32 {
        let replaced = replaced.filter(|status| status.sort == Sort::File);
        let mode = replaced.map_or(0o666, |status| status.permissions & 0o666);
        mode | if is_executable { (mode & 0o444) >> 2 | 0o100 } else { 0 }
    }

    pub fn file(&self, content: Content) -> Node {
        let (is_executable, stamp, metadata) =
            (self.is_executable(), self.stamp(), Metadata::new());
        Node {
            modified: self.modified,
            body: Body::File { content, is_executable, stamp, metadata },
        }
    }

    /// Whether this is the very file that was read for `node`, untouched.
    pub fn is_stored_as(&self, node: &Node) -> bool {
        matches!(&node.body, Body::File { content, stamp: 1.., .. }
            if content.size().bytes == self.size && self.file(content.clone()) == *node)
    }

    fn stamp(&self) -> u64 {
        let age = self.seen.seconds.saturating_sub(self.changed.seconds);
        let hash = Hash::of("folder-stamp", &[&encoded(&(self.inode, self.changed))]);
        let stamp = u64::from_le_bytes(std::array::from_fn(|position| hash.0[position]));
        if age > COARSEST_TICK_SECONDS { stamp } else { 0 }
    }
}

pub struct Directory(OwnedFd);

impl Directory {
    /// Follows links, since the path is the user's own.
    pub fn open(path: &Path) -> io::Result<Self> {
        Ok(Self(fs::open(path, DIRECTORY, Mode::empty())?))
    }

    pub fn descend(&self, path: &FolderPath, makes_missing: bool) -> io::Result<Self> {
        #[cfg(target_os = "linux")]
        {
            let within = fs::ResolveFlags::BENEATH | fs::ResolveFlags::NO_SYMLINKS;
            // In one call. If that fails, or the kernel lacks it, the steps tell why.
            if let Ok(found) =
                fs::openat2(&self.0, path.as_bytes(), DIRECTORY, Mode::empty(), within)
            {
                return Ok(Self(found));
            }
        }
        let mut here = self.child(b".")?;
        for step in path.steps() {
            here = match here.child(step) {
                Err(Errno::NOENT) if makes_missing => {
                    match fs::mkdirat(&here.0, step, Mode::from_raw_mode(0o777)) {
                        Ok(()) | Err(Errno::EXIST) => here.child(step)?,
                        Err(error) => return Err(error.into()),
                    }
                }
                Err(Errno::LOOP | Errno::NOTDIR) => {
                    let problem = "a file or a link stands where a directory should be";
                    return Err(io::Error::new(io::ErrorKind::NotADirectory, problem));
                }
                child => child?,
            };
        }
        Ok(here)
    }

    fn child(&self, name: &[u8]) -> Result<Self, Errno> {
        fs::openat(&self.0, name, DIRECTORY | OFlags::NOFOLLOW, Mode::empty()).map(Self)
    }

    pub fn own_status(&self) -> io::Result<Status> {
        Status::of(&self.0)
    }

    /// Of the whole file system, if it says.
    pub fn capacity(&self) -> Option<u64> {
        let status = fs::fstatvfs(&self.0).ok()?;
        Some(status.f_blocks.saturating_mul(status.f_frsize)).filter(|bytes| *bytes > 0)
    }

    pub fn sorted_names(&self) -> io::Result<Vec<Vec<u8>>> {
        let mut names = Vec::new();
        for entry in fs::Dir::read_from(&self.0)? {
            names.push(entry?.file_name().to_bytes().to_vec());
        }
        names.retain(|name| !matches!(&name[..], b"." | b".."));
        names.sort_unstable();
        Ok(names)
    }

    pub fn status(&self, name: &[u8]) -> io::Result<Status> {
        Ok(Status::from(fs::statat(&self.0, name, AtFlags::SYMLINK_NOFOLLOW)?))
    }

    pub fn link_target(&self, name: &[u8]) -> io::Result<Vec<u8>> {
        Ok(fs::readlinkat(&self.0, name, Vec::new())?.into_bytes())
    }

    /// It does not wait, should a pipe have taken the file's place.
    pub fn open_file(&self, name: &[u8]) -> io::Result<File> {
        let flags = OFlags::RDONLY | OFlags::NOFOLLOW | OFlags::NONBLOCK | OFlags::CLOEXEC;
        let file = fs::openat(&self.0, name, flags, Mode::empty())?;
        match Status::of(&file)?.sort {
            Sort::File => Ok(file.into()),
            _ => Err(io::Error::other("it is not a file")),
        }
    }

    /// Fails if the name is taken.
    pub fn create_file(&self, name: &[u8], permissions: u32) -> io::Result<File> {
        let flags = OFlags::RDWR | OFlags::CREATE | OFlags::EXCL | OFlags::CLOEXEC;
        Ok(fs::openat(&self.0, name, flags, Mode::from_raw_mode(permissions))?.into())
    }

    pub fn set_own_time(&self, modified: Timestamp) -> io::Result<()> {
        Ok(fs::futimens(&self.0, &times(modified))?)
    }
}

impl AsFd for Directory {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

/// Keeps the directory that was last entered, since files come a directory at a time.
pub struct Descent {
    top: Arc<Directory>,
    makes_missing: bool,
    last: Option<(FolderPath, Arc<Directory>)>,
}

impl Descent {
    pub fn new(top: Arc<Directory>, makes_missing: bool) -> Self {
        Self { top, makes_missing, last: None }
    }

    pub fn enter(&mut self, path: &FolderPath) -> io::Result<Arc<Directory>> {
        if let Some((_, directory)) = self.last.as_ref().filter(|(last, _)| last == path) {
            return Ok(directory.clone());
        }
        let directory = Arc::new(self.top.descend(path, self.makes_missing)?);
        self.last = Some((path.clone(), directory.clone()));
        Ok(directory)
    }

    pub fn enter_parent<'a>(
        &mut self,
        path: &'a FolderPath,
    ) -> io::Result<(Arc<Directory>, &'a [u8])> {
        let (parent, name) = path.split().ok_or(io::ErrorKind::IsADirectory)?;
        Ok((self.enter(&parent)?, name))
    }
}

/// A file or link under a temporary name. It takes its own only when it is whole.
pub struct Arrival {
    directory: Arc<Directory>,
    name: Vec<u8>,
    temporary: Option<String>,
    /// Set if it takes the place of another file, which a power cut must not turn into a short one.
    to_sync: Option<File>,
}

impl Arrival {
    pub fn file(
        directory: Arc<Directory>,
        name: &[u8],
        is_executable: bool,
    ) -> io::Result<(Self, File)> {
        let replaced = directory.status(name).ok().filter(|status| status.sort == Sort::File);
        let (temporary, mode) =
            (temporary_name(), Status::permissions_after(replaced.as_ref(), is_executable));
        let (file, temporary) =
            (directory.create_file(temporary.as_bytes(), mode)?, Some(temporary));
        let mut arrival = Self { directory, name: name.into(), temporary, to_sync: None };
        arrival.to_sync = replaced.map(|_| file.try_clone()).transpose()?;
        Ok((arrival, file))
    }

    pub fn symlink(directory: Arc<Directory>, name: &[u8], target: &[u8]) -> io::Result<Self> {
        let temporary = temporary_name();
        fs::symlinkat(target, &directory.0, &temporary)?;
        Ok(Self { directory, name: name.into(), temporary: Some(temporary), to_sync: None })
    }

    pub fn complete(mut self, modified: Timestamp) -> io::Result<()> {
        if let Some(temporary) = &self.temporary {
            let directory = &self.directory.0;
            self.to_sync.iter().try_for_each(File::sync_data)?;
            fs::utimensat(directory, temporary, &times(modified), AtFlags::SYMLINK_NOFOLLOW)?;
            fs::renameat(directory, temporary, directory, &self.name[..])?;
        }
        self.temporary = None;
        Ok(())
    }
}

impl Drop for Arrival {
    fn drop(&mut self) {
        if let Some(temporary) = &self.temporary {
            let _ = fs::unlinkat(&self.directory.0, temporary, AtFlags::empty());
        }
    }
}

fn temporary_name() -> String {
    format!(".ghostor-{}.part", hex::encode(random::<8>()))
}

pub fn times(modified: Timestamp) -> Timestamps {
    Timestamps {
        last_access: Timespec { tv_sec: 0, tv_nsec: fs::UTIME_OMIT },
        last_modification: Timespec {
            tv_sec: modified.seconds,
            tv_nsec: modified.nanoseconds.into(),
        },
    }
}

/// For messages only.
pub fn joined(top: &Path, below: &[u8]) -> PathBuf {
    if below.is_empty() { top.into() } else { top.join(OsStr::from_bytes(below)) }
}

pub fn name_bytes(name: &OsStr) -> &[u8] {
    name.as_bytes()
}
