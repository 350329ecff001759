//! A disk on which a test acts before each call, and which can be a lesser file system.

use std::fs::File;
use std::io;
use std::sync::{Arc, Mutex};

use ghostor_folders::local::Status;
use ghostor_folders::{FolderPath, Timestamp};

use crate::disk::{Disk, Listing, UnixDisk};

/// Gets the call's name and its paths. An error is the call's.
pub type Hook = dyn FnMut(&str, &[&FolderPath]) -> io::Result<()> + Send;

#[derive(Clone, Default)]
pub struct Quirks {
    pub hook: Option<Arc<Mutex<Hook>>>,
    /// It keeps the case of letters, and takes names that differ in no more for one.
    pub folds_case: bool,
    pub cannot_exchange: bool,
}

impl Quirks {
    pub fn hook(hook: impl FnMut(&str, &[&FolderPath]) -> io::Result<()> + Send + 'static) -> Self {
        Self { hook: Some(Arc::new(Mutex::new(hook))), ..Self::default() }
    }

    /// Acts once, before the first such call that names this path.
    pub fn before(
        call: &'static str,
        path: &'static str,
        act: impl FnOnce() + Send + 'static,
    ) -> Self {
        let mut act = Some(act);
        Self::hook(move |now, paths| {
            let is_due = now == call && paths.iter().any(|one| one.as_bytes() == path.as_bytes());
            act.take_if(|_| is_due).into_iter().for_each(|act| act());
            Ok(())
        })
    }
}

pub struct HostileDisk {
    disk: UnixDisk,
    quirks: Quirks,
}

impl HostileDisk {
    pub fn new(disk: UnixDisk, quirks: Quirks) -> Self {
        Self { disk, quirks }
    }

    /// No two calls overlap, so a test may change the directory from its hook.
    fn call<T, const N: usize>(
        &self,
        name: &str,
        paths: [&FolderPath; N],
        call: impl FnOnce(&UnixDisk, [FolderPath; N]) -> io::Result<T>,
    ) -> io::Result<T> {
        let mut hook = self.quirks.hook.as_ref().map(|hook| hook.lock().unwrap());
        hook.iter_mut().try_for_each(|hook| hook(name, &paths))?;
        call(&self.disk, paths.map(|path| self.as_stored(path)))
    }

    fn as_stored(&self, path: &FolderPath) -> FolderPath {
        if !self.quirks.folds_case {
            return path.clone();
        }
        path.steps().fold(FolderPath::TOP, |above, step| {
            let mut names =
                self.disk.list(&above).unwrap_or_default().into_iter().map(|(name, _)| name);
            above
                .join(&names.find(|name| name.eq_ignore_ascii_case(step)).unwrap_or(step.into()))
                .unwrap()
        })
    }
}

impl Disk for HostileDisk {
    fn list(&self, directory: &FolderPath) -> io::Result<Listing> {
        self.call("list", [directory], |disk, [directory]| disk.list(&directory))
    }

    fn status(&self, path: &FolderPath) -> io::Result<Status> {
        self.call("status", [path], |disk, [path]| disk.status(&path))
    }

    fn link_target(&self, path: &FolderPath) -> io::Result<Vec<u8>> {
        self.call("link_target", [path], |disk, [path]| disk.link_target(&path))
    }

    fn open(&self, path: &FolderPath) -> io::Result<File> {
        self.call("open", [path], |disk, [path]| disk.open(&path))
    }

    fn create(&self, path: &FolderPath, permissions: u32) -> io::Result<File> {
        self.call("create", [path], |disk, [path]| disk.create(&path, permissions))
    }

    fn symlink(&self, path: &FolderPath, target: &[u8]) -> io::Result<()> {
        self.call("symlink", [path], |disk, [path]| disk.symlink(&path, target))
    }

    fn make_directory(&self, path: &FolderPath) -> io::Result<()> {
        self.call("make_directory", [path], |disk, [path]| disk.make_directory(&path))
    }

    fn rename(&self, from: &FolderPath, to: &FolderPath) -> io::Result<()> {
        self.call("rename", [from, to], |disk, [from, to]| disk.rename(&from, &to))
    }

    fn exchange(&self, one: &FolderPath, other: &FolderPath) -> io::Result<()> {
        self.call("exchange", [one, other], |disk, [one, other]| {
            match self.quirks.cannot_exchange {
                true => Err(io::ErrorKind::Unsupported.into()),
                false => disk.exchange(&one, &other),
            }
        })
    }

    fn remove_file(&self, path: &FolderPath) -> io::Result<()> {
        self.call("remove_file", [path], |disk, [path]| disk.remove_file(&path))
    }

    fn remove_directory(&self, path: &FolderPath) -> io::Result<()> {
        self.call("remove_directory", [path], |disk, [path]| disk.remove_directory(&path))
    }

    fn flush(&self, paths: &[&FolderPath]) -> io::Result<()> {
        let mut hook = self.quirks.hook.iter().map(|hook| hook.lock().unwrap());
        hook.try_for_each(|mut hook| hook("flush", paths))
    }

    fn free_bytes(&self, directory: &FolderPath) -> Option<u64> {
        self.call("free_bytes", [directory], |disk, [path]| Ok(disk.free_bytes(&path)))
            .unwrap_or(Some(0))
    }

    fn clock(&self) -> io::Result<Timestamp> {
        self.call("clock", [], |disk, []| disk.clock())
    }
}
