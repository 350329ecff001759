//! One HTTP connection that sends the same bytes whoever uses it: no cookie, time or version, and
//! no redirect or proxy variable is followed.

use std::sync::Arc;
use std::time::Duration;

use bytes::buf::Chain;
use bytes::{Buf, Bytes};
use ghostor_proto::crypto::VerifyingKey;
use ghostor_proto::wire::{Call, Envelope, MAX_FRAME_BYTES, frame};
use ghostor_proto::work::Work;
use ghostor_proto::{Endpoint, Format, Rejection};
use http_body_util::Full;
use hyper::body::Incoming;
use hyper::client::conn::http1::{self, SendRequest};
use hyper::header::{CONTENT_TYPE, HOST};
use hyper::http::request::Builder;
use hyper::{Request, StatusCode};
use hyper_util::rt::TokioIo;
use tokio::task::JoinSet;
use tokio::time::timeout;

use crate::stream::time_allowed_for;
use crate::{BodyReader, DialError, Dialer, Duplex, Label, ReadError, WebUrl, tls, web};

/// For the rest of an earlier answer to come in, before a new connection is made instead.
const REUSE_TIMEOUT: Duration = Duration::from_secs(30);
const MOST_EXITS: u32 = 3;

#[derive(Debug, thiserror::Error)]
pub enum ExchangeError {
    #[error("{0}")]
    Dial(DialError),
    /// The call may have been carried out.
    #[error("{0}")]
    Lost(String),
    #[error("{0}")]
    Rejected(Rejection),
    #[error("{0}")]
    Garbled(String),
}

impl From<ReadError> for ExchangeError {
    fn from(error: ReadError) -> Self {
        match error {
            ReadError::Broken(_) | ReadError::Truncated => Self::Lost(error.to_string()),
            ReadError::Trailing | ReadError::TooLarge => Self::Garbled(error.to_string()),
        }
    }
}

/// Connects when first used, and again after a failure.
pub struct Connection {
    dialer: Arc<dyn Dialer>,
    endpoint: Endpoint,
    security: Security,
    label: Label,
    open: Option<Open>,
}

/// An envelope and its ciphertext, which is not copied on its way to the socket.
type Sent = Full<Chain<Bytes, Bytes>>;

enum Security {
    Plain,
    /// TLS under a Ghostor peer's own key.
    Pinned(Option<VerifyingKey>),
    /// TLS under a certificate for the host's name.
    Web,
}

struct Open {
    sender: SendRequest<Sent>,
    /// Dropping it closes the socket.
    _driver: JoinSet<hyper::Result<()>>,
}

impl Connection {
    /// Where TLS is used, the peer must hold `key`. `None` is only for asking it who it is.
    pub fn new(dialer: Arc<dyn Dialer>, endpoint: Endpoint, key: Option<VerifyingKey>) -> Self {
        let security =
            if Self::uses_tls(&endpoint) { Security::Pinned(key) } else { Security::Plain };
        Self { dialer, endpoint, security, label: Label::Alone, open: None }
    }

    /// For [`Self::post_json`].
    pub fn web(dialer: Arc<dyn Dialer>, url: &WebUrl) -> Self {
        let security = if url.is_https { Security::Web } else { Security::Plain };
        Self { security, ..Self::new(dialer, url.endpoint.clone(), None) }
    }

    pub fn labelled(self, label: Label) -> Self {
        Self { label, ..self }
    }

    pub fn endpoint(&self) -> &Endpoint {
        &self.endpoint
    }

    /// The address alone decides, so nothing on the path can talk a client out of it.
    pub fn uses_tls(endpoint: &Endpoint) -> bool {
        endpoint.loopback().is_none() && !endpoint.is_onion()
    }

    pub fn close(&mut self) {
        self.open = None;
    }

    /// One round trip. Returns the reply, and a reader for any ciphertext that follows it.
    pub async fn exchange<C: Call>(
        &mut self,
        call: &C,
        work: Option<Work>,
        attached: Bytes,
    ) -> Result<(C::Reply, BodyReader<Incoming>), ExchangeError> {
        let envelope = Bytes::from(frame(&Envelope { work, call: call.encode() }));
        let result = self.post(C::PATH, envelope.chain(attached)).await;
        if !matches!(result, Ok(_) | Err(ExchangeError::Rejected(_))) {
            self.close();
        }
        result
    }

    /// Returns the status, and an answer of 1 MiB at most.
    pub async fn post_json(
        &mut self,
        url: &WebUrl,
        json: String,
    ) -> Result<(u16, Vec<u8>), ExchangeError> {
        let request = Request::post(&url.path).header(HOST, &url.authority);
        let request = request.header(CONTENT_TYPE, "application/json");
        let exchange = async {
            let (status, mut reader) =
                self.send(request, Bytes::from(json).chain(Bytes::new())).await?;
            Ok((status.as_u16(), reader.rest(MAX_FRAME_BYTES).await?))
        };
        exchange.await.inspect_err(|_| self.close())
    }

    async fn send(
        &mut self,
        request: Builder,
        body: Chain<Bytes, Bytes>,
    ) -> Result<(StatusCode, BodyReader<Incoming>), ExchangeError> {
        let allowed = time_allowed_for(body.remaining());
        let request = request.body(Full::new(body));
        let request = request.map_err(|error| ExchangeError::Garbled(error.to_string()))?;
        let sender = self.sender().await.map_err(ExchangeError::Dial)?;
        let response = timeout(allowed, sender.send_request(request))
            .await
            .map_err(|_| ExchangeError::Lost("no answer came in time".into()))?
            .map_err(|error| ExchangeError::Lost(error.to_string()))?;
        Ok((response.status(), BodyReader::new(response.into_body())))
    }

    async fn post<R: Format>(
        &mut self,
        path: &str,
        body: Chain<Bytes, Bytes>,
    ) -> Result<(R, BodyReader<Incoming>), ExchangeError> {
        // The same name for everyone: how a user spells the address would tell users apart.
        let (status, mut reader) =
            self.send(Request::post(path).header(HOST, "ghostor"), body).await?;
        if status == StatusCode::OK {
            let reply = R::decode(&reader.frame().await?);
            return Ok((reply.map_err(|error| ExchangeError::Garbled(error.to_string()))?, reader));
        }
        Err(match reader.frame().await.map(|bytes| Rejection::decode(&bytes)) {
            Ok(Ok(rejection)) => ExchangeError::Rejected(rejection),
            Err(broken @ ReadError::Broken(_)) => broken.into(),
            // A reverse proxy's way of saying that the server is away.
            _ if status.is_server_error() => ExchangeError::Lost(format!("HTTP status {status}")),
            _ => ExchangeError::Garbled(format!("HTTP status {status}, and no Ghostor answer")),
        })
    }

    async fn sender(&mut self) -> Result<&mut SendRequest<Sent>, DialError> {
        if let Some(mut open) = self.open.take()
            && matches!(timeout(REUSE_TIMEOUT, open.sender.ready()).await, Ok(Ok(())))
        {
            return Ok(&mut self.open.insert(open).sender);
        }
        let stream = self.secure_stream().await?;
        let started = http1::handshake(TokioIo::new(stream)).await;
        let (sender, io) = started.map_err(|error| DialError::Unreachable(error.to_string()))?;
        let mut driver = JoinSet::new();
        driver.spawn(io);
        Ok(&mut self.open.insert(Open { sender, _driver: driver }).sender)
    }

    /// A handshake that fails may be the doing of a Tor exit, so it is tried through others.
    async fn secure_stream(&mut self) -> Result<Box<dyn Duplex>, DialError> {
        let mut other_exits = 1..MOST_EXITS;
        loop {
            let stream = self.dialer.dial(&self.endpoint, self.label).await?;
            let secured = match self.security {
                Security::Plain => Ok(stream),
                Security::Pinned(key) => tls::connect(stream, key).await,
                Security::Web => web::secure(stream, self.endpoint.host()).await,
            };
            let has_other_way =
                secured.is_err() && self.dialer.shun_exit(&self.endpoint, self.label);
            if !has_other_way || other_exits.next().is_none() {
                return secured;
            }
        }
    }
}
