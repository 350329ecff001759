//! Puts sealed checkpoints on the ledger, in order, always with the same bytes, and watches them
//! until they are final: till then a chain may drop them.

use std::pin::pin;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use futures_util::future::select;
use ghostor_ledger::{Ledger, LedgerError};
use ghostor_proto::crypto::Signed;
use ghostor_proto::{Checkpoint, Epoch, Rejection, ServerIdentity};
use tokio::sync::{Mutex, watch};

use super::Timeline;
use crate::error::{Error, Problem, StoreError};
use crate::keeper::{Election, Term};
use crate::records::{Store, Transaction, keys};

const FIRST_RETRY: Duration = Duration::from_millis(250);
const LONGEST_RETRY: Duration = Duration::from_secs(30);
const PUBLISHING_AT_START: Duration = Duration::from_secs(5);

pub struct Publisher {
    server: ServerIdentity,
    ledger: Arc<dyn Ledger>,
    /// The last epoch that is final on the ledger, and that it shares with this store.
    published: watch::Sender<Option<Epoch>>,
    /// Why the last try to publish failed, if it did.
    trouble: watch::Sender<Option<String>>,
    publishing: Mutex<()>,
    /// Set once the ledger shows a checkpoint that is not this store's.
    diverged: OnceLock<Epoch>,
    timeline: Arc<Timeline>,
    election: Arc<Election>,
    store: Store,
}

impl Publisher {
    pub fn new(
        server: ServerIdentity,
        ledger: Arc<dyn Ledger>,
        timeline: Arc<Timeline>,
        election: Arc<Election>,
        store: Store,
    ) -> Self {
        let (published, trouble, publishing, diverged) = Default::default();
        Self { server, ledger, published, trouble, publishing, diverged, timeline, election, store }
    }

    pub fn published(&self) -> Option<Epoch> {
        *self.published.borrow()
    }

    pub fn watch_published(&self) -> watch::Receiver<Option<Epoch>> {
        self.published.subscribe()
    }

    pub fn trouble(&self) -> Option<String> {
        self.trouble.borrow().clone()
    }

    pub fn require_in_step(&self) -> Result<(), Rejection> {
        let stopped = |_| Err(Rejection::Unavailable("its data differs from its ledger".into()));
        self.diverged.get().map_or(Ok(()), stopped)
    }

    pub async fn keep_publishing(&self) {
        let (mut sealed, mut terms) = (self.timeline.sealed.subscribe(), self.election.watch());
        let mut retry = FIRST_RETRY;
        loop {
            sealed.mark_unchanged();
            terms.mark_unchanged();
            let published = async { self.note_final(self.publish_sealed().await?).await }.await;
            let trouble = published.as_ref().err().map(|error| format!("cannot publish: {error}"));
            self.trouble.send_replace(trouble);
            self.election.note_ledger(!published.as_ref().is_err_and(Error::is_ledger_unreachable));
            match published {
                Ok(()) if self.published() < Some(self.timeline.sealed()) => {
                    let (sealed, term) = (pin!(sealed.changed()), pin!(terms.changed()));
                    let _ = tokio::time::timeout(retry, select(sealed, term)).await;
                    retry = retry.mul_f32(1.3).min(LONGEST_RETRY);
                }
                Ok(()) => {
                    retry = FIRST_RETRY;
                    let _ = sealed.changed().await;
                }
                Err(error) if self.require_in_step().is_err() => {
                    return tracing::error!("serving history only, because {error}");
                }
                Err(error) => {
                    tracing::warn!("cannot publish a checkpoint, and will try again: {error}");
                    tokio::time::sleep(retry).await;
                    retry = (retry * 2).min(LONGEST_RETRY);
                }
            }
        }
    }

    /// A chain takes one checkpoint a block, and serving does not wait for a backlog of them.
    pub(super) async fn compare_and_publish(&self) -> Result<(), Error> {
        let publish = async { self.note_final(self.publish_sealed().await?).await };
        if !self.server.descriptor().ledger.is_chain() {
            return publish.await;
        }
        self.first_unpublished().await?;
        let _ = tokio::time::timeout(PUBLISHING_AT_START, publish).await;
        Ok(())
    }

    /// Returns the last epoch that is written, and perhaps not final. Only the keeper writes any.
    pub async fn publish_sealed(&self) -> Result<Option<Epoch>, Error> {
        let _alone = self.publishing.lock().await;
        let mut epoch = self.first_unpublished().await?;
        // Each process has its own copy of a hosted ledger, and fills it itself.
        let is_hosted = self.server.descriptor().ledger.is_hosted();
        let term = if is_hosted { Some(Term::Sole) } else { self.election.term() };
        while let Some(checkpoint) = sealed_checkpoint(&self.store, epoch, term).await? {
            if let Err(error) = self.ledger.publish(&self.server, &checkpoint).await {
                // Only a read can show that this store has diverged.
                self.first_unpublished().await?;
                return Err(error.into());
            }
            tracing::info!(epoch = epoch.0, "a checkpoint is on the ledger");
            epoch = epoch.next();
        }
        Ok(epoch.previous())
    }

    /// Notes what is final, as far as `written` is known to be ours. History is pruned by that.
    pub(super) async fn note_final(&self, written: Option<Epoch>) -> Result<(), Error> {
        let settled = self.ledger.latest_final(self.server.id()).await?.min(written);
        self.published
            .send_if_modified(|known| settled > std::mem::replace(known, settled.max(*known)));
        Ok(())
    }

    /// Remembers it if this store has diverged.
    async fn first_unpublished(&self) -> Result<Epoch, Error> {
        let found = first_unpublished(&self.server, &*self.ledger, &self.store).await;
        found.map_err(|error| match error.rival_epoch() {
            Some(epoch) => Problem::BehindLedger(*self.diverged.get_or_init(|| epoch)).into(),
            None => error,
        })
    }
}

/// Fails if the ledger's latest checkpoint is not this store's.
pub async fn first_unpublished(
    server: &ServerIdentity,
    ledger: &dyn Ledger,
    store: &Store,
) -> Result<Epoch, Error> {
    let Some(theirs) = ledger.newest(server.id()).await? else { return Ok(Epoch(0)) };
    let latest = theirs.claim().epoch;
    // An endpoint could make up anything else, and must not be able to stop the server with it.
    server.check(&theirs).map_err(|_| LedgerError::NoCheckpoint(latest))?;
    match sealed_checkpoint(store, latest, Some(Term::Sole)).await? {
        Some(ours) if ours == theirs => Ok(latest.next()),
        _ => Err(Problem::BehindLedger(latest).into()),
    }
}

/// `None` unless the epoch is sealed, and `term` holds.
async fn sealed_checkpoint(
    store: &Store,
    epoch: Epoch,
    term: Option<Term>,
) -> Result<Option<Signed<Checkpoint>>, StoreError> {
    let Some(term) = term else { return Ok(None) };
    let read = move |txn: &Transaction| {
        let is_sealed = term.holds(txn)? && epoch <= txn.require(&keys::calendar())?.sealed;
        is_sealed.then(|| Ok(txn.require(&keys::sealed(epoch))?.checkpoint)).transpose()
    };
    store.look(read).await
}
