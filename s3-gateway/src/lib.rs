//! S3 on the user's own machine, over the Ghostor SDK. `bucket/key` is the object of that name,
//! or with [`Gateway::of_folders`], the file `key` in the folder `bucket`.
//!
//! ```no_run
//! # async fn example(alice: ghostor_sdk::User) -> std::io::Result<()> {
//! let listener = tokio::net::TcpListener::bind("127.0.0.1:7402").await?;
//! let gateway = ghostor_s3::Gateway::new(alice, "access key", "secret key")?;
//! gateway.serve(listener).await;
//! # Ok(()) }
//! ```
#![warn(missing_docs)]

mod access;
mod answer;
mod attributes;
mod backend;
mod checked;
mod checksums;
mod conditions;
mod defaults;
mod errors;
mod listing;
mod multipart;
mod page;
mod query;
mod reading;
mod service;
mod spool;
mod uploads;
mod writing;

use std::io;
use std::os::unix::fs::DirBuilderExt;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use ghostor_sdk::User;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::{TokioIo, TokioTimer};
use s3s::auth::SimpleAuth;
use s3s::service::{S3Service, S3ServiceBuilder};
use tokio::net::TcpListener;
use tokio::task::JoinSet;

use backend::{Backend, Folders, Objects};

const MAX_CONNECTIONS: usize = 256;
const BUFFER_BYTES: usize = 128 << 10;

/// One user's objects, for whoever has the gateway's credentials.
pub struct Gateway(S3Service, Arc<Store>);

/// What the operations share.
struct Store {
    backend: Box<dyn Backend>,
    /// Holds the parts that wait.
    folder: PathBuf,
    uploads: uploads::Uploads,
}

impl Gateway {
    /// It keeps its own state in `s3/` in the user's home.
    pub fn new(user: User, access_key: &str, secret_key: &str) -> io::Result<Self> {
        let folder = own_folder(&user)?;
        Ok(Self::over(Box::new(Objects::new(user, folder.clone())), folder, access_key, secret_key))
    }

    /// One whose buckets are the user's folders. Its calls on one folder share a circuit. It syncs
    /// the user's catalog now, and whenever buckets are listed, made or deleted.
    pub async fn of_folders(user: User, access_key: &str, secret_key: &str) -> io::Result<Self> {
        let folder = own_folder(&user)?;
        Ok(Self::over(Box::new(Folders::new(user).await), folder, access_key, secret_key))
    }

    fn over(
        backend: Box<dyn Backend>,
        folder: PathBuf,
        access_key: &str,
        secret_key: &str,
    ) -> Self {
        let store = Arc::new(Store { backend, folder, uploads: Default::default() });
        let mut service = S3ServiceBuilder::new(service::Operations(store.clone()));
        service.set_auth(SimpleAuth::from_single(access_key, secret_key));
        service.set_access(access::Doorman);
        Self(service.build(), store)
    }

    /// Serves plain HTTP until it is dropped.
    pub async fn serve(self, listener: TcpListener) {
        tokio::select! {
            () = self.accept(listener) => {}
            never = self.1.backend.keep_up() => match never {},
        }
    }

    async fn accept(&self, listener: TcpListener) {
        let mut connections = JoinSet::new();
        loop {
            while connections.try_join_next().is_some() {}
            if connections.len() >= MAX_CONNECTIONS {
                connections.join_next().await;
            }
            let Ok((stream, _)) = listener.accept().await else {
                tokio::time::sleep(Duration::from_millis(50)).await;
                continue;
            };
            let _ = stream.set_nodelay(true);
            let mut http = http1::Builder::new();
            http.timer(TokioTimer::new()).max_buf_size(BUFFER_BYTES);
            let service = self.0.clone();
            let answer = service_fn(move |request| answer::answer(service.clone(), request));
            connections.spawn(http.serve_connection(TokioIo::new(stream), answer));
        }
    }
}

fn own_folder(user: &User) -> io::Result<PathBuf> {
    let folder = user.folder().join("s3");
    std::fs::DirBuilder::new().recursive(true).mode(0o700).create(&folder).map(|()| folder)
}

impl std::fmt::Debug for Gateway {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Gateway").finish_non_exhaustive()
    }
}
