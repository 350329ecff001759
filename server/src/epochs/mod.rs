//! An epoch ends in three durable steps: the switch to the next one, its checkpoint, and the
//! checkpoint's publication. A crash between any two is made good at the next start.

mod history;
mod lists;
mod map_nodes;
mod publish;
mod seal;
mod timeline;

use std::sync::Arc;
use std::time::{Duration, Instant};

use ghostor_proto::Epoch;

pub use history::History;
pub use publish::{Publisher, first_unpublished};
pub use seal::Sealer;
pub use timeline::Timeline;

use crate::clock::{millis, now};
use crate::error::{Error, StoreError, log_seldom};
use crate::keeper::{Election, Term};
use crate::records::Store;
use crate::records::rows::Calendar;

const RETRY: Duration = Duration::from_secs(5);
const MOST_TRIES_TO_MINE: u32 = 12;
const LONGEST_WAIT_FOR_KEEPER: Duration = Duration::from_secs(600);

/// Takes epochs through those steps, on time or when the operator asks.
pub struct Epochs {
    pub(crate) timeline: Arc<Timeline>,
    pub(crate) sealer: Sealer,
    pub(crate) publisher: Arc<Publisher>,
    pub(crate) election: Arc<Election>,
    pub(crate) length: Duration,
    pub(crate) takeover: Duration,
    pub(crate) is_salvaging: bool,
    pub(crate) store: Store,
}

impl Epochs {
    /// Checkpoints the open epoch, and returns it once the ledger has it.
    pub async fn close_epoch(&self) -> Result<Epoch, Error> {
        if self.is_salvaging || self.publisher.require_in_step().is_err() {
            return Err(Error::setup(
                "this server closes no epochs; `ghostor server status` says why",
            ));
        }
        let open = self.store.calendar().await?.open;
        self.timeline.end_epoch(open).await?;
        let (mut tries, start) = (1..MOST_TRIES_TO_MINE, Instant::now());
        loop {
            if let Some(term) = self.election.term()
                && let Err(error) = self.sealer.seal_ended(term).await
                && self.store.look(move |txn| term.holds(txn)).await?
            {
                return Err(error.into());
            }
            match self.publisher.publish_sealed().await {
                Err(error) if error.is_not_mined() && tries.next().is_some() => {}
                Ok(written) if written < Some(open) => {
                    if start.elapsed() > LONGEST_WAIT_FOR_KEEPER {
                        return Err(Error::setup(format!(
                            "epoch {open} has ended, but the keeper has not published it; see \
                             `ghostor server status` on each process"
                        )));
                    }
                    tokio::time::sleep(Duration::from_millis(20) + start.elapsed() / 8).await;
                }
                written => {
                    // If this cannot find out, `keep_publishing` will, or will say why not.
                    let _ = self.publisher.note_final(written?).await;
                    return Ok(open);
                }
            }
        }
    }

    pub(crate) async fn resume(&self) -> Result<(), Error> {
        self.sealer.begin().await?;
        self.timeline.kept_epochs().await?;
        if self.is_salvaging {
            tracing::warn!("serving reads only; each answer may be a proof of a rollback");
            return Ok(());
        }
        if self.store.is_shared() {
            self.store.require_no_rollback().await?;
            self.election.beat().await?;
        }
        // Before sealing: a store that is behind its ledger must not sign a rival checkpoint.
        match self.publisher.compare_and_publish().await {
            Err(error) if error.is_ledger_away() => {
                tracing::warn!(
                    "starting before this folder and the ledger are seen to agree: {error}"
                );
            }
            Err(error) => {
                self.election.resign().await;
                return Err(error);
            }
            Ok(()) => {}
        }
        match self.election.term() {
            Some(Term::Sole) => Ok(self.sealer.seal_ended(Term::Sole).await?),
            // A term would not last through that, since no beats go out yet.
            _ => Ok(()),
        }
    }

    async fn end_epoch_when_due(&self, term: Term) -> Result<(), StoreError> {
        self.sealer.seal_ended(term).await?;
        let Calendar { open, opened_at, sealed, .. } = self.store.calendar().await?;
        if sealed.next() < open {
            return Ok(());
        }
        // If the clock was set back, the epoch still lasts no longer than one epoch from now.
        let elapsed = now().saturating_sub(opened_at);
        let left = Duration::from_millis(millis(self.length).saturating_sub(elapsed));
        let mut opens = self.timeline.open.subscribe();
        let ended_by_hand =
            tokio::time::timeout(left, opens.wait_for(|now| *now > open)).await.is_ok();
        if ended_by_hand || self.publisher.require_in_step().is_err() {
            return Ok(());
        }
        self.timeline.end_epoch(open).await
    }

    pub(crate) async fn close_on_time(&self, term: Term) {
        while self.publisher.require_in_step().is_ok() {
            if let Err(error) = self.end_epoch_when_due(term).await {
                tracing::error!("cannot close the epoch: {error}");
                tokio::time::sleep(RETRY.min(self.takeover)).await;
            }
        }
    }

    /// Stands for keeper, and keeps this process abreast of the epochs that others end and seal.
    pub(crate) async fn keep_beating(&self) {
        while self.publisher.require_in_step().is_ok() {
            let (beat, kept) = tokio::join!(self.election.beat(), self.timeline.kept_epochs());
            if let Err(error) = beat.and(kept) {
                log_seldom(format_args!("signing nothing for now: {error}"));
            }
            tokio::time::sleep(self.election.time_between_beats()).await;
        }
        self.election.resign().await;
    }
}
