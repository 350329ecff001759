//! Feeds the audit from the server.

use ghostor_io::blocking;
use ghostor_proto::crypto::Signed;
use ghostor_proto::wire::{Call, Entries, ListEntries, ListHeads, ProveHead, ProvenHead};
use ghostor_proto::{Checkpoint, Epoch, ObjectId, Receipt, Rejection, ServerIdentity, Window};
use ghostor_sdk::Error;
use ghostor_sdk::internal::{Home, Line};

use crate::Verifier;
use crate::audit::{EpochEnd, Failure, StretchAudit, consistent, epoch_ends};
use crate::proof::Statement;

/// Why a check did not finish.
pub enum Setback {
    Failed(Failure),
    /// No answer, or none that is the server's for sure. This is an alarm only if it lasts.
    Away(String),
    /// This machine's own trouble.
    Local(Error),
}

impl From<Failure> for Setback {
    fn from(failure: Failure) -> Self {
        Self::Failed(failure)
    }
}

impl From<Error> for Setback {
    fn from(error: Error) -> Self {
        match error {
            Error::Rejected(Rejection::NoHistory) => withheld().into(),
            Error::Unreachable { .. }
            | Error::Proxy { .. }
            | Error::Tor(_)
            | Error::WrongTlsKey(_)
            | Error::Rejected(_)
            | Error::Payment(_)
            | Error::WorkTooHard { .. }
            | Error::BadReply(_) => Self::Away(error.to_string()),
            local => Self::Local(local),
        }
    }
}

pub fn withheld() -> Failure {
    Failure::Unverifiable("the server withheld the history of a final epoch".into())
}

impl Verifier {
    /// Bounds what a server that answers slowly, or for ever, can cost.
    pub(crate) async fn in_time<T>(
        &self,
        work: impl Future<Output = Result<T, Setback>>,
    ) -> Result<T, Setback> {
        let limit = humantime::format_duration(self.time_per_object);
        let timed = tokio::time::timeout(self.time_per_object, work).await;
        timed.unwrap_or_else(|_| Err(Setback::Away(format!("the answers took over {limit}"))))
    }
}

/// One object's history, fetched on a line of its own.
pub struct Fetcher<'a> {
    server: &'a ServerIdentity,
    object: ObjectId,
    line: Line,
}

impl<'a> Fetcher<'a> {
    pub fn new(home: &'a Home, object: ObjectId) -> Self {
        Self { server: home.server(), object, line: home.line() }
    }

    pub async fn call<C: Call>(&mut self, call: &C) -> Result<C::Reply, Error> {
        self.line.call(call).await
    }

    /// The server's word for one epoch, or `None` if it says that it has pruned that.
    pub async fn head(&mut self, epoch: Epoch) -> Result<Option<ProvenHead>, Setback> {
        let (object, window) = (self.object, Window::containing(epoch));
        let heads = match self.line.call(&ProveHead { object, epoch }).await {
            // An older release has no such route.
            Err(Error::BadReply(_)) => {
                self.line.call(&ListHeads { object, window }).await.map(|all| all.0)
            }
            answer => answer.map(|one| vec![one.0]),
        };
        match heads {
            Err(Error::Rejected(Rejection::NoHistory)) => Ok(None),
            heads => Ok(heads?.into_iter().find(|head| head.checkpoint.claim().epoch == epoch)),
        }
    }

    /// Like [`Self::head`], proven against the ledger's checkpoint.
    pub async fn epoch_end(
        &mut self,
        checkpoint: &Signed<Checkpoint>,
    ) -> Result<Option<EpochEnd>, Setback> {
        let Some(head) = self.head(checkpoint.claim().epoch).await? else { return Ok(None) };
        Ok(epoch_ends(self.server, self.object, std::slice::from_ref(checkpoint), vec![head])?
            .pop())
    }

    /// They start where the server's history does. The caller judges whether that is too late.
    pub async fn epoch_ends(
        &mut self,
        window: Window,
        checkpoints: &[Signed<Checkpoint>],
    ) -> Result<Vec<EpochEnd>, Setback> {
        let heads = match self.line.call(&ListHeads { object: self.object, window }).await {
            Err(Error::Rejected(Rejection::NoHistory)) => return Ok(Vec::new()),
            answer => answer?.0,
        };
        let wanted = checkpoints.first().map(|signed| signed.claim().epoch);
        let heads: Vec<_> = heads
            .into_iter()
            .skip_while(|head| Some(head.checkpoint.claim().epoch) < wanted)
            .collect();
        let first = heads.first().map(|head| head.checkpoint.claim().epoch);
        let gone = checkpoints.partition_point(|signed| Some(signed.claim().epoch) < first);
        Ok(epoch_ends(self.server, self.object, &checkpoints[gone..], heads)?)
    }

    /// Runs `audit` to its end, and returns the entries of the unanswered requests that it found.
    /// `seen` gets the entries as they go by, before the stretch has passed.
    pub async fn complete(
        &mut self,
        window: Window,
        mut audit: StretchAudit,
        mut seen: impl FnMut(&[Receipt]),
    ) -> Result<Vec<Receipt>, Setback> {
        let object = self.object;
        while let Some(from) = audit.wanted() {
            let Entries(page) = self.line.call(&ListEntries { object, window, from }).await?;
            let (taken, page, fed) = blocking(move || (audit.feed(&page), page, audit)).await;
            audit = fed;
            match taken {
                Ok(count) => seen(&page[..count]),
                Err(Failure::NeedsEntry { offending, earlier, reason }) => {
                    let asked =
                        self.line.call(&ListEntries { object, window, from: earlier }).await;
                    if let Some(earlier) = asked.ok().and_then(|page| page.0.into_iter().next()) {
                        let [earlier, offending] = [earlier, *offending].map(Statement::Receipt);
                        consistent(self.server, &[&earlier, &offending])?;
                    }
                    return Err(Failure::Unverifiable(reason).into());
                }
                Err(failure) => return Err(failure.into()),
            }
        }
        Ok(audit.into_found())
    }
}
