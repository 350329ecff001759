//! The routes. Each reads one envelope, takes its toll, and only then reads any ciphertext.

use std::sync::Arc;

use axum::Router;
use axum::body::Body;
use axum::response::{IntoResponse, Response};
use axum::routing::post;
use bytes::Bytes;
use futures_util::{StreamExt, stream};
use ghostor_io::BodyReader;
use ghostor_io::serve::{answer, decode, reject};
use ghostor_proto::Rejection;
use ghostor_proto::content::SEALED_PART_BYTES;
use ghostor_proto::wire::{
    Call, Describe, Description, Envelope, IssueTokens, ListEntries, ListHeads, Open, Reserve,
    Stage, StagingAction, Submit, Transfer, frame,
};

use tokio::sync::OwnedSemaphorePermit;

use crate::admission::Toll;
use crate::node::Node;

pub fn router(node: Arc<Node>) -> Router {
    Router::new()
        .merge(route::<Describe>(&node))
        .merge(route::<Open>(&node))
        .merge(route::<Submit>(&node))
        .merge(route::<Stage>(&node))
        .merge(route::<Reserve>(&node))
        .merge(route::<IssueTokens>(&node))
        .merge(route::<ListHeads>(&node))
        .merge(route::<ListEntries>(&node))
}

type Handled = Result<Response, Rejection>;

trait Handle: Call + Send + 'static {
    const TOLL: Toll = Toll::Request;
    /// History stays on offer from a server that has found itself forked: it is the evidence.
    const SERVED_WHEN_DIVERGED: bool = false;

    /// How much ciphertext follows the envelope.
    fn attached_bytes(&self) -> u64 {
        0
    }

    fn handle(self, node: Arc<Node>, attached: Bytes) -> impl Future<Output = Handled> + Send;
}

fn route<C: Handle>(node: &Arc<Node>) -> Router {
    let node = node.clone();
    let handler = move |body: Body| async move {
        let mut body = BodyReader::new(body);
        match receive::<C>(&node, &mut body).await {
            Ok((call, attached, _room)) => call.handle(node, attached).await.unwrap_or_else(reject),
            Err(rejection @ (Rejection::TooLarge { .. } | Rejection::Malformed(_))) => {
                reject(rejection)
            }
            Err(rejection) => {
                // A client that is still sending would see a reset instead of the answer.
                let _ = body.finish(SEALED_PART_BYTES).await;
                reject(rejection)
            }
        }
    };
    Router::new().route(C::PATH, post(handler))
}

async fn receive<C: Handle>(
    node: &Node,
    body: &mut BodyReader<Body>,
) -> Result<(C, Bytes, [OwnedSemaphorePermit; 2]), Rejection> {
    let len = body.frame_len().await?;
    let frame_room = node.admission.make_room(len)?;
    let envelope: Envelope = decode(&body.exactly(len).await?)?;
    node.admission.admit(C::TOLL, envelope.work, &envelope.call)?;
    if !C::SERVED_WHEN_DIVERGED {
        node.epochs.require_in_step()?;
    }
    let call: C = decode(&envelope.call)?;
    let limit = SEALED_PART_BYTES as u64;
    if call.attached_bytes() > limit {
        return Err(Rejection::TooLarge { limit });
    }
    let attached_room = node.admission.make_room(call.attached_bytes() as usize)?;
    let attached = body.exactly(call.attached_bytes() as usize).await?;
    body.finish(0).await?;
    Ok((call, attached, [frame_room, attached_room]))
}

impl Handle for Describe {
    const TOLL: Toll = Toll::Lookup;
    const SERVED_WHEN_DIVERGED: bool = true;

    async fn handle(self, node: Arc<Node>, _: Bytes) -> Handled {
        let descriptor = node.identity.public.descriptor().clone();
        Ok(answer(&Description { descriptor, ledger_url: node.settings.suggested_ledger() }))
    }
}

impl Handle for Open {
    const TOLL: Toll = Toll::Lookup;

    async fn handle(self, node: Arc<Node>, _: Bytes) -> Handled {
        Ok(answer(&node.open_object(self).await?))
    }
}

impl Handle for Submit {
    fn attached_bytes(&self) -> u64 {
        let attached = self.manifest.as_ref().filter(|_| self.content == Transfer::Attached);
        attached.map_or(0, |manifest| manifest.content.len)
    }

    async fn handle(self, node: Arc<Node>, attached: Bytes) -> Handled {
        let blobs = node.blobs.clone();
        let (reply, download) = node.submit(self, attached).await?;
        let Some(download) = download else { return Ok(answer(&reply)) };
        let body = stream::iter([Ok(frame(&reply).into())]).chain(download.into_stream(blobs));
        Ok(Body::from_stream(body).into_response())
    }
}

impl Handle for Stage {
    fn attached_bytes(&self) -> u64 {
        match self.order.claim().action {
            StagingAction::Append { part, .. } => part.len,
            _ => 0,
        }
    }

    async fn handle(self, node: Arc<Node>, attached: Bytes) -> Handled {
        Ok(answer(&node.stage(self, attached).await?))
    }
}

impl Handle for Reserve {
    async fn handle(self, node: Arc<Node>, _: Bytes) -> Handled {
        Ok(answer(&node.reserve(self).await?))
    }
}

impl Handle for IssueTokens {
    const TOLL: Toll = Toll::TokenBatch;

    async fn handle(self, node: Arc<Node>, _: Bytes) -> Handled {
        Ok(answer(&node.issue(self).await?))
    }
}

impl Handle for ListHeads {
    const SERVED_WHEN_DIVERGED: bool = true;

    async fn handle(self, node: Arc<Node>, _: Bytes) -> Handled {
        Ok(answer(&node.heads(self).await?))
    }
}

impl Handle for ListEntries {
    const SERVED_WHEN_DIVERGED: bool = true;

    async fn handle(self, node: Arc<Node>, _: Bytes) -> Handled {
        Ok(answer(&node.entries(self).await?))
    }
}
