//! The listening side: an accept loop that stops cleanly.

mod crowd;
mod framing;
mod metrics;

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use axum::Router;
use futures_util::stream::{self, BoxStream, StreamExt};
use ghostor_proto::Endpoint;
use ghostor_proto::crypto::SigningKey;
use hyper::server::conn::http1;
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::TcpListener;
use tokio::sync::watch;
use tokio::task::JoinHandle;
use tokio::time::timeout;
use tokio_io_timeout::TimeoutWriter;
use tokio_rustls::TlsAcceptor;

pub use framing::{answer, decode, reject};
pub use metrics::MetricsPage;

use crate::{Duplex, tls};
use crowd::Crowd;

const BUFFER_BYTES: usize = 32 << 10;
/// Enough for an `open`, which so takes one system call to read.
const FIRST_READ_BYTES: usize = 512;
/// How long a connection may sit between requests, or take no byte of an answer.
/// A client that needs longer connects again.
const IDLE_TIMEOUT: Duration = Duration::from_secs(60);
/// How long requests under way may take to finish when the service stops.
const STOP_TIMEOUT: Duration = Duration::from_secs(5);
/// The first byte of a TLS connection, and of no HTTP request.
const TLS_HANDSHAKE: u8 = 0x16;
const TLS_REQUIRED: &[u8] = b"HTTP/1.1 426 Upgrade Required\r\nupgrade: TLS/1.3\r\n\
    connection: upgrade, close\r\ncontent-length: 0\r\n\r\n";

/// Connections that come by way of Tor, and so are encrypted already.
pub type Visitors = BoxStream<'static, Box<dyn Duplex>>;

/// Who is let in, and how.
pub struct Door {
    /// With a key, TLS is on offer. Without one, anyone may speak plain HTTP.
    pub key: Option<SigningKey>,
    /// Lets other machines do without TLS, as loopback always may.
    pub allow_plaintext: bool,
    pub visitors: Visitors,
    pub max_connections: usize,
    /// Kept at the number of open connections.
    pub gauge: Arc<AtomicUsize>,
}

impl Default for Door {
    fn default() -> Self {
        let (visitors, gauge) = (stream::empty().boxed(), Arc::default());
        Self { key: None, allow_plaintext: false, visitors, max_connections: 256, gauge }
    }
}

pub async fn bind(listen: &Endpoint) -> io::Result<TcpListener> {
    let bound = match listen.loopback() {
        Some(socket) => TcpListener::bind(socket).await,
        None => TcpListener::bind((listen.host(), listen.port())).await,
    };
    bound.map_err(|error| {
        io::Error::new(error.kind(), format!("cannot listen on {listen}: {error}"))
    })
}

/// A running HTTP service. Dropping it stops it too, without waiting.
pub struct Service {
    local: SocketAddr,
    stop: watch::Sender<()>,
    task: JoinHandle<()>,
}

impl Service {
    pub fn start(listener: TcpListener, router: Router) -> io::Result<Self> {
        Self::behind(Door::default(), listener, router)
    }

    pub fn behind(door: Door, listener: TcpListener, router: Router) -> io::Result<Self> {
        let tls = door.key.as_ref().map(tls::acceptor).transpose().map_err(io::Error::other)?;
        let (stop, stopped) = watch::channel(());
        let local = listener.local_addr()?;
        Ok(Self { local, stop, task: tokio::spawn(accept(door, tls, listener, router, stopped)) })
    }

    /// Where this machine reaches the service.
    pub fn endpoint(&self) -> Endpoint {
        let mut local = self.local;
        if local.ip().is_unspecified() {
            local.set_ip(match local {
                SocketAddr::V4(_) => std::net::Ipv4Addr::LOCALHOST.into(),
                SocketAddr::V6(_) => std::net::Ipv6Addr::LOCALHOST.into(),
            });
        }
        local.into()
    }

    /// Returns once every connection has ended.
    pub async fn stop(self) {
        drop(self.stop);
        let _ = self.task.await;
    }
}

async fn accept(
    door: Door,
    tls: Option<TlsAcceptor>,
    listener: TcpListener,
    router: Router,
    mut stopped: watch::Receiver<()>,
) {
    let (mut crowd, mut visitors) = (Crowd::new(door.max_connections), door.visitors.fuse());
    loop {
        door.gauge.store(crowd.len(), Ordering::Relaxed);
        let (stream, is_private): (Box<dyn Duplex>, bool) = tokio::select! {
            _ = stopped.changed() => break,
            Some(()) = crowd.departure() => continue,
            Some(visitor) = visitors.next() => (visitor, true),
            accepted = listener.accept() => match accepted {
                Ok((stream, peer)) => {
                    let _ = stream.set_nodelay(true);
                    (Box::new(stream), peer.ip().to_canonical().is_loopback())
                }
                Err(_) => {
                    // Usually out of file descriptors, which is another way of being full.
                    crowd.drop_quietest();
                    tokio::time::sleep(Duration::from_millis(5)).await;
                    continue;
                }
            },
        };
        let (tls, router, mut stopped) = (tls.clone(), router.clone(), stopped.clone());
        let may_be_plain = is_private || door.allow_plaintext;
        crowd.admit(stream, |stream| async move {
            let greeted = tokio::select! {
                greeted = timeout(tls::HANDSHAKE_TIMEOUT, greet(stream, tls, may_be_plain)) => greeted,
                _ = stopped.changed() => return,
            };
            if let Ok(Ok(stream)) = greeted {
                serve_connection(stream, router, async move { drop(stopped.changed().await) }).await;
            }
        });
    }
    drop(listener);
    let _ = timeout(STOP_TIMEOUT, async { while crowd.departure().await.is_some() {} }).await;
    crowd.disperse().await;
}

/// One port takes both, since a forwarder on this machine brings TLS from loopback.
async fn greet(
    stream: Box<dyn Duplex>,
    tls: Option<TlsAcceptor>,
    may_be_plain: bool,
) -> io::Result<Box<dyn Duplex>> {
    let Some(tls) = tls else { return Ok(stream) };
    let mut stream = BufReader::with_capacity(FIRST_READ_BYTES, stream);
    let first = *stream.fill_buf().await?.first().ok_or(io::ErrorKind::UnexpectedEof)?;
    if first == TLS_HANDSHAKE {
        return Ok(Box::new(tls.accept(stream).await?));
    }
    if may_be_plain {
        return Ok(Box::new(stream));
    }
    stream.write_all(TLS_REQUIRED).await?;
    stream.shutdown().await?;
    // Closing with the request unread would reset the connection, and lose the answer.
    tokio::io::copy(&mut stream.take(BUFFER_BYTES as u64), &mut tokio::io::sink()).await?;
    Err(io::ErrorKind::PermissionDenied.into())
}

/// Serves one connection until the peer closes it, or `stop` ends and its request is answered.
pub async fn serve_connection(
    stream: impl Duplex + 'static,
    router: Router,
    stop: impl Future<Output = ()>,
) {
    let mut stream = TimeoutWriter::new(stream);
    stream.set_timeout(Some(IDLE_TIMEOUT));
    let connection = http1::Builder::new()
        // Never copy a body to the buffer, where no budget would count it.
        .writev(true)
        .max_buf_size(BUFFER_BYTES)
        .timer(TokioTimer::new())
        .header_read_timeout(IDLE_TIMEOUT)
        .auto_date_header(false)
        .serve_connection(TokioIo::new(Box::pin(stream)), TowerToHyperService::new(router));
    let mut connection = std::pin::pin!(connection);
    tokio::select! {
        _ = connection.as_mut() => {}
        () = stop => {
            connection.as_mut().graceful_shutdown();
            let _ = connection.await;
        }
    }
}
