//! The operator's line to a running server: a Unix socket in a folder that only its user can enter.

use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use ghostor_io::files;
use ghostor_proto::Epoch;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{UnixListener, UnixStream};
use tokio::task::JoinSet;

use crate::Error;
use crate::node::Node;

const FOLDER: &str = "run";
const SOCKET: &str = "admin.sock";
const CLOSE_EPOCH: &str = "close-epoch";
const MAX_MESSAGE_BYTES: u64 = 4096;

/// Makes the server that runs in `data` checkpoint now. Returns once the ledger has the epoch.
pub async fn close_epoch(data: &Path) -> Result<Epoch, Error> {
    let connect = async {
        let (_folder, path) = short_path(&data.join(FOLDER))?;
        UnixStream::connect(path).await
    };
    let mut stream = connect.await.map_err(|error| {
        Error::setup(format!("no server is running in {} ({error})", data.display()))
    })?;
    send(&mut stream, CLOSE_EPOCH).await?;
    match receive(&mut stream).await? {
        reply if reply.is_empty() => Err(Error::setup("the server stopped before it answered")),
        reply => reply.parse().map(Epoch).map_err(|_| Error::setup(reply)),
    }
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
        files::remove(&path)?;
        let (_folder, short) = short_path(&folder)?;
        Ok(Self { listener: UnixListener::bind(short).map_err(files::at(&path))?, path })
    }

    pub async fn serve(self, node: Arc<Node>) {
        let mut calls = JoinSet::new();
        loop {
            while calls.try_join_next().is_some() {}
            match self.listener.accept().await {
                Ok((stream, _)) => drop(calls.spawn(answer(stream, node.clone()))),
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

async fn answer(mut stream: UnixStream, node: Arc<Node>) -> io::Result<()> {
    let reply = match receive(&mut stream).await?.as_str() {
        CLOSE_EPOCH => node.close_epoch().await.map_or_else(|e| e.to_string(), |e| e.to_string()),
        _ => "this server does not know that command".into(),
    };
    send(&mut stream, &reply).await
}

async fn send(stream: &mut UnixStream, message: &str) -> io::Result<()> {
    stream.write_all(message.as_bytes()).await?;
    stream.shutdown().await
}

async fn receive(stream: &mut UnixStream) -> io::Result<String> {
    let mut message = String::new();
    stream.take(MAX_MESSAGE_BYTES).read_to_string(&mut message).await?;
    Ok(message)
}

/// A socket's path may have only about 100 bytes, so on Linux a deep one is reached through the
/// open folder. The path holds for as long as the file is kept.
fn short_path(folder: &Path) -> io::Result<(File, PathBuf)> {
    let (handle, path) = (File::open(folder)?, folder.join(SOCKET));
    let through_handle = format!("/proc/self/fd/{}/{SOCKET}", handle.as_raw_fd());
    let is_too_long = cfg!(target_os = "linux") && path.as_os_str().len() > 100;
    Ok((handle, if is_too_long { through_handle.into() } else { path }))
}
