//! One request and its reply, in a form that a test can read, edit and send again.

use std::io;
use std::sync::Arc;

use axum::Router;
use axum::body::{Body, to_bytes};
use axum::http::{Request, StatusCode};
use axum::response::{IntoResponse, Response};
use bytes::Bytes;
use futures_util::{FutureExt, StreamExt, stream};
use ghostor_proto::wire::{Call, Envelope, frame};
use ghostor_proto::work::Puzzle;
use ghostor_proto::{Format, Rejection};
use ghostor_server::internal::Assembly;
use tower::ServiceExt;

use super::exposed::ExposedRecords;
use super::rig::Rig;

/// A server without its front.
#[derive(Clone)]
pub struct Backend {
    pub server: Assembly,
    pub records: ExposedRecords,
    pub router: Router,
}

/// One request, and who sent it.
#[derive(Clone)]
pub struct Exchange {
    pub client: usize,
    pub path: String,
    pub body: Bytes,
    pub rig: Arc<Rig>,
}

#[derive(Clone)]
pub struct Reply {
    pub status: StatusCode,
    pub body: Bytes,
    pub ending: Ending,
}

/// What comes after a reply's body.
#[derive(Clone, Copy)]
pub enum Ending {
    Clean,
    Broken,
    Silence,
}

impl Backend {
    pub async fn post(&self, path: &str, body: Bytes) -> Reply {
        post(self.router.clone(), path, body).await
    }

    /// Answers `exchange` as if its sender had just done fresh work for this backend.
    pub async fn answer(&self, exchange: &Exchange) -> Reply {
        let (mut envelope, attached) = unframe::<Envelope>(&exchange.body).unwrap();
        loop {
            let reply =
                self.post(&exchange.path, [&frame(&envelope)[..], &attached].concat().into()).await;
            let Some(Rejection::Work { challenge, .. }) = reply.read() else { return reply };
            envelope.work =
                Puzzle::new(challenge, &envelope.call).solve(rand::random::<u64>() >> 1..u64::MAX);
        }
    }
}

async fn post(router: Router, path: &str, body: Bytes) -> Reply {
    let response =
        router.oneshot(Request::post(path).body(Body::from(body)).unwrap()).await.unwrap();
    let status = response.status();
    match to_bytes(response.into_body(), usize::MAX).await {
        Ok(body) => Reply { status, body, ending: Ending::Clean },
        Err(_) => Reply::lost(),
    }
}

/// Splits a body into its frame and what follows.
pub fn unframe<T: Format>(body: &Bytes) -> Option<(T, Bytes)> {
    let end = 4 + u32::from_le_bytes(*body.first_chunk()?) as usize;
    Some((T::decode(body.get(4..end)?).ok()?, body.slice(end..)))
}

impl Exchange {
    /// The call, if it is of this kind.
    pub fn call<C: Call>(&self) -> Option<C> {
        C::decode(&unframe::<Envelope>(&self.body)?.0.call).ok()
    }

    pub fn is_for_ledger(&self) -> bool {
        self.path.starts_with("/v1/ledger/")
    }

    pub async fn forward(&self) -> Reply {
        let lie = self.rig.lie.lock().unwrap().clone();
        match lie {
            _ if self.is_for_ledger() => {
                post(self.rig.ledger.router(), &self.path, self.body.clone()).await
            }
            Some(lie) => lie(self.clone()).await,
            None => self.honestly().await,
        }
    }

    pub async fn honestly(&self) -> Reply {
        self.rig.backend().post(&self.path, self.body.clone()).await
    }
}

impl Reply {
    pub fn of(reply: &impl Format) -> Self {
        Self { status: StatusCode::OK, body: frame(reply).into(), ending: Ending::Clean }
    }

    pub fn rejecting(rejection: Rejection) -> Self {
        Self { status: StatusCode::BAD_REQUEST, ..Self::of(&rejection) }
    }

    pub fn lost() -> Self {
        Self { status: StatusCode::OK, body: Bytes::new(), ending: Ending::Broken }
    }

    pub fn cut_at(self, len: usize) -> Self {
        Self { body: self.body.slice(..len.min(self.body.len())), ending: Ending::Broken, ..self }
    }

    pub fn read<R: Format>(&self) -> Option<R> {
        Some(unframe(&self.body)?.0)
    }

    /// Edits the frame if it is an `R`, and keeps what follows it.
    pub fn edit<R: Format>(self, edit: impl FnOnce(&mut R)) -> Self {
        let Some((mut reply, rest)) = unframe::<R>(&self.body) else { return self };
        edit(&mut reply);
        Self { body: [&frame(&reply)[..], &rest].concat().into(), ..self }
    }
}

impl IntoResponse for Reply {
    fn into_response(self) -> Response {
        let ending = match self.ending {
            Ending::Clean => return (self.status, Body::from(self.body)).into_response(),
            // The pause lets what came before the break reach the client.
            Ending::Broken => {
                tokio::task::yield_now().map(|()| Err(io::Error::other("cut"))).boxed()
            }
            Ending::Silence => std::future::pending().boxed(),
        };
        let body = stream::iter([Ok(self.body)]).chain(stream::once(ending));
        (self.status, Body::from_stream(body)).into_response()
    }
}
