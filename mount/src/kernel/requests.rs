//! What each of the kernel's requests comes to.

use std::ffi::OsStr;
use std::io::{self, IoSlice};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::atomic::Ordering::Relaxed;
use std::time::SystemTime;

use fuser::{
    AccessFlags, BsdFileFlags, FileHandle, Filesystem, FopenFlags, INodeNo, InitFlags,
    KernelConfig, LockOwner, OpenAccMode, OpenFlags, Owner, RenameFlags, ReplyAttr, ReplyCreate,
    ReplyData, ReplyDirectory, ReplyDirectoryPlus, ReplyEmpty, ReplyEntry, ReplyOpen, ReplyStatfs,
    ReplyWrite, Request, TimeOrNow, WriteFlags,
};
use ghostor_folders::{Body, Node, Timestamp};
use rustix::fs::OFlags;
use rustix::io::Errno;

use super::{GENERATION, Kernel, file_type};
use crate::entry::{Attributes, Entry, File, Kind};
use crate::error::Error;
use crate::fs::{Changes, Fs, Opening};
use crate::lock;

impl Filesystem for Kernel {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> io::Result<()> {
        let mut wanted = InitFlags::FUSE_ATOMIC_O_TRUNC
            | InitFlags::FUSE_PARALLEL_DIROPS
            | InitFlags::FUSE_DIRECT_IO_ALLOW_MMAP;
        wanted.set(
            InitFlags::FUSE_DO_READDIRPLUS,
            self.fs.volume.defers() || self.fs.volume.options.at.is_some(),
        );
        let _ = config.add_capabilities(wanted & config.capabilities());
        let _ = config.set_max_write(1 << 20);
        Ok(())
    }

    fn lookup(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        self.entry(reply, async |fs| fs.lookup(parent.0, name.as_bytes()).await);
    }

    fn forget(&self, _: &Request, number: INodeNo, lookups: u64) {
        self.fs.forget(number.0, lookups);
    }

    fn getattr(&self, _: &Request, number: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        self.attr(reply, number.0, async |fs| fs.attributes(number.0).await);
    }

    /// Owners, and permissions other than the owner's execute bit, are accepted and not kept.
    fn setattr(
        &self,
        _: &Request,
        number: INodeNo,
        mode: Option<u32>,
        _uid: Option<u32>,
        _gid: Option<u32>,
        size: Option<u64>,
        _atime: Option<TimeOrNow>,
        mtime: Option<TimeOrNow>,
        _ctime: Option<SystemTime>,
        handle: Option<FileHandle>,
        _crtime: Option<SystemTime>,
        _chgtime: Option<SystemTime>,
        _bkuptime: Option<SystemTime>,
        _: Option<BsdFileFlags>,
        _kill_suid_gid: bool,
        reply: ReplyAttr,
    ) {
        let modified = mtime.and_then(|time| match time {
            TimeOrNow::SpecificTime(time) => Some(time.into()),
            TimeOrNow::Now => size.is_none().then(Timestamp::now),
        });
        let changes = Changes {
            is_by_handle: handle.is_some(),
            size,
            modified,
            is_executable: mode.map(is_executable),
        };
        self.attr(reply, number.0, async |fs| fs.set_attributes(number.0, changes).await);
    }

    fn readlink(&self, _: &Request, number: INodeNo, reply: ReplyData) {
        match self.run(async |fs| fs.link_target(number.0).await) {
            Ok(target) => reply.data(&target),
            Err(errno) => reply.error(errno),
        }
    }

    fn mknod(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        _: u32,
        _: u32,
        _: Owner,
        reply: ReplyEntry,
    ) {
        self.entry(reply, async |fs| match rustix::fs::FileType::from_raw_mode(mode).is_file() {
            true => {
                fs.make(parent.0, name.as_bytes(), Entry::File(File::new(is_executable(mode))))
                    .await
            }
            false => Err(Errno::PERM.into()),
        });
    }

    fn mkdir(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        _: u32,
        _: u32,
        _: Owner,
        reply: ReplyEntry,
    ) {
        let modified = Timestamp::now();
        self.entry(reply, async |fs| {
            fs.make(parent.0, name.as_bytes(), Entry::Directory { modified }).await
        });
    }

    fn symlink(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        target: &Path,
        _: Owner,
        reply: ReplyEntry,
    ) {
        let link = Node {
            modified: Timestamp::now(),
            body: Body::Symlink(target.as_os_str().as_bytes().into()),
        };
        self.entry(reply, async |fs| {
            fs.make(parent.0, name.as_bytes(), Entry::Link(link.clone())).await
        });
    }

    fn unlink(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        self.empty(reply, async |fs| fs.remove(parent.0, name.as_bytes(), false).await);
    }

    fn rmdir(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        self.empty(reply, async |fs| fs.remove(parent.0, name.as_bytes(), true).await);
    }

    fn rename(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        new_parent: INodeNo,
        new_name: &OsStr,
        flags: RenameFlags,
        _: Option<Owner>,
        reply: ReplyEmpty,
    ) {
        let (from, to) = ((parent.0, name.as_bytes()), (new_parent.0, new_name.as_bytes()));
        self.empty(reply, async |fs| {
            match flags.difference(RenameFlags::RENAME_NOREPLACE).is_empty() {
                true => fs.rename(from, to, flags.is_empty()).await,
                false => Err(Errno::INVAL.into()),
            }
        });
    }

    fn open(&self, _: &Request, number: INodeNo, flags: OpenFlags, _: bool, reply: ReplyOpen) {
        let opening = opening(flags);
        match self.run(async |fs| fs.open(number.0, opening).await) {
            Ok(opened) => {
                opened.is_news.then(|| self.outdate(number, -1));
                let (handle, flags) = self.new_handle(opening.is_writing);
                reply.opened(handle, flags)
            }
            Err(errno) => reply.error(errno),
        }
    }

    fn create(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        _umask: u32,
        flags: i32,
        _kill_suid_gid: bool,
        _: Owner,
        reply: ReplyCreate,
    ) {
        let (name, flags) = (name.as_bytes(), OpenFlags(flags));
        let create = async |fs: &Fs| match fs.create((parent.0, name), is_executable(mode)).await {
            // Another device has made it since the look-up.
            Err(Error::Refused(Errno::EXIST)) if !has(flags, OFlags::EXCL) => {
                let (number, _) = fs.lookup_as_it_stands(parent.0, name).await?;
                let opened = fs.open(number, opening(flags)).await;
                opened.inspect_err(|_| fs.forget(number, 1))?;
                Ok((number, fs.attributes(number).await?.0))
            }
            created => created,
        };
        match self.run(create) {
            Ok((number, found)) => {
                let (handle, flags) = self.new_handle(true);
                reply.created(
                    &self.fs.validity(),
                    &self.described(number, (found, true)),
                    GENERATION,
                    handle,
                    flags,
                )
            }
            Err(errno) => reply.error(errno),
        }
    }

    fn read(
        &self,
        _: &Request,
        number: INodeNo,
        handle: FileHandle,
        offset: u64,
        size: u32,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        let range = offset..offset.saturating_add(size.into());
        let ahead = lock(&self.files)
            .get_mut(&handle.0)
            .and_then(|(_, so_far)| so_far.after(range.clone()));
        match self.run(async |fs| fs.read(number.0, range.clone(), ahead.clone()).await) {
            Ok(parts) if parts.len() <= 8 => {
                reply.data_vectored(&Vec::from_iter(parts.iter().map(|part| IoSlice::new(part))))
            }
            Ok(parts) => reply.data(&parts.concat()),
            Err(errno) => reply.error(errno),
        }
    }

    fn write(
        &self,
        _: &Request,
        number: INodeNo,
        _: FileHandle,
        offset: u64,
        bytes: &[u8],
        how: WriteFlags,
        flags: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        // The kernel's idea of the end may be out of date.
        let appends = has(flags, OFlags::APPEND) && !how.contains(WriteFlags::FUSE_WRITE_CACHE);
        match self.run(async |fs| fs.write(number.0, (!appends).then_some(offset), bytes).await) {
            Ok(start) => {
                reply.written(bytes.len() as u32);
                (start != offset).then(|| self.outdate(number, 0));
            }
            Err(errno) => reply.error(errno),
        }
    }

    fn flush(
        &self,
        _: &Request,
        number: INodeNo,
        handle: FileHandle,
        _: LockOwner,
        reply: ReplyEmpty,
    ) {
        let is_writing = self.is_writing(handle);
        self.empty(reply, async |fs| if is_writing { fs.flush(number.0).await } else { Ok(()) });
    }

    fn fsync(&self, _: &Request, number: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        self.empty(reply, async |fs| fs.flush(number.0).await);
    }

    fn release(
        &self,
        _: &Request,
        number: INodeNo,
        handle: FileHandle,
        _: OpenFlags,
        _: Option<LockOwner>,
        _: bool,
        reply: ReplyEmpty,
    ) {
        let was_writing =
            lock(&self.files).remove(&handle.0).is_some_and(|(is_writing, _)| is_writing);
        let _ = self.run(async |fs| fs.flush_at_release(number.0, was_writing).await);
        self.empty(reply, async |fs| fs.release(number.0, was_writing).await);
    }

    fn opendir(&self, _: &Request, _: INodeNo, _: OpenFlags, reply: ReplyOpen) {
        reply.opened(FileHandle(self.next_handle.fetch_add(1, Relaxed)), FopenFlags::empty());
    }

    fn readdir(
        &self,
        _: &Request,
        directory: INodeNo,
        handle: FileHandle,
        offset: u64,
        mut reply: ReplyDirectory,
    ) {
        let listing = match self.listing(directory, handle, offset) {
            Ok(listing) => listing,
            Err(errno) => return reply.error(errno),
        };
        for (next, (name, number, kind)) in (1..).zip(listing.iter()).skip(offset as usize) {
            if reply.add(INodeNo(*number), next, file_type(*kind), OsStr::from_bytes(name)) {
                break;
            }
        }
        reply.ok();
    }

    /// Each entry is looked up now, since the kernel keeps it and the listing may be old.
    fn readdirplus(
        &self,
        _: &Request,
        directory: INodeNo,
        handle: FileHandle,
        offset: u64,
        mut reply: ReplyDirectoryPlus,
    ) {
        let listing = match self.listing(directory, handle, offset) {
            Ok(listing) => listing,
            Err(errno) => return reply.error(errno),
        };
        let dot = Attributes { kind: Kind::Directory, size: 0, modified: Timestamp::default() };
        for (next, (name, number, _)) in (1..).zip(listing.iter()).skip(offset as usize) {
            let is_dot = next <= 2;
            let found = match is_dot {
                true => Ok((*number, dot)),
                false => self.run(async |fs| fs.lookup_as_it_stands(directory.0, name).await),
            };
            let (number, found) = match found {
                Ok(found) => found,
                Err(errno) if errno == fuser::Errno::ENOENT => continue,
                Err(errno) => return reply.error(errno),
            };
            let (validity, described) = (self.fs.validity(), self.described(number, (found, true)));
            if reply.add(
                INodeNo(number),
                next,
                OsStr::from_bytes(name),
                &validity,
                &described,
                GENERATION,
            ) {
                self.fs.forget(number, (!is_dot).into());
                break;
            }
        }
        reply.ok();
    }

    fn releasedir(
        &self,
        _: &Request,
        _: INodeNo,
        handle: FileHandle,
        _: OpenFlags,
        reply: ReplyEmpty,
    ) {
        lock(&self.directories).remove(&handle.0);
        reply.ok();
    }

    /// A change of names is durable when its call returns.
    fn fsyncdir(&self, _: &Request, _: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        reply.ok();
    }

    /// A folder grows as it is paid for, so what is free is what the home's disk has.
    fn statfs(&self, _: &Request, _: INodeNo, reply: ReplyStatfs) {
        let (totals, block) = (self.fs.volume.roots.current().top().totals(), 4096);
        let disk =
            rustix::fs::statvfs(&self.slot).ok().filter(|_| self.fs.volume.require_room().is_ok());
        let free =
            disk.map_or(0, |disk| disk.f_bavail.saturating_mul(disk.f_frsize) / u64::from(block));
        let (blocks, names) =
            (totals.size.bytes.div_ceil(block.into()) + free, u64::from(u32::MAX));
        reply.statfs(blocks, free, free, totals.entries + names, names, block, 255, block);
    }

    fn access(&self, _: &Request, number: INodeNo, mask: AccessFlags, reply: ReplyEmpty) {
        self.empty(reply, async |fs| {
            let is_plain = async || {
                Ok::<_, Error>(
                    fs.attributes(number.0).await?.0.kind == Kind::File { is_executable: false },
                )
            };
            if mask.contains(AccessFlags::X_OK) && is_plain().await? {
                return Err(Errno::ACCESS.into());
            }
            if mask.contains(AccessFlags::W_OK) { fs.volume.require_writable() } else { Ok(()) }
        });
    }
}

fn opening(flags: OpenFlags) -> Opening {
    let truncates = has(flags, OFlags::TRUNC);
    Opening { is_writing: truncates || flags.acc_mode() != OpenAccMode::O_RDONLY, truncates }
}

fn has(flags: OpenFlags, flag: OFlags) -> bool {
    OFlags::from_bits_retain(flags.0 as u32).contains(flag)
}

fn is_executable(mode: u32) -> bool {
    mode & 0o100 != 0
}
