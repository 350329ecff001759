//! What each call costs, and which part answers it. A new call implements [`Handle`] here, and gets a
//! line in the router.

use std::sync::atomic::Ordering;

use axum::body::Body;
use axum::response::{IntoResponse, Response};
use borsh::{BorshDeserialize, BorshSerialize};
use futures_util::{StreamExt, TryStreamExt, stream};
use ghostor_io::serve::decode;
use ghostor_proto::payment::{Payment, PaymentProblem};
use ghostor_proto::wire::{
    AwaitVersion, Call, Describe, DescribeSegments, IssueTokens, ListChanges, ListEntries,
    ListHeads, Open, ProveHead, PutSegment, ReadSegments, Reserve, Stage, StagingAction, Submit,
    Transfer, frame,
};
use ghostor_proto::{DecodeError, Format, Operation, Rejection};

use super::Api;
use crate::config::PaymentKind;
use crate::gate::{Solution, Toll};
use crate::objects::Ciphertext;

type Handled = Result<Response, Rejection>;

/// What comes with a call.
pub struct Enclosed {
    pub ciphertext: Ciphertext,
    pub solution: Option<Solution>,
}

pub trait Handle: Call + Send + 'static {
    const TOLL: Toll = Toll::Request;
    /// History stays on offer from a server that has found itself forked: it is the evidence.
    const SERVED_WHEN_DIVERGED: bool = false;
    const ONLY_READS: bool = true;
    /// In the transaction that the call makes anyway, which saves a round trip to a database.
    const USES_UP_ITS_WORK: bool = false;

    fn toll(_: &Api, _encoded: &[u8]) -> Result<Toll, Rejection> {
        Ok(Self::TOLL)
    }

    fn changes_anything(&self) -> bool {
        !Self::ONLY_READS
    }

    /// How much ciphertext follows the envelope.
    fn attached_bytes(&self) -> u64 {
        0
    }

    fn handle(self, api: &Api, enclosed: Enclosed) -> impl Future<Output = Handled> + Send;
}

/// A client that is told "busy" after its request has entered gets the same receipt next time.
fn answer(api: &Api, reply: &impl Format) -> Handled {
    let bytes = frame(reply);
    Ok(Body::from(api.budgets.replies.take(bytes.len())?.until_sent(bytes)).into_response())
}

/// The two versions of `describe`, which share a route.
#[derive(BorshSerialize, BorshDeserialize)]
pub enum AnyDescribe {
    Server,
    Segments,
}

impl Format for AnyDescribe {
    const LABEL: &'static str = Describe::LABEL;

    fn decode(bytes: &[u8]) -> Result<Self, DecodeError> {
        match Describe::decode(bytes) {
            Err(DecodeError::Newer { .. }) => {
                DescribeSegments::decode(bytes).map(|_| Self::Segments)
            }
            first => first.map(|_| Self::Server),
        }
    }
}

impl Call for AnyDescribe {
    const PATH: &'static str = Describe::PATH;
    type Reply = <Describe as Call>::Reply;
}

impl Handle for AnyDescribe {
    const TOLL: Toll = Toll::Lookup;
    const SERVED_WHEN_DIVERGED: bool = true;

    async fn handle(self, api: &Api, _: Enclosed) -> Handled {
        match self {
            Self::Server => answer(api, &api.description),
            Self::Segments => answer(api, &api.objects.segment_terms()),
        }
    }
}

impl Handle for Open {
    const TOLL: Toll = Toll::Lookup;

    async fn handle(self, api: &Api, _: Enclosed) -> Handled {
        answer(api, &api.objects.open(self, api.admission.challenge()).await?)
    }
}

impl Handle for AwaitVersion {
    const TOLL: Toll = Toll::Lookup;

    async fn handle(self, api: &Api, _: Enclosed) -> Handled {
        answer(api, &api.objects.await_version(self).await?)
    }
}

impl Handle for Submit {
    const USES_UP_ITS_WORK: bool = true;

    fn toll(api: &Api, _: &[u8]) -> Result<Toll, Rejection> {
        Ok(Toll::Entry { pressure: api.disk.room().pressure() })
    }

    fn changes_anything(&self) -> bool {
        self.request.claim().operation != Operation::Get
    }

    fn attached_bytes(&self) -> u64 {
        let attached = self.manifest.as_ref().filter(|_| self.content == Transfer::Attached);
        attached.map_or(0, |manifest| manifest.content.len)
    }

    async fn handle(self, api: &Api, enclosed: Enclosed) -> Handled {
        let (reply, download) =
            api.objects.clone().submit(self, enclosed.ciphertext, enclosed.solution).await?;
        let Some(download) = download else { return answer(api, &reply) };
        let reply = frame(&reply);
        let held = api.budgets.replies.take(reply.len() + download.resident_bytes())?;
        let first = stream::iter([Ok(held.until_sent(reply))]);
        let body = first.chain(api.objects.stream(download, held, api.budgets.read_ahead.clone()));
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

    async fn handle(self, api: &Api, enclosed: Enclosed) -> Handled {
        answer(api, &api.objects.clone().stage(self, enclosed.ciphertext).await?)
    }
}

impl Handle for PutSegment {
    const ONLY_READS: bool = false;
    const USES_UP_ITS_WORK: bool = true;

    fn attached_bytes(&self) -> u64 {
        self.order.claim().content.len
    }

    async fn handle(self, api: &Api, enclosed: Enclosed) -> Handled {
        let (bytes, Enclosed { ciphertext, solution }) = (self.attached_bytes(), enclosed);
        let stored = api.objects.clone().put_segment(self, ciphertext, solution).await?;
        api.calls.segment_bytes_in.fetch_add(bytes, Ordering::Relaxed);
        answer(api, &stored)
    }
}

impl Handle for ReadSegments {
    async fn handle(self, api: &Api, _: Enclosed) -> Handled {
        let (reply, pieces) =
            api.objects.clone().read_segments(self, &api.budgets.segments).await?;
        let calls = api.calls.clone();
        let pieces = pieces.inspect_ok(move |piece| {
            calls.segment_bytes_out.fetch_add(piece.len() as u64, Ordering::Relaxed);
        });
        let first = stream::iter([Ok(frame(&reply).into())]);
        Ok(Body::from_stream(first.chain(pieces)).into_response())
    }
}

impl Handle for Reserve {
    const ONLY_READS: bool = false;

    async fn handle(self, api: &Api, _: Enclosed) -> Handled {
        answer(api, &api.spending.reserve(self).await?)
    }
}

impl Handle for IssueTokens {
    const ONLY_READS: bool = false;

    fn toll(api: &Api, encoded: &[u8]) -> Result<Toll, Rejection> {
        match decode::<Self>(encoded)?.payment {
            Payment::Order(_) => Ok(Toll::PaidBatch),
            Payment::Work if api.issuer.tills.offers(PaymentKind::Work) => Ok(Toll::TokenBatch),
            // Said before the work is done.
            Payment::Work => Err(PaymentProblem::NotOffered.into()),
        }
    }

    async fn handle(self, api: &Api, _: Enclosed) -> Handled {
        answer(api, &api.issuer.issue(self).await?)
    }
}

impl Handle for ListHeads {
    const SERVED_WHEN_DIVERGED: bool = true;

    async fn handle(self, api: &Api, _: Enclosed) -> Handled {
        answer(api, &api.history.heads(self).await?)
    }
}

impl Handle for ProveHead {
    const SERVED_WHEN_DIVERGED: bool = true;

    async fn handle(self, api: &Api, _: Enclosed) -> Handled {
        answer(api, &api.history.head(self).await?)
    }
}

impl Handle for ListChanges {
    const SERVED_WHEN_DIVERGED: bool = true;

    async fn handle(self, api: &Api, _: Enclosed) -> Handled {
        answer(api, &api.history.changes(self).await?)
    }
}

impl Handle for ListEntries {
    const SERVED_WHEN_DIVERGED: bool = true;

    async fn handle(self, api: &Api, _: Enclosed) -> Handled {
        answer(api, &api.history.entries(self).await?)
    }
}
