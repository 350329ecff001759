//! The routes. Each reads one envelope, takes its toll, and only then reads any ciphertext.

use std::sync::Arc;

use axum::Router;
use axum::body::Body;
use axum::extract::Request;
use axum::middleware::{Next, from_fn};
use axum::response::{IntoResponse, Response};
use axum::routing::post;
use bytes::Bytes;
use futures_util::{StreamExt, stream};
use ghostor_io::BodyReader;
use ghostor_io::serve::{decode, reject};
use ghostor_proto::content::SEALED_PART_BYTES;
use ghostor_proto::payment::{Payment, PaymentProblem};
use ghostor_proto::wire::{
    Call, Describe, Description, Envelope, IssueTokens, ListEntries, ListHeads, Open, Reserve,
    Stage, StagingAction, Submit, Transfer, frame,
};
use ghostor_proto::{Format, Operation, Rejection};

use crate::PaymentKind;
use crate::admission::{Solution, Toll};
use crate::node::Node;
use crate::room::Held;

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

/// The routes of a hosted ledger. Each process on shared records has its own copy of that, which
/// catches up before it answers, or a verifier could see the ledger go back.
pub fn kept_current(ledger: Router, node: Arc<Node>) -> Router {
    if !node.store.is_shared() || node.settings.salvage {
        return ledger;
    }
    ledger.layer(from_fn(move |request: Request, next: Next| {
        let node = node.clone();
        async move {
            match node.publish_sealed().await {
                Err(_) if node.epochs.require_in_step().is_ok() => reject(Rejection::StorageAway),
                _ => next.run(request).await,
            }
        }
    }))
}

type Handled = Result<Response, Rejection>;

/// What comes with a call.
struct Enclosed {
    ciphertext: Bytes,
    solution: Option<Solution>,
}

trait Handle: Call + Send + 'static {
    const TOLL: Toll = Toll::Request;
    /// History stays on offer from a server that has found itself forked: it is the evidence.
    const SERVED_WHEN_DIVERGED: bool = false;
    const ONLY_READS: bool = true;
    /// In the transaction that the call makes anyway, which saves a round trip to a database.
    const USES_UP_ITS_WORK: bool = false;

    fn toll(_: &Node, _encoded: &[u8]) -> Result<Toll, Rejection> {
        Ok(Self::TOLL)
    }

    fn changes_anything(&self) -> bool {
        !Self::ONLY_READS
    }

    /// How much ciphertext follows the envelope.
    fn attached_bytes(&self) -> u64 {
        0
    }

    fn handle(self, node: Arc<Node>, enclosed: Enclosed) -> impl Future<Output = Handled> + Send;
}

fn route<C: Handle>(node: &Arc<Node>) -> Router {
    let node = node.clone();
    let handler = move |body: Body| async move {
        let mut body = BodyReader::new(body);
        let handled = match receive::<C>(&node, &mut body).await {
            Ok((call, enclosed, _room)) => call.handle(node.clone(), enclosed).await,
            Err(rejection @ (Rejection::TooLarge { .. } | Rejection::Malformed(_))) => {
                Err(rejection)
            }
            Err(rejection) => {
                // A client that is still sending would see a reset instead of the answer.
                let _ = body.finish(SEALED_PART_BYTES).await;
                Err(rejection)
            }
        };
        node.monitor.count(C::PATH, handled.as_ref().err());
        handled.unwrap_or_else(|rejection| reject(node.explain(rejection)))
    };
    Router::new().route(C::PATH, post(handler))
}

async fn receive<C: Handle>(
    node: &Node,
    body: &mut BodyReader<Body>,
) -> Result<(C, Enclosed, [Held; 2]), Rejection> {
    let len = body.frame_len().await?;
    let (message, frame_room) = node.rooms.messages.receive(body, len).await?;
    let envelope: Envelope = decode(&message)?;
    let toll = C::toll(node, &envelope.call)?;
    let mut solution = node.admission.admit(toll, envelope.work, &envelope.call)?;
    if let Some(solution) = solution.take_if(|_| !C::USES_UP_ITS_WORK) {
        node.store.transact(move |txn| solution.pay_for(txn, |_| Ok(()))).await??;
    }
    if !C::SERVED_WHEN_DIVERGED {
        node.epochs.require_in_step()?;
    }
    let call: C = decode(&envelope.call)?;
    if node.settings.salvage && call.changes_anything() {
        return Err(Rejection::Unavailable("it serves reads only; carry your data away".into()));
    }
    let limit = SEALED_PART_BYTES as u64;
    if call.attached_bytes() > limit {
        return Err(Rejection::TooLarge { limit });
    }
    if call.attached_bytes() > 0 {
        node.disk.require_room(call.attached_bytes())?;
    }
    let (ciphertext, attached_room) =
        node.rooms.uploads.receive(body, call.attached_bytes() as usize).await?;
    body.finish(0).await?;
    Ok((call, Enclosed { ciphertext, solution }, [frame_room, attached_room]))
}

/// A client that is told "busy" after its request has entered gets the same receipt next time.
fn answer(node: &Node, reply: &impl Format) -> Handled {
    let bytes = frame(reply);
    Ok(Body::from(node.rooms.replies.take(bytes.len())?.until_sent(bytes)).into_response())
}

impl Handle for Describe {
    const TOLL: Toll = Toll::Lookup;
    const SERVED_WHEN_DIVERGED: bool = true;

    async fn handle(self, node: Arc<Node>, _: Enclosed) -> Handled {
        let descriptor = node.identity.public.descriptor().clone();
        answer(&node, &Description { descriptor, ledger_url: node.settings.suggested_ledger() })
    }
}

impl Handle for Open {
    const TOLL: Toll = Toll::Lookup;

    async fn handle(self, node: Arc<Node>, _: Enclosed) -> Handled {
        answer(&node, &node.clone().open_object(self).await?)
    }
}

impl Handle for Submit {
    const USES_UP_ITS_WORK: bool = true;

    fn changes_anything(&self) -> bool {
        self.request.claim().operation != Operation::Get
    }

    fn attached_bytes(&self) -> u64 {
        let attached = self.manifest.as_ref().filter(|_| self.content == Transfer::Attached);
        attached.map_or(0, |manifest| manifest.content.len)
    }

    async fn handle(self, node: Arc<Node>, enclosed: Enclosed) -> Handled {
        let (reply, download) =
            node.clone().submit(self, enclosed.ciphertext, enclosed.solution).await?;
        let Some(download) = download else { return answer(&node, &reply) };
        let reply = frame(&reply);
        let held = node.rooms.replies.take(reply.len() + download.resident_bytes())?;
        let first = stream::iter([Ok(held.until_sent(reply))]);
        let body = first.chain(download.into_stream(
            node.blobs.clone(),
            held,
            node.rooms.read_ahead.clone(),
        ));
        Ok(Body::from_stream(body).into_response())
    }
}

impl Handle for Stage {
    const ONLY_READS: bool = false;

    fn attached_bytes(&self) -> u64 {
        match self.order.claim().action {
            StagingAction::Append { part, .. } => part.len,
            _ => 0,
        }
    }

    async fn handle(self, node: Arc<Node>, enclosed: Enclosed) -> Handled {
        answer(&node, &node.clone().stage(self, enclosed.ciphertext).await?)
    }
}

impl Handle for Reserve {
    const ONLY_READS: bool = false;

    async fn handle(self, node: Arc<Node>, _: Enclosed) -> Handled {
        answer(&node, &node.clone().reserve(self).await?)
    }
}

impl Handle for IssueTokens {
    const ONLY_READS: bool = false;

    fn toll(node: &Node, encoded: &[u8]) -> Result<Toll, Rejection> {
        match decode::<Self>(encoded)?.payment {
            Payment::Order(_) => Ok(Toll::PaidBatch),
            Payment::Work if node.settings.payments.contains(&PaymentKind::Work) => {
                Ok(Toll::TokenBatch)
            }
            // Said before the work is done.
            Payment::Work => Err(PaymentProblem::NotOffered.into()),
        }
    }

    async fn handle(self, node: Arc<Node>, _: Enclosed) -> Handled {
        answer(&node, &node.clone().issue(self).await?)
    }
}

impl Handle for ListHeads {
    const SERVED_WHEN_DIVERGED: bool = true;

    async fn handle(self, node: Arc<Node>, _: Enclosed) -> Handled {
        answer(&node, &node.clone().heads(self).await?)
    }
}

impl Handle for ListEntries {
    const SERVED_WHEN_DIVERGED: bool = true;

    async fn handle(self, node: Arc<Node>, _: Enclosed) -> Handled {
        answer(&node, &node.clone().entries(self).await?)
    }
}
