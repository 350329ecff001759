//! Puts sealed checkpoints on the ledger, in order, always with the same bytes, and watches them
//! until they are final: till then a chain may drop them.

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::select;
use ghostor_ledger::LedgerError;
use ghostor_proto::crypto::Signed;
use ghostor_proto::{Checkpoint, Epoch};

use crate::Error;
use crate::error::Problem;
use crate::keeper::Term;
use crate::node::Node;
use crate::store::{StoreError, Transaction, keys};

const FIRST_RETRY: Duration = Duration::from_millis(250);
const LONGEST_RETRY: Duration = Duration::from_secs(30);

pub async fn keep_publishing(node: Arc<Node>) {
    let (mut sealed, mut terms) = (node.epochs.sealed.subscribe(), node.keeping.watch());
    let mut retry = FIRST_RETRY;
    loop {
        sealed.mark_unchanged();
        terms.mark_unchanged();
        let published = async { node.note_final(node.publish_sealed().await?).await }.await;
        let trouble = published.as_ref().err().map(|error| format!("cannot publish: {error}"));
        node.epochs.ledger_trouble.send_replace(trouble);
        match published {
            Ok(()) if node.epochs.published() < Some(node.epochs.sealed()) => {
                let (sealed, term) = (pin!(sealed.changed()), pin!(terms.changed()));
                let _ = tokio::time::timeout(retry, select(sealed, term)).await;
                retry = retry.mul_f32(1.3).min(LONGEST_RETRY);
            }
            Ok(()) => {
                retry = FIRST_RETRY;
                let _ = sealed.changed().await;
            }
            Err(error) if node.epochs.require_in_step().is_err() => {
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

impl Node {
    /// Returns the last epoch that is written, and perhaps not final. Only the keeper writes any.
    pub(crate) async fn publish_sealed(&self) -> Result<Option<Epoch>, Error> {
        let _alone = self.epochs.publishing.lock().await;
        let mut epoch = self.first_unpublished().await?;
        // Each process has its own copy of a hosted ledger, and fills it itself.
        let is_hosted = self.identity.public.descriptor().ledger.is_hosted();
        let term = if is_hosted { Some(Term::Sole) } else { self.keeping.term() };
        while let Some(checkpoint) = self.sealed_checkpoint(epoch, term).await? {
            if let Err(error) = self.ledger.publish(&self.identity.public, &checkpoint).await {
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
        let settled = self.ledger.latest_final(self.id()).await?.min(written);
        self.epochs
            .published
            .send_if_modified(|known| settled > std::mem::replace(known, settled.max(*known)));
        Ok(())
    }

    /// `None` unless the epoch is sealed, and `term` holds.
    async fn sealed_checkpoint(
        &self,
        epoch: Epoch,
        term: Option<Term>,
    ) -> Result<Option<Signed<Checkpoint>>, StoreError> {
        let Some(term) = term else { return Ok(None) };
        let read = move |txn: &Transaction| {
            let is_sealed = term.holds(txn)? && epoch <= txn.require(&keys::calendar())?.sealed;
            is_sealed.then(|| Ok(txn.require(&keys::sealed(epoch))?.checkpoint)).transpose()
        };
        self.store.look(read).await
    }

    /// Fails if the ledger's latest checkpoint is not this store's.
    pub(crate) async fn first_unpublished(&self) -> Result<Epoch, Error> {
        let Some(theirs) = self.ledger.newest(self.id()).await? else { return Ok(Epoch(0)) };
        let latest = theirs.claim().epoch;
        // An endpoint could make up anything else, and must not be able to stop the server with it.
        self.identity.public.check(&theirs).map_err(|_| LedgerError::NoCheckpoint(latest))?;
        match self.sealed_checkpoint(latest, Some(Term::Sole)).await? {
            Some(ours) if ours == theirs => Ok(latest.next()),
            _ => Err(Problem::BehindLedger(*self.epochs.diverged.get_or_init(|| latest)).into()),
        }
    }
}
