//! A server without its front, and its replies in a form that a test can read and edit.

use std::io;

use axum::Router;
use axum::body::{Body, to_bytes};
use axum::http::{Request, StatusCode};
use axum::response::{IntoResponse, Response};
use bytes::Bytes;
use futures_util::{FutureExt, StreamExt, stream};
use ghostor_proto::wire::frame;
use ghostor_proto::{Format, Rejection};
use ghostor_server::internal::Assembly;
use tower::ServiceExt;

use super::exposed::ExposedRecords;

#[derive(Clone)]
pub struct Backend {
    pub server: Assembly,
    pub records: ExposedRecords,
    pub router: Router,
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
}

pub(super) async fn post(router: Router, path: &str, body: Bytes) -> Reply {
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
