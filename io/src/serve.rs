//! The listening side: an accept loop that stops cleanly, and the framing of answers.

use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use axum::Router;
use axum::body::Body;
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use ghostor_proto::wire::{MAX_FRAME_BYTES, frame};
use ghostor_proto::{Endpoint, Format, Rejection};
use hyper::server::conn::http1;
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use tokio::net::TcpListener;
use tokio::sync::watch;
use tokio::task::{JoinHandle, JoinSet};
use tokio_io_timeout::TimeoutWriter;

use crate::{Duplex, ReadError};

const BUFFER_BYTES: usize = 128 << 10;
/// How long a connection may sit between requests, or take no byte of an answer.
/// A client that needs longer connects again.
const IDLE_TIMEOUT: Duration = Duration::from_secs(60);
/// Further ones wait in the listener's queue.
const MAX_CONNECTIONS: usize = 4096;
/// How long requests under way may take to finish when the service stops.
const STOP_TIMEOUT: Duration = Duration::from_secs(5);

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
        let (stop, stopped) = watch::channel(());
        let local = listener.local_addr()?;
        Ok(Self { local, stop, task: tokio::spawn(accept(listener, router, stopped)) })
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

async fn accept(listener: TcpListener, router: Router, mut stopped: watch::Receiver<()>) {
    let mut connections = JoinSet::new();
    loop {
        tokio::select! {
            _ = stopped.changed() => break,
            Some(_) = connections.join_next() => {}
            accepted = listener.accept(), if connections.len() < MAX_CONNECTIONS => match accepted {
                Ok((stream, _)) => {
                    let _ = stream.set_nodelay(true);
                    let mut stopped = stopped.clone();
                    let stop = async move { drop(stopped.changed().await) };
                    connections.spawn(serve_connection(stream, router.clone(), stop));
                }
                Err(error) => {
                    // Usually out of file descriptors, which spinning would not cure.
                    tracing::warn!("cannot accept a connection: {error}");
                    tokio::time::sleep(Duration::from_millis(200)).await;
                }
            },
        }
    }
    drop(listener);
    let finished = async { while connections.join_next().await.is_some() {} };
    let _ = tokio::time::timeout(STOP_TIMEOUT, finished).await;
    connections.shutdown().await;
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

pub fn decode<T: Format>(bytes: &[u8]) -> Result<T, Rejection> {
    T::decode(bytes).map_err(|error| Rejection::Malformed(error.to_string()))
}

impl From<ReadError> for Rejection {
    fn from(error: ReadError) -> Self {
        match error {
            ReadError::TooLarge => Self::TooLarge { limit: MAX_FRAME_BYTES as u64 },
            other => Self::Malformed(other.to_string()),
        }
    }
}

pub fn answer(reply: &impl Format) -> Response {
    Body::from(frame(reply)).into_response()
}

/// Clients read the frame. The status is for proxies and people.
pub fn reject(rejection: Rejection) -> Response {
    use Rejection::*;
    let status = match rejection {
        TooLarge { .. } => StatusCode::PAYLOAD_TOO_LARGE,
        Work { .. } => StatusCode::PRECONDITION_REQUIRED,
        WrongKey | WrongTicket => StatusCode::FORBIDDEN,
        TokenForged { .. } | TokenSpent { .. } | NeedsCredit { .. } => StatusCode::PAYMENT_REQUIRED,
        Invalid(_) | StagingIncomplete { .. } => StatusCode::CONFLICT,
        NoHistory => StatusCode::NOT_FOUND,
        Busy | Unavailable(_) => StatusCode::SERVICE_UNAVAILABLE,
        _ => StatusCode::BAD_REQUEST,
    };
    (status, answer(&rejection)).into_response()
}
