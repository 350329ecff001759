//! Reads the final checkpoints from the ledger itself, never through the server.

use ghostor_ledger::LedgerError;
use ghostor_proto::crypto::Signed;
use ghostor_proto::{Checkpoint, Epoch, Window};
use ghostor_sdk::Error;
use ghostor_sdk::internal::{Cause, LedgerMark, Watched};

use super::Setback;
use crate::Verifier;
use crate::audit::{self, Failure};
use crate::report::Remarks;

/// Bounds a pass's memory. That is over seven years of 15-minute epochs; the next pass goes on.
pub const MAX_CHECKPOINTS: usize = 1 << 18;

/// A run of final checkpoints that has passed check 1.
pub struct Final {
    first: Epoch,
    checkpoints: Vec<Signed<Checkpoint>>,
    /// The ledger's last final epoch, which may be past the end of the run.
    pub latest: Epoch,
    pub read_at: u64,
    /// Set if the ledger has lost checkpoints that it had before.
    pub went_back: bool,
    /// The last epoch whose history the server's published policy has let it drop.
    pub floor: Epoch,
    /// The first epoch that any of the pass's objects has a stake in, and has not been checked in.
    pub first_due: Option<Epoch>,
}

impl Final {
    /// Reads from `first`, or from the anchor of the latest epoch's window if that is earlier.
    pub async fn fetch(
        verifier: &Verifier,
        first: Epoch,
        pinned: Option<&Signed<Checkpoint>>,
    ) -> Result<Self, Setback> {
        let (server, ledger) = (verifier.home.server(), verifier.home.ledger()?);
        let read_at = verifier.now();
        let latest = ledger.latest_final(server.id()).await.map_err(setback)?;
        // A new contract has nothing final yet, and an endpoint may be catching up. If either lasts,
        // that is an alarm like any other outage.
        let is_behind = latest.is_none() || latest < pinned.map(|pinned| pinned.claim().epoch);
        if is_behind && server.descriptor().ledger.is_chain() {
            let missing = latest.map_or(Epoch(0), Epoch::next);
            return Err(Setback::Away(format!("epoch {missing} is not final at its endpoint")));
        }
        let emptied =
            || Failure::Unverifiable("the ledger has lost all of the server's checkpoints".into());
        let latest = latest.ok_or_else(emptied)?;

        let first = first.min(Window::containing(latest).anchor());
        let count = (latest.0 - first.0).min(MAX_CHECKPOINTS as u64 - 1) as usize + 1;
        let mut checkpoints = Vec::new();
        while checkpoints.len() < count {
            let (from, missing) =
                (Epoch(first.0 + checkpoints.len() as u64), count - checkpoints.len());
            let page = ledger.read(server.id(), from, missing as u32).await.map_err(setback)?;
            let is_huge = |signed: &Signed<Checkpoint>| signed.claim().is_oversized();
            if page.checkpoints.is_empty() || page.checkpoints.iter().any(is_huge) {
                return Err(Setback::Away(format!(
                    "the ledger gives no checkpoint for epoch {from}"
                )));
            }
            checkpoints.extend(page.checkpoints.into_iter().take(missing));
        }
        audit::checkpoints(server, first, &checkpoints, pinned)?;
        let went_back = pinned.is_some_and(|pinned| pinned.claim().epoch > latest);
        let floor =
            checkpoints.iter().map(|signed| signed.claim().floor()).max().unwrap_or_default();
        Ok(Self { first, checkpoints, latest, read_at, went_back, floor, first_due: None })
    }

    /// The last epoch that can be checked in this pass.
    pub fn last(&self) -> Epoch {
        self.checkpoints.last().map_or(self.first, |signed| signed.claim().epoch)
    }

    pub fn checkpoint(&self, epoch: Epoch) -> Option<&Signed<Checkpoint>> {
        self.checkpoints.get(usize::try_from(epoch.0.checked_sub(self.first.0)?).ok()?)
    }

    /// The windows from the one that holds `from` to the last, with their checkpoints.
    pub fn windows(&self, from: Epoch) -> impl Iterator<Item = (Window, &[Signed<Checkpoint>])> {
        let first = Some(Window::containing(from)).filter(|_| from <= self.last());
        let windows = std::iter::successors(first, |w| (w.last() < self.last()).then(|| w.next()));
        windows.map_while(|window| {
            let start = window.anchor().0.checked_sub(self.first.0)? as usize;
            let end = (window.last().min(self.last()).0 - self.first.0) as usize;
            Some((window, self.checkpoints.get(start..=end)?))
        })
    }
}

fn setback(error: LedgerError) -> Setback {
    match error {
        LedgerError::Disagreement(_)
        | LedgerError::NoCheckpoint(_)
        | LedgerError::ForeignContract => Failure::Unverifiable(error.to_string()).into(),
        _ => Setback::Away(error.to_string()),
    }
}

/// The ledger's newest checkpoints, read now.
pub async fn current(verifier: &Verifier) -> Result<Final, Setback> {
    Final::fetch(verifier, Epoch(u64::MAX), None).await
}

/// Returns `None` if there is nothing to check against, or if finding the `earliest` epoch has met
/// a setback. The home then says why.
pub async fn read(
    verifier: &Verifier,
    watchlist: &[Watched],
    earliest: Result<Option<Epoch>, Setback>,
    remarks: &mut Remarks,
) -> Result<Option<Final>, Error> {
    let LedgerMark { newest, away_since } = verifier.home.ledger_mark().await?;
    let pinned = newest.as_ref().map(|(checkpoint, _)| checkpoint);
    let fetch = async {
        let anchor = earliest?.map(|epoch| Window::containing(epoch).anchor());
        let first = anchor.into_iter().chain(pinned.map(|pinned| pinned.claim().epoch)).min();
        Final::fetch(verifier, first.unwrap_or(Epoch(u64::MAX)), pinned).await
    };

    match verifier.in_time(fetch).await {
        Ok(ledger) => {
            note_progress(verifier, &ledger, newest, !watchlist.is_empty()).await?;
            let first_due = watchlist.iter().filter_map(first_due).min();
            return Ok(Some(Final { first_due, ..ledger }));
        }
        Err(Setback::Local(error)) => return Err(error),
        Err(Setback::Failed(failure)) => verifier.alarm_for(None, Cause::Ledger, failure).await?,
        Err(Setback::Away(cause)) => {
            let (now, limit) = (verifier.now(), verifier.deadline_text());
            let since = verifier.began(away_since);
            verifier.home.set_ledger_mark(LedgerMark { newest, away_since: Some(since) }).await?;
            if !verifier.will_retry && verifier.is_overdue(since, now) {
                let message = format!("the ledger has been out of reach for over {limit}: {cause}");
                verifier.alarm(None, Cause::Overdue, message).await?;
            }
            remarks.delays.insert(None, cause);
        }
    }
    Ok(None)
}

/// The first epoch that the object is yet to be checked in, or checked in again.
pub fn first_unchecked(watched: &Watched) -> Option<Epoch> {
    watched.watch_from.into_iter().chain(watched.statement_epochs.map(|(first, _)| first)).min()
}

/// An object that has only been added has missed nothing yet, however long ago that was.
pub fn first_due(watched: &Watched) -> Option<Epoch> {
    match watched.verified_through {
        Some(_) => first_unchecked(watched),
        None => watched.statement_epochs.map(|(first, _)| first),
    }
}

async fn note_progress(
    verifier: &Verifier,
    ledger: &Final,
    before: Option<(Signed<Checkpoint>, u64)>,
    is_watching: bool,
) -> Result<(), Error> {
    let latest = ledger.latest;
    let newest = match before {
        Some((pinned, seen_at)) if pinned.claim().epoch >= ledger.last() => {
            let epoch = pinned.claim().epoch;
            if ledger.went_back {
                let message =
                    format!("the ledger had epoch {epoch}, and now ends at epoch {latest}");
                verifier.alarm(None, Cause::Ledger, message).await?;
            } else if is_watching && epoch == latest && verifier.is_overdue(seen_at, ledger.read_at)
            {
                let limit = verifier.deadline_text();
                let message = format!("no checkpoint has followed epoch {epoch} for over {limit}");
                verifier.alarm(None, Cause::Overdue, message).await?;
            }
            Some((pinned, verifier.began(Some(seen_at))))
        }
        _ => ledger.checkpoints.last().map(|newest| (newest.clone(), ledger.read_at)),
    };
    verifier.home.set_ledger_mark(LedgerMark { newest, away_since: None }).await
}
