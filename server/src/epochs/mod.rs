//! An epoch ends in three durable steps: the switch to the next one, its checkpoint, and the
//! checkpoint's publication. A crash between any two is made good at the next start.

mod publish;
mod seal;

use std::sync::{Arc, OnceLock};
use std::time::Duration;

use ghostor_proto::map::Map;
use ghostor_proto::{Epoch, Hash, Rejection};
use tokio::sync::{Mutex, RwLock, watch};

pub use publish::keep_publishing;
pub use seal::StoredNodes;

use crate::Error;
use crate::node::{Node, millis, now};
use crate::store::rows::Calendar;
use crate::store::{StoreError, Transaction, keys};

const RETRY: Duration = Duration::from_secs(5);
const PUBLISHING_AT_START: Duration = Duration::from_secs(5);
const MOST_TRIES_TO_MINE: u32 = 12;

#[derive(Default)]
pub struct Epochs {
    /// Follows the durable calendar's `sealed`.
    sealed: watch::Sender<Epoch>,
    /// The last epoch that is final on the ledger, and that it shares with this store.
    published: watch::Sender<Option<Epoch>>,
    /// Why the last try to publish failed, if it did.
    ledger_trouble: watch::Sender<Option<String>>,
    /// Follows the durable floor. Whoever reads old history holds it, so that none goes meanwhile.
    pub floor: RwLock<Epoch>,
    sealing: Mutex<()>,
    publishing: Mutex<()>,
    /// Set once the ledger shows a checkpoint that is not this store's.
    diverged: OnceLock<Epoch>,
}

impl Epochs {
    pub fn sealed(&self) -> Epoch {
        *self.sealed.borrow()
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
        let mut tries = 1..MOST_TRIES_TO_MINE;
        loop {
            match self.publish_sealed().await {
                Err(error) if error.is_not_mined() && tries.next().is_some() => {}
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
        self.load_epochs().await?;
        if self.settings.salvage {
            tracing::warn!("serving reads only; each answer may be a proof of a rollback");
            return Ok(());
        }
        // Before sealing: a store that is behind its ledger must not sign a rival checkpoint.
        match self.compare_and_publish().await {
            Err(error) if error.is_ledger_away() => {
                tracing::warn!(
                    "starting before this folder and the ledger are seen to agree: {error}"
                );
            }
            other => other?,
        }
        Ok(self.seal_ended().await?)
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

    pub(crate) async fn load_epochs(&self) -> Result<(), StoreError> {
        self.epochs.sealed.send_replace(self.calendar().await?.sealed);
        let retained = self.store.transact(|txn| txn.get(&keys::retained())).await?;
        *self.epochs.floor.write().await = retained.unwrap_or_default().floor;
        Ok(())
    }

    pub(crate) async fn calendar(&self) -> Result<Calendar, StoreError> {
        self.store.transact(|txn| txn.require(&keys::calendar())).await
    }

    /// Does nothing more if `epoch` has ended already.
    async fn end_epoch(self: &Arc<Self>, epoch: Epoch) -> Result<(), StoreError> {
        let switch = move |txn: &mut Transaction| {
            let calendar = txn.require(&keys::calendar())?;
            if calendar.open == epoch {
                let next = Calendar { open: epoch.next(), opened_at: now(), ..calendar };
                txn.put(keys::calendar(), &next);
            }
            Ok::<_, StoreError>(())
        };
        self.store.transact(switch).await?;
        self.seal_ended().await
    }

    async fn end_epoch_when_due(self: &Arc<Self>) -> Result<(), StoreError> {
        // A failed store may have left the last one half closed.
        self.seal_ended().await?;
        let Calendar { open, opened_at, .. } = self.calendar().await?;
        // If the clock was set back, the epoch still lasts no longer than one epoch from now.
        let elapsed = now().saturating_sub(opened_at);
        let left = millis(self.settings.epoch).saturating_sub(elapsed);
        tokio::time::sleep(Duration::from_millis(left)).await;
        if self.epochs.require_in_step().is_err() {
            return Ok(());
        }
        self.end_epoch(open).await
    }
}

pub async fn close_on_time(node: Arc<Node>) {
    while node.epochs.require_in_step().is_ok() {
        if let Err(error) = node.end_epoch_when_due().await {
            tracing::error!("cannot close the epoch: {error}");
            tokio::time::sleep(RETRY).await;
        }
    }
}
