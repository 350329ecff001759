//! Attaching the file system to a directory, and taking it off again.

use std::io;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::sync::{Arc, OnceLock};

use fuser::{Config, MountOption, Session};
use ghostor_folders::Task;
use ghostor_io::files;
use rustix::io::Errno;
use tokio::sync::watch;

use super::Kernel;
use crate::fs::Fs;

/// Each waits for the server by itself.
const THREADS: usize = 16;

pub struct Attachment {
    directory: PathBuf,
    /// Closes once the kernel has let go.
    ended: watch::Receiver<()>,
}

/// Makes the directory if need be, and clears away a mount that was killed.
pub fn make_ready(directory: &Path) -> io::Result<PathBuf> {
    if rustix::fs::statvfs(directory).err() == Some(Errno::NOTCONN) {
        detach(&std::path::absolute(directory)?);
    }
    std::fs::create_dir_all(directory)
        .and_then(|()| directory.canonicalize())
        .map_err(files::at(directory))
}

impl Attachment {
    pub async fn new(fs: Arc<Fs>, slot: PathBuf, directory: PathBuf) -> io::Result<Self> {
        let (mut config, notifier) = (Config::default(), Arc::new(OnceLock::new()));
        config.n_threads = Some(THREADS);
        let name = || String::from("ghostor");
        config.mount_options =
            vec![MountOption::FSName(name()), MountOption::Subtype(name()), MountOption::NoAtime];
        config.mount_options.extend([MountOption::NoSuid, MountOption::NoDev]);
        config
            .mount_options
            .extend(fs.volume.require_writable().is_err().then_some(MountOption::RO));
        let (kernel, place) = (Kernel::new(fs, slot, notifier.clone()), directory.clone());
        let session =
            Task::blocking(move || Session::new(kernel, place, &config)).await.map_err(explain)?;
        notifier.get_or_init(|| session.notifier());
        let (running, ended) = watch::channel(());
        std::thread::Builder::new().spawn(move || {
            session.run().unwrap_or_else(|error| tracing::warn!("the mount has ended: {error}"));
            drop(running);
        })?;
        Ok(Self { directory, ended })
    }

    pub fn ended(&self) -> impl Future<Output = ()> + use<> {
        let mut ended = self.ended.clone();
        async move { _ = ended.changed().await }
    }
}

impl Drop for Attachment {
    fn drop(&mut self) {
        if self.ended.has_changed().is_ok() {
            detach(&self.directory);
        }
    }
}

/// Even while programs are in it. Only root can do without the helper.
fn detach(directory: &Path) {
    let ways = [("fusermount3", "-uz"), ("fusermount", "-uz"), ("umount", "-l")];
    let works = |(program, flags): (&str, &str)| {
        let status = Command::new(program).arg(flags).arg(directory).stderr(Stdio::null()).status();
        status.is_ok_and(|status| status.success())
    };
    if !ways.into_iter().any(works) {
        tracing::warn!("cannot unmount {}; try `fusermount3 -u`", directory.display());
    }
}

fn explain(error: io::Error) -> io::Error {
    let advice = match error.kind() {
        io::ErrorKind::NotFound => {
            ". Install the package `fuse3`, and load the module with `modprobe fuse`"
        }
        _ => "",
    };
    io::Error::new(error.kind(), format!("cannot mount: {}{advice}", error.to_string().trim()))
}
