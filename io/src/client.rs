//! One HTTP connection that sends the same bytes whoever uses it: no cookie, time or version, and
//! no redirect or proxy variable is followed.

use std::fmt::Display;
use std::sync::Arc;
use std::time::Duration;

use bytes::buf::Chain;
use bytes::{Buf, Bytes};
use ghostor_proto::crypto::VerifyingKey;
use ghostor_proto::wire::{Call, Envelope, MAX_FRAME_BYTES, frame};
use ghostor_proto::work::Work;
use ghostor_proto::{Endpoint, Format, Rejection};
use http_body_util::Full;
use hyper::body::{Body, Incoming};
use hyper::client::conn::http1::{self, Parts, SendRequest};
use hyper::header::{CONTENT_TYPE, HOST};
use hyper::http::request::Builder;
use hyper::{Request, StatusCode};
use hyper_util::rt::TokioIo;
use tokio::task::JoinSet;
use tokio::time::timeout;

use crate::pipeline::Pipeline;
use crate::stream::time_allowed_for;
use crate::{
    BodyReader, DialError, Dialer, Duplex, ExchangeError, Label, ReadError, WebUrl, tls, web,
};

/// For the rest of an earlier answer to come in, before a new connection is made instead.
const REUSE_TIMEOUT: Duration = Duration::from_secs(30);
const MOST_EXITS: u32 = 3;
/// The same name for everyone: how a user spells the address would tell users apart.
const HOST_NAME: &str = "ghostor";

/// Connects when first used, and again after a failure.
pub struct Connection {
    dialer: Arc<dyn Dialer>,
    endpoint: Endpoint,
    security: Security,
    label: Label,
    open: Option<Open>,
    /// Has the stream in place of `open`, while calls are sent ahead.
    pipeline: Option<Pipeline>,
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

type Wire = TokioIo<Box<dyn Duplex>>;

struct Open {
    sender: SendRequest<Sent>,
    /// Dropping it closes the socket.
    driver: JoinSet<hyper::Result<Parts<Wire>>>,
}

impl Open {
    async fn over(stream: Box<dyn Duplex>) -> hyper::Result<Self> {
        let (sender, io) = http1::handshake(TokioIo::new(stream)).await?;
        let mut driver = JoinSet::new();
        driver.spawn(io.without_shutdown());
        Ok(Self { sender, driver })
    }

    async fn when_ready(mut self) -> Option<Self> {
        matches!(timeout(REUSE_TIMEOUT, self.sender.ready()).await, Ok(Ok(()))).then_some(self)
    }

    async fn into_stream(self) -> Option<Box<dyn Duplex>> {
        let Self { sender, mut driver } = self.when_ready().await?;
        drop(sender);
        let parts = timeout(REUSE_TIMEOUT, driver.join_next()).await.ok()??.ok()?.ok()?;
        parts.read_buf.is_empty().then(|| parts.io.into_inner())
    }
}

impl Connection {
    /// Where TLS is used, the peer must hold `key`. `None` is only for asking it who it is.
    pub fn new(dialer: Arc<dyn Dialer>, endpoint: Endpoint, key: Option<VerifyingKey>) -> Self {
        let security =
            if Self::uses_tls(&endpoint) { Security::Pinned(key) } else { Security::Plain };
        Self { dialer, endpoint, security, label: Label::Alone, open: None, pipeline: None }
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
        (self.open, self.pipeline) = (None, None);
    }

    /// One round trip. Returns the reply, and a reader for any ciphertext that follows it.
    pub async fn exchange<C: Call>(
        &mut self,
        call: &C,
        work: Option<Work>,
        attached: Bytes,
    ) -> Result<(C::Reply, BodyReader<Incoming>), ExchangeError> {
        let result = self.post(C::PATH, body_of(call, work, attached)).await;
        if !matches!(result, Ok(_) | Err(ExchangeError::Rejected(_))) {
            self.close();
        }
        result
    }

    /// Sends a call without waiting for the answers to earlier ones, which the caller must take in
    /// turn from [`Self::next_answer`]. A failure shows there too. No ciphertext may follow a reply.
    pub async fn send_ahead<C: Call>(&mut self, call: &C, work: Option<Work>, attached: Bytes) {
        let pipeline = match self.pipeline.take().filter(|pipeline| !pipeline.is_spent()) {
            Some(pipeline) => pipeline,
            None => Pipeline::over(self.bare_stream().await.map_err(ExchangeError::Dial)),
        };
        self.pipeline.insert(pipeline).send(C::PATH, HOST_NAME, body_of(call, work, attached));
    }

    /// The answer to the oldest call that was sent ahead. Giving up the wait loses nothing.
    pub async fn next_answer<C: Call>(&mut self) -> Result<C::Reply, ExchangeError> {
        let closed = || ExchangeError::Lost("the connection was closed".into());
        let (status, body) = self.pipeline.as_mut().ok_or_else(closed)?.answer().await?;
        reply_in(status, &mut BodyReader::new(Full::new(body))).await
    }

    /// Whether calls that were sent ahead are still waiting for the socket to take them.
    pub fn has_backlog(&self) -> bool {
        self.pipeline.as_ref().is_some_and(Pipeline::has_backlog)
    }

    /// Passes over the answers that are still due, so that the connection can serve other calls.
    pub async fn catch_up(&mut self) {
        if let Some(pipeline) = self.pipeline.take()
            && let Some(stream) = pipeline.finish().await
        {
            self.open = Open::over(stream).await.ok();
        }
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
        let (status, mut reader) =
            self.send(Request::post(path).header(HOST, HOST_NAME), body).await?;
        Ok((reply_in(status, &mut reader).await?, reader))
    }

    async fn sender(&mut self) -> Result<&mut SendRequest<Sent>, DialError> {
        self.pipeline = None;
        if let Some(open) = self.open.take()
            && let Some(open) = open.when_ready().await
        {
            return Ok(&mut self.open.insert(open).sender);
        }
        let open = Open::over(self.secure_stream().await?).await;
        let open = open.map_err(|error| DialError::Unreachable(error.to_string()))?;
        Ok(&mut self.open.insert(open).sender)
    }

    async fn bare_stream(&mut self) -> Result<Box<dyn Duplex>, DialError> {
        if let Some(open) = self.open.take()
            && let Some(stream) = open.into_stream().await
        {
            return Ok(stream);
        }
        self.secure_stream().await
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

fn body_of(call: &impl Call, work: Option<Work>, attached: Bytes) -> Chain<Bytes, Bytes> {
    Bytes::from(frame(&Envelope { work, call: call.encode() })).chain(attached)
}

async fn reply_in<R: Format>(
    status: StatusCode,
    reader: &mut BodyReader<impl Body<Data = Bytes, Error: Display> + Unpin>,
) -> Result<R, ExchangeError> {
    if status == StatusCode::OK {
        let reply = R::decode(&reader.frame().await?);
        return reply.map_err(|error| ExchangeError::Garbled(error.to_string()));
    }
    Err(match reader.frame().await.map(|bytes| Rejection::decode(&bytes)) {
        Ok(Ok(rejection)) => ExchangeError::Rejected(rejection),
        Err(broken @ ReadError::Broken(_)) => broken.into(),
        // A reverse proxy's way of saying that the server is away.
        _ if status.is_server_error() => ExchangeError::Lost(format!("HTTP status {status}")),
        _ => ExchangeError::Garbled(format!("HTTP status {status}, and no Ghostor answer")),
    })
}
