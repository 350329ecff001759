//! The operator's line to a running server: a Unix socket in a folder that only its user can enter.

use std::fs::{File, Permissions};
use std::io;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use ghostor_io::{files, socket};
use tokio::net::{UnixListener, UnixStream};

const FOLDER: &str = "run";
const SOCKET: &str = "admin.sock";

pub async fn connect(data: &Path) -> io::Result<UnixStream> {
    let (_folder, path) = short_path(&data.join(FOLDER))?;
    UnixStream::connect(path).await
}

pub struct Socket {
    listener: UnixListener,
    path: PathBuf,
}

impl Socket {
    /// The caller holds the data folder's lock, so a socket that is there already is a dead one.
    pub fn bind(data: &Path) -> io::Result<Self> {
        let folder = data.join(FOLDER);
        let path = folder.join(SOCKET);
        files::create_dir(&folder)?;
        // A copy of the folder may have lost the mode, and the socket hands out the keys.
        std::fs::set_permissions(&folder, Permissions::from_mode(0o700))
            .map_err(files::at(&folder))?;
        files::remove(&path)?;
        let (_folder, short) = short_path(&folder)?;
        Ok(Self { listener: UnixListener::bind(short).map_err(files::at(&path))?, path })
    }

    pub async fn accept(&self) -> UnixStream {
        loop {
            match self.listener.accept().await {
                Ok((stream, _)) => return stream,
                Err(_) => tokio::time::sleep(Duration::from_millis(200)).await,
            }
        }
    }
}

impl Drop for Socket {
    fn drop(&mut self) {
        let _ = files::remove(&self.path);
    }
}

/// The path holds for as long as the file is kept.
fn short_path(folder: &Path) -> io::Result<(File, PathBuf)> {
    let handle = File::open(folder)?;
    let path = socket::short_path(&handle, &folder.join(SOCKET));
    Ok((handle, path))
}
