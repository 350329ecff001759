//! A Unix socket between the processes of one account, in `run/` under one of its folders.
//!
//! Both ends check the folder's mode and who the other is, since either may have been planted.

use std::fs::{File, Permissions};
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::time::Duration;

use tokio::net::{UnixListener, UnixStream};

use crate::files;

const FOLDER: &str = "run";
const LONGEST_PATH: usize = 100;

/// `None` if nothing listens.
pub async fn connect(folder: &Path, name: &str) -> io::Result<Option<UnixStream>> {
    let connect = async {
        let run = Run::open(folder, own_uid())?;
        if run.handle.metadata()?.mode() & 0o077 != 0 && run.socket(name).exists() {
            return Err(refusal("others may enter its folder"));
        }
        require_peer(UnixStream::connect(run.short_path(name)).await?, own_uid())
    };
    let is_absent =
        |kind| matches!(kind, io::ErrorKind::NotFound | io::ErrorKind::ConnectionRefused);
    match connect.await {
        Ok(stream) => Ok(Some(stream)),
        Err(error) if is_absent(error.kind()) => Ok(None),
        Err(error) => Err(error),
    }
}

pub struct Socket {
    listener: UnixListener,
    path: PathBuf,
    owner: u32,
    /// The device and inode of its file.
    identity: (u64, u64),
    _lock: File,
}

impl Socket {
    /// `None` if another process has it. One that a dead process has left is replaced.
    pub fn bind(folder: &Path, name: &str) -> io::Result<Option<Self>> {
        let place = folder.join(FOLDER);
        files::create_dir(&place)?;
        let run = Run::open(folder, own_uid()).map_err(files::at(&place))?;
        // A copy of the folder may have lost the mode.
        run.handle.set_permissions(Permissions::from_mode(0o700)).map_err(files::at(&place))?;
        let path = run.socket(name);
        let Some(_lock) = files::try_lock(&path.with_extension("lock"))? else { return Ok(None) };
        files::remove(&path)?;
        let listener = UnixListener::bind(run.short_path(name)).map_err(files::at(&path))?;
        std::fs::set_permissions(&path, Permissions::from_mode(0o600)).map_err(files::at(&path))?;
        let identity = identity(&path).map_err(files::at(&path))?;
        Ok(Some(Self { listener, path, owner: own_uid(), identity, _lock }))
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    /// False once its file has been removed or replaced, so that nobody can find it.
    pub fn is_in_place(&self) -> bool {
        identity(&self.path).is_ok_and(|found| found == self.identity)
    }

    /// The next connection from this account. Those of others are closed.
    pub async fn accept(&self) -> UnixStream {
        loop {
            match self.listener.accept().await.map(|(stream, _)| require_peer(stream, self.owner)) {
                Ok(Ok(stream)) => return stream,
                Ok(Err(_)) => {}
                Err(_) => tokio::time::sleep(Duration::from_millis(200)).await,
            }
        }
    }
}

impl Drop for Socket {
    fn drop(&mut self) {
        if self.is_in_place() {
            let _ = files::remove(&self.path);
        }
    }
}

struct Run {
    path: PathBuf,
    handle: File,
}

impl Run {
    fn open(folder: &Path, owner: u32) -> io::Result<Self> {
        use rustix::fs::{Mode, OFlags, open};
        let path = folder.join(FOLDER);
        let handle = File::from(open(&path, OFlags::DIRECTORY | OFlags::CLOEXEC, Mode::empty())?);
        match handle.metadata()?.uid() == owner {
            true => Ok(Self { path, handle }),
            false => Err(refusal("its folder belongs to another account")),
        }
    }

    fn socket(&self, name: &str) -> PathBuf {
        self.path.join(format!("{name}.sock"))
    }

    fn short_path(&self, name: &str) -> PathBuf {
        short_path(&self.handle, &self.socket(name))
    }
}

/// A socket's path may have only about 100 bytes, so on Linux a deep one is reached through its open
/// `folder`. The result holds for as long as that stays open.
pub fn short_path(folder: &File, socket: &Path) -> PathBuf {
    let is_too_long = cfg!(target_os = "linux") && socket.as_os_str().len() > LONGEST_PATH;
    match socket.file_name().filter(|_| is_too_long) {
        Some(name) => Path::new("/proc/self/fd").join(folder.as_raw_fd().to_string()).join(name),
        None => socket.into(),
    }
}

fn require_peer(stream: UnixStream, owner: u32) -> io::Result<UnixStream> {
    match stream.peer_cred()?.uid() == owner {
        true => Ok(stream),
        false => Err(refusal("it is run by another account")),
    }
}

fn identity(path: &Path) -> io::Result<(u64, u64)> {
    path.symlink_metadata().map(|file| (file.dev(), file.ino()))
}

fn own_uid() -> u32 {
    rustix::process::geteuid().as_raw()
}

fn refusal(why: &str) -> io::Error {
    io::Error::new(io::ErrorKind::PermissionDenied, why)
}

#[cfg(test)]
mod tests {
    use tokio::io::AsyncReadExt;

    use super::*;

    #[tokio::test]
    async fn another_account_is_neither_served_nor_trusted() {
        let (folder, other) = (tempfile::tempdir().unwrap(), own_uid() + 1);
        let mut socket = Socket::bind(folder.path(), "test").unwrap().unwrap();
        socket.owner = other;
        let mut stream = connect(folder.path(), "test").await.unwrap().unwrap();
        tokio::select! {
            _ = socket.accept() => panic!("it was let in"),
            read = stream.read_u8() => assert!(read.is_err()),
        }
        assert!(require_peer(stream, other).is_err() && Run::open(folder.path(), other).is_err());
    }

    #[tokio::test]
    async fn a_folder_that_others_may_enter_is_not_trusted_until_it_is_closed() {
        let folder = tempfile::tempdir().unwrap();
        let socket = Socket::bind(folder.path(), "test").unwrap().unwrap();
        std::fs::set_permissions(folder.path().join(FOLDER), Permissions::from_mode(0o755))
            .unwrap();
        assert!(connect(folder.path(), "test").await.is_err());
        drop(socket);
        assert!(connect(folder.path(), "test").await.unwrap().is_none());
        let _socket = Socket::bind(folder.path(), "test").unwrap().unwrap();
        assert!(connect(folder.path(), "test").await.unwrap().is_some());
    }
}
