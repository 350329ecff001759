//! S3 on the user's own machine, over the Ghostor SDK. `bucket/key` is the object of that name.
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
mod buckets;
mod checked;
mod checksums;
mod conditions;
mod defaults;
mod errors;
mod listing;
mod multipart;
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
use tokio::sync::Semaphore;
use tokio::task::JoinSet;

const MAX_CONNECTIONS: usize = 256;
const BUFFER_BYTES: usize = 128 << 10;
/// Each holds some 13 MB.
const WRITES_AT_ONCE: usize = 8;

/// One user's objects, for whoever has the gateway's credentials.
pub struct Gateway(S3Service);

/// What the operations share.
struct Store {
    user: User,
    /// Holds a file for each bucket, and the parts that wait.
    folder: PathBuf,
    uploads: uploads::Uploads,
    writes: Semaphore,
}

impl Gateway {
    /// It keeps its own state in `s3/` in the user's home.
    pub fn new(user: User, access_key: &str, secret_key: &str) -> io::Result<Self> {
        let folder = user.folder().join("s3");
        std::fs::DirBuilder::new().recursive(true).mode(0o700).create(&folder)?;
        let (uploads, writes) = (Default::default(), Semaphore::new(WRITES_AT_ONCE));
        let store = Arc::new(Store { user, folder, uploads, writes });
        let mut service = S3ServiceBuilder::new(service::Operations(store));
        service.set_auth(SimpleAuth::from_single(access_key, secret_key));
        service.set_access(access::Doorman);
        Ok(Self(service.build()))
    }

    /// Serves plain HTTP until it is dropped.
    pub async fn serve(self, listener: TcpListener) {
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

impl std::fmt::Debug for Gateway {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Gateway").finish_non_exhaustive()
    }
}
