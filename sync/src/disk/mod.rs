//! All that sync does to a directory. It is a trait so that tests can be hostile.

mod unix;

use std::fs::File;
use std::io;

use ghostor_folders::local::Status;
use ghostor_folders::{FolderPath, Timestamp};

pub use unix::{UnixDisk, dress, identity};

pub type Listing = Vec<(Vec<u8>, io::Result<Status>)>;

/// Paths are from the directory's top. No call follows a symbolic link, or leaves the directory.
pub trait Disk: Send + Sync + 'static {
    /// By name.
    fn list(&self, directory: &FolderPath) -> io::Result<Listing>;

    fn status(&self, path: &FolderPath) -> io::Result<Status>;

    fn link_target(&self, path: &FolderPath) -> io::Result<Vec<u8>>;

    fn open(&self, path: &FolderPath) -> io::Result<File>;

    /// This and the next three fail if the new name is taken.
    fn create(&self, path: &FolderPath, permissions: u32) -> io::Result<File>;

    fn symlink(&self, path: &FolderPath, target: &[u8]) -> io::Result<()>;

    fn make_directory(&self, path: &FolderPath) -> io::Result<()>;

    fn rename(&self, from: &FolderPath, to: &FolderPath) -> io::Result<()>;

    /// At once. Fails with [`io::ErrorKind::Unsupported`] on a file system that cannot.
    fn exchange(&self, one: &FolderPath, other: &FolderPath) -> io::Result<()>;

    fn remove_file(&self, path: &FolderPath) -> io::Result<()>;

    fn remove_directory(&self, path: &FolderPath) -> io::Result<()>;

    /// Makes what is at these paths, or their absence, outlast a power cut.
    fn flush(&self, paths: &[&FolderPath]) -> io::Result<()>;

    /// If the file system says.
    fn free_bytes(&self, directory: &FolderPath) -> Option<u64>;

    /// The file system's own time, which may tick seldom and be another machine's.
    fn clock(&self) -> io::Result<Timestamp>;
}

/// Whether a name, or a directory on the way to it, is no longer what it was.
pub fn has_gone(error: &io::Error) -> bool {
    matches!(error.kind(), io::ErrorKind::NotFound | io::ErrorKind::NotADirectory)
}
