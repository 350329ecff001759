//! FUSE, and all else that is particular to Linux. Each request runs on the thread that read it.

mod mounting;
mod requests;

use std::collections::HashMap;
use std::path::PathBuf;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex, OnceLock};
use std::time::UNIX_EPOCH;

use fuser::{
    FileAttr, FileHandle, FileType, FopenFlags, Generation, INodeNo, Notifier, ReplyAttr,
    ReplyEmpty, ReplyEntry,
};
use tokio::runtime::Handle;

use crate::entry::{Attributes, Kind};
use crate::error::Result;
use crate::fs::{Fs, Number};
use crate::lock;
use crate::remote::ReadAhead;
pub use mounting::{Attachment, make_ready};

const BLOCK_BYTES: u32 = 128 << 10;
const GENERATION: Generation = Generation(0);

type Listing = Arc<Vec<(Vec<u8>, Number, Kind)>>;

struct Kernel {
    fs: Arc<Fs>,
    runtime: Handle,
    /// Where writes go first.
    slot: PathBuf,
    notifier: Arc<OnceLock<Notifier>>,
    owner: (u32, u32),
    next_handle: AtomicU64,
    /// Whether each may write, and how it has been read.
    files: Mutex<HashMap<u64, (bool, ReadAhead)>>,
    directories: Mutex<HashMap<u64, Listing>>,
}

impl Kernel {
    fn new(fs: Arc<Fs>, slot: PathBuf, notifier: Arc<OnceLock<Notifier>>) -> Self {
        let owner = (rustix::process::geteuid().as_raw(), rustix::process::getegid().as_raw());
        let (next_handle, files, directories) = Default::default();
        Self {
            fs,
            runtime: Handle::current(),
            slot,
            notifier,
            owner,
            next_handle,
            files,
            directories,
        }
    }

    fn run<T>(&self, call: impl AsyncFn(&Fs) -> Result<T>) -> Result<T, fuser::Errno> {
        let answer = self.runtime.block_on(self.fs.answer(async || call(&self.fs).await));
        answer.map_err(|errno| fuser::Errno::from_i32(errno.raw_os_error()))
    }

    fn described(&self, number: Number, (attributes, has_name): (Attributes, bool)) -> FileAttr {
        let Attributes { kind, size, modified } = attributes;
        // Another writer chooses the time.
        let time = modified.time().filter(|_| modified.seconds > i64::MIN).unwrap_or(UNIX_EPOCH);
        FileAttr {
            ino: INodeNo(number),
            size,
            blocks: size.div_ceil(512),
            atime: time,
            mtime: time,
            ctime: time,
            crtime: time,
            kind: file_type(kind),
            perm: match kind {
                Kind::File { is_executable: false } => 0o644,
                Kind::Link => 0o777,
                _ => 0o755,
            },
            nlink: has_name.into(),
            uid: self.owner.0,
            gid: self.owner.1,
            rdev: 0,
            blksize: BLOCK_BYTES,
            flags: 0,
        }
    }

    fn entry(&self, reply: ReplyEntry, call: impl AsyncFn(&Fs) -> Result<(Number, Attributes)>) {
        match self.run(call) {
            Ok((number, found)) => {
                reply.entry(&self.fs.validity(), &self.described(number, (found, true)), GENERATION)
            }
            Err(errno) => reply.error(errno),
        }
    }

    fn attr(
        &self,
        reply: ReplyAttr,
        number: Number,
        call: impl AsyncFn(&Fs) -> Result<(Attributes, bool)>,
    ) {
        match self.run(call) {
            Ok(found) => reply.attr(&self.fs.validity(), &self.described(number, found)),
            Err(errno) => reply.error(errno),
        }
    }

    fn empty(&self, reply: ReplyEmpty, call: impl AsyncFn(&Fs) -> Result<()>) {
        match self.run(call) {
            Ok(()) => reply.ok(),
            Err(errno) => reply.error(errno),
        }
    }

    fn new_handle(&self, is_writing: bool) -> (FileHandle, FopenFlags) {
        let handle = self.next_handle.fetch_add(1, Relaxed);
        lock(&self.files).insert(handle, (is_writing, ReadAhead::default()));
        let mut flags = FopenFlags::empty();
        // Otherwise the kernel would answer reads from its own pages.
        flags.set(FopenFlags::FOPEN_DIRECT_IO, !self.fs.volume.options.is_close_to_open);
        flags.set(FopenFlags::FOPEN_NOFLUSH, !is_writing);
        (FileHandle(handle), flags)
    }

    fn is_writing(&self, handle: FileHandle) -> bool {
        lock(&self.files).get(&handle.0).is_some_and(|(is_writing, _)| *is_writing)
    }

    /// It is made anew whenever it is read from its start.
    fn listing(
        &self,
        directory: INodeNo,
        handle: FileHandle,
        offset: u64,
    ) -> Result<Listing, fuser::Errno> {
        if let Some(listing) = lock(&self.directories).get(&handle.0).filter(|_| offset > 0) {
            return Ok(listing.clone());
        }
        let listing = Arc::new(self.run(async |fs| fs.list(directory.0).await)?);
        lock(&self.directories).insert(handle.0, listing.clone());
        Ok(listing)
    }

    /// Its pages too, if `offset` is not negative. That waits for writes to them.
    fn outdate(&self, number: INodeNo, offset: i64) {
        let Some(notifier) = self.notifier.get().cloned() else { return };
        let outdate = move || drop(notifier.inval_inode(number, offset, 0));
        if offset < 0 { outdate() } else { drop(self.runtime.spawn_blocking(outdate)) }
    }
}

fn file_type(kind: Kind) -> FileType {
    match kind {
        Kind::File { .. } => FileType::RegularFile,
        Kind::Directory => FileType::Directory,
        Kind::Link => FileType::Symlink,
    }
}
