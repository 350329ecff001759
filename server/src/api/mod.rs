//! The routes. Each reads one envelope, takes its toll, and only then reads any ciphertext.

mod calls;
mod hosted_ledger;
pub mod onion;
mod probes;

use std::sync::Arc;

use axum::Router;
use axum::body::Body;
use axum::routing::post;
use ghostor_io::BodyReader;
use ghostor_io::serve::{decode, reject};
use ghostor_proto::Rejection;
use ghostor_proto::content::SEALED_PART_BYTES;
use ghostor_proto::wire::{
    AwaitVersion, Description, Envelope, IssueTokens, ListChanges, ListEntries, ListHeads, Open,
    ProveHead, PutSegment, ReadSegments, Reserve, Stage, Submit,
};

pub use hosted_ledger::kept_current;
pub use probes::{health_router, metrics_router};

use crate::epochs::{History, Publisher};
use crate::gate::{Admission, Budgets, Disk, Held};
use crate::health::CallCounts;
use crate::objects::{Ciphertext, Objects};
use crate::records::Store;
use crate::tokens::{Issuer, Spending};
use calls::{AnyDescribe, Enclosed, Handle};

/// The gate that every call passes, and the parts that answer.
pub struct Api {
    pub description: Description,
    pub is_salvaging: bool,
    pub admission: Arc<Admission>,
    pub budgets: Budgets,
    pub disk: Disk,
    pub calls: Arc<CallCounts>,
    pub publisher: Arc<Publisher>,
    pub objects: Arc<Objects>,
    pub spending: Spending,
    pub issuer: Issuer,
    pub history: History,
    pub store: Store,
}

pub fn router(api: Arc<Api>) -> Router {
    Router::new()
        .merge(route::<AnyDescribe>(&api))
        .merge(route::<Open>(&api))
        .merge(route::<AwaitVersion>(&api))
        .merge(route::<Submit>(&api))
        .merge(route::<Stage>(&api))
        .merge(route::<PutSegment>(&api))
        .merge(route::<ReadSegments>(&api))
        .merge(route::<Reserve>(&api))
        .merge(route::<IssueTokens>(&api))
        .merge(route::<ListHeads>(&api))
        .merge(route::<ListEntries>(&api))
        .merge(route::<ProveHead>(&api))
        .merge(route::<ListChanges>(&api))
}

fn route<C: Handle>(api: &Arc<Api>) -> Router {
    let api = api.clone();
    let handler = move |body: Body| async move {
        let mut body = BodyReader::new(body);
        let handled = match receive::<C>(&api, &mut body).await {
            Ok((call, enclosed, _room)) => call.handle(&api, enclosed).await,
            Err(rejection @ (Rejection::TooLarge { .. } | Rejection::Malformed(_))) => {
                Err(rejection)
            }
            Err(rejection) => {
                // A client that is still sending would see a reset instead of the answer.
                let _ = body.finish(SEALED_PART_BYTES).await;
                Err(rejection)
            }
        };
        api.calls.count(C::PATH, handled.as_ref().err());
        handled.unwrap_or_else(|rejection| reject(api.disk.explain(rejection)))
    };
    Router::new().route(C::PATH, post(handler))
}

async fn receive<C: Handle>(
    api: &Api,
    body: &mut BodyReader<Body>,
) -> Result<(C, Enclosed, [Held; 2]), Rejection> {
    let len = body.frame_len().await?;
    let (message, frame_room) = api.budgets.messages.receive(body, len).await?;
    let envelope: Envelope = decode(&message)?;
    let toll = C::toll(api, &envelope.call)?;
    let mut solution = api.admission.admit(toll, envelope.work, &envelope.call)?;
    if let Some(solution) = solution.take_if(|_| !C::USES_UP_ITS_WORK) {
        api.store.transact(move |txn| solution.pay_for(txn, |_| Ok(()))).await??;
    }
    if !C::SERVED_WHEN_DIVERGED {
        api.publisher.require_in_step()?;
    }
    let call: C = decode(&envelope.call)?;
    if api.is_salvaging && call.changes_anything() {
        return Err(Rejection::Unavailable("it serves reads only; carry your data away".into()));
    }
    let limit = SEALED_PART_BYTES as u64;
    if call.attached_bytes() > limit {
        return Err(Rejection::TooLarge { limit });
    }
    if call.attached_bytes() > 0 {
        api.disk.require_room(call.attached_bytes())?;
    }
    let mut intake = api.budgets.uploads.intake(body)?;
    let ciphertext = Ciphertext::receive(&mut intake, call.attached_bytes() as usize).await?;
    let attached_room = intake.into_held();
    body.finish(0).await?;
    Ok((call, Enclosed { ciphertext, solution }, [frame_room, attached_room]))
}
