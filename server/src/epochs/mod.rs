//! An epoch ends in three durable steps: the switch to the next one, its checkpoint, and the
//! checkpoint's publication. A crash between any two is made good at the next start.

mod publish;
mod seal;

use std::ops::RangeInclusive;
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use ghostor_io::blocking;
use ghostor_proto::map::Map;
use ghostor_proto::{Epoch, Hash, Rejection};
use tokio::sync::{Mutex, watch};

pub use publish::keep_publishing;
pub use seal::StoredNodes;

use crate::Error;
use crate::keeper::Term;
use crate::node::{Node, millis, now};
use crate::store::rows::Calendar;
use crate::store::{self, StoreError, Transaction, keys};

const RETRY: Duration = Duration::from_secs(5);
const PUBLISHING_AT_START: Duration = Duration::from_secs(5);
const MOST_TRIES_TO_MINE: u32 = 12;
const LONGEST_WAIT_FOR_KEEPER: Duration = Duration::from_secs(600);

#[derive(Default)]
pub struct Epochs {
    /// These three follow the records, some way behind. They wake chores, and decide no answer.
    open: watch::Sender<Epoch>,
    sealed: watch::Sender<Epoch>,
    floor: watch::Sender<Epoch>,
    /// The last epoch that is final on the ledger, and that it shares with this store.
    published: watch::Sender<Option<Epoch>>,
    /// Why the last try to publish failed, if it did.
    ledger_trouble: watch::Sender<Option<String>>,
    sealing: Mutex<()>,
    publishing: Mutex<()>,
    /// Set once the ledger shows a checkpoint that is not this store's.
    diverged: OnceLock<Epoch>,
}

impl Epochs {
    pub fn sealed(&self) -> Epoch {
        *self.sealed.borrow()
    }

    pub fn floor(&self) -> Epoch {
        *self.floor.borrow()
    }

    pub fn published(&self) -> Option<Epoch> {
        *self.published.borrow()
    }

    pub fn watch_published(&self) -> watch::Receiver<Option<Epoch>> {
        self.published.subscribe()
    }

    pub fn ledger_trouble(&self) -> Option<String> {
        self.ledger_trouble.borrow().clone()
    }

    pub fn require_in_step(&self) -> Result<(), Rejection> {
        let stopped = |_| Err(Rejection::Unavailable("its data differs from its ledger".into()));
        self.diverged.get().map_or(Ok(()), stopped)
    }
}

impl Node {
    /// Checkpoints the open epoch, and returns it once the ledger has it.
    pub async fn close_epoch(self: &Arc<Self>) -> Result<Epoch, Error> {
        if self.settings.salvage || self.epochs.require_in_step().is_err() {
            return Err(Error::setup(
                "this server closes no epochs; `ghostor server status` says why",
            ));
        }
        let open = self.calendar().await?.open;
        self.end_epoch(open).await?;
        let (mut tries, start) = (1..MOST_TRIES_TO_MINE, Instant::now());
        loop {
            if let Some(term) = self.keeping.term()
                && let Err(error) = self.seal_ended(term).await
                && self.store.look(move |txn| term.holds(txn)).await?
            {
                return Err(error.into());
            }
            match self.publish_sealed().await {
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
                    let _ = self.note_final(written?).await;
                    return Ok(open);
                }
            }
        }
    }

    pub(crate) async fn resume_epochs(self: &Arc<Self>) -> Result<(), Error> {
        let genesis = self.checkpoint(Epoch(0), Hash::ZERO, Map::EMPTY);
        let begin = move |txn: &mut Transaction| {
            if txn.get(&keys::calendar())?.is_none() {
                txn.put(keys::sealed(Epoch(0)), &genesis);
                let calendar = Calendar { open: Epoch(1), opened_at: now(), sealed: Epoch(0) };
                txn.put(keys::calendar(), &calendar);
            }
            Ok::<_, StoreError>(())
        };
        self.store.transact(begin).await?;
        self.kept_epochs().await?;
        if self.settings.salvage {
            tracing::warn!("serving reads only; each answer may be a proof of a rollback");
            return Ok(());
        }
        if self.store.is_shared() {
            self.require_no_rollback().await?;
            self.beat().await?;
        }
        // Before sealing: a store that is behind its ledger must not sign a rival checkpoint.
        match self.compare_and_publish().await {
            Err(error) if error.is_ledger_away() => {
                tracing::warn!(
                    "starting before this folder and the ledger are seen to agree: {error}"
                );
            }
            Err(error) => {
                self.resign().await;
                return Err(error);
            }
            Ok(()) => {}
        }
        match self.keeping.term() {
            Some(Term::Sole) => Ok(self.seal_ended(Term::Sole).await?),
            // A term would not last through that, since no beats go out yet.
            _ => Ok(()),
        }
    }

    pub(crate) async fn require_no_rollback(self: &Arc<Self>) -> Result<(), StoreError> {
        let node = self.clone();
        blocking(move || store::require_no_rollback(node.store.records())).await
    }

    /// A chain takes one checkpoint a block, and serving does not wait for a backlog of them.
    async fn compare_and_publish(&self) -> Result<(), Error> {
        let publish = async { self.note_final(self.publish_sealed().await?).await };
        if !self.identity.public.descriptor().ledger.is_chain() {
            return publish.await;
        }
        self.first_unpublished().await?;
        let _ = tokio::time::timeout(PUBLISHING_AT_START, publish).await;
        Ok(())
    }

    /// The epochs whose maps are there now: from the floor to the last that is sealed.
    pub(crate) async fn kept_epochs(&self) -> Result<RangeInclusive<Epoch>, StoreError> {
        let read = |txn: &Transaction| {
            let floor = txn.get(&keys::retained())?.unwrap_or_default().floor;
            Ok::<_, StoreError>((floor, txn.require(&keys::calendar())?))
        };
        let (floor, calendar) = self.store.look(read).await?;
        raise(&self.epochs.floor, floor);
        raise(&self.epochs.sealed, calendar.sealed);
        raise(&self.epochs.open, calendar.open);
        Ok(floor..=calendar.sealed)
    }

    /// Takes its turn, so on records of its own, every job before it has ended.
    pub(crate) async fn calendar(&self) -> Result<Calendar, StoreError> {
        self.store.transact(|txn| txn.require(&keys::calendar())).await
    }

    /// Does nothing if `epoch` has ended already. Every entry's transaction reads the calendar, so
    /// on every process this comes after all entries of the old epoch.
    async fn end_epoch(&self, epoch: Epoch) -> Result<(), StoreError> {
        let switch = move |txn: &mut Transaction| {
            let calendar = txn.require(&keys::calendar())?;
            if calendar.open == epoch {
                let next = Calendar { open: epoch.next(), opened_at: now(), ..calendar };
                txn.put(keys::calendar(), &next);
            }
            Ok::<_, StoreError>(())
        };
        self.store.transact(switch).await
    }

    async fn end_epoch_when_due(self: &Arc<Self>, term: Term) -> Result<(), StoreError> {
        self.seal_ended(term).await?;
        let Calendar { open, opened_at, sealed } = self.calendar().await?;
        if sealed.next() < open {
            return Ok(());
        }
        // If the clock was set back, the epoch still lasts no longer than one epoch from now.
        let elapsed = now().saturating_sub(opened_at);
        let left = Duration::from_millis(millis(self.settings.epoch).saturating_sub(elapsed));
        let mut opens = self.epochs.open.subscribe();
        let ended_by_hand =
            tokio::time::timeout(left, opens.wait_for(|now| *now > open)).await.is_ok();
        if ended_by_hand || self.epochs.require_in_step().is_err() {
            return Ok(());
        }
        self.end_epoch(open).await
    }
}

fn raise(known: &watch::Sender<Epoch>, seen: Epoch) {
    known.send_if_modified(|known| seen > std::mem::replace(known, seen.max(*known)));
}

pub async fn close_on_time(node: Arc<Node>, term: Term) {
    while node.epochs.require_in_step().is_ok() {
        if let Err(error) = node.end_epoch_when_due(term).await {
            tracing::error!("cannot close the epoch: {error}");
            tokio::time::sleep(RETRY.min(node.settings.takeover)).await;
        }
    }
}
