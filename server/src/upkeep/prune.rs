//! Prunes history by the policy in the last checkpoint that is on the ledger.
//!
//! The **floor** is the last epoch whose history is gone. Its map stays, and the entry at each head
//! in it, since the next epoch goes on from those. The floor is raised durably before anything is
//! deleted, because a request that is not found may be refused only where history is whole.

use ghostor_io::blocking;
use ghostor_proto::{Epoch, Head, LedgerIdentity, Policy, Seq};

use super::pause::require_leave;
use crate::error::StoreError;
use crate::keeper::Term;
use crate::records::rows::Retained;
use crate::records::{Key, Shredder, Store, Transaction, keys};

const READERS_LAG_SECONDS: u64 = 24 * 3600;

pub struct Pruner {
    /// How many final epochs are left out of account.
    lag: u64,
    store: Store,
}

impl Pruner {
    pub fn new(ledger: LedgerIdentity, policy: &Policy, store: Store) -> Self {
        // On a chain, a reader's endpoint may not have seen yet what this one calls final.
        let lag =
            if ledger.is_chain() { READERS_LAG_SECONDS.div_ceil(policy.epoch_seconds) } else { 0 };
        Self { lag, store }
    }

    pub async fn prune(&self, published: Option<Epoch>, term: Term) -> Result<(), StoreError> {
        let Some(published) = published else { return Ok(()) };
        let published = Epoch(published.0.saturating_sub(self.lag));
        let raise = move |txn: &mut Transaction| {
            require_leave(txn, term)?;
            let allowed = txn.require(&keys::sealed(published))?.checkpoint.claim().floor();
            let mut retained = txn.get(&keys::retained())?.unwrap_or_default();
            if allowed > retained.floor {
                retained.floor = allowed;
                txn.put(keys::retained(), &retained);
            }
            Ok::<_, StoreError>(retained)
        };
        let Retained { floor, cleared } = self.store.transact(raise).await?;
        for epoch in (cleared.0 + 1..=floor.0).map(Epoch) {
            self.clear(epoch, term).await?;
            let note = move |txn: &mut Transaction| {
                require_leave(txn, term)?;
                txn.put(keys::retained(), &Retained { floor, cleared: epoch });
                Ok::<_, StoreError>(())
            };
            self.store.transact(note).await?;
        }
        Ok(())
    }

    /// After a crash this runs again, and finds what is left.
    async fn clear(&self, epoch: Epoch, term: Term) -> Result<(), StoreError> {
        let mut shredder = Shredder::guarded(&self.store, move |txn| require_leave(txn, term));
        let mut touched = self.store.pages(keys::touched_in(epoch..epoch.next()), 1024);
        while let Some(rows) = touched.next().await? {
            for (key, head) in rows {
                self.clear_object(&mut shredder, epoch, key, head).await?;
            }
        }
        let mut stale = self.store.pages(keys::stale_nodes_in(epoch), 1);
        while let Some(rows) = stale.next().await? {
            for (key, nodes) in rows {
                let nodes = nodes.0.iter().map(|node| keys::map_node(node).bytes);
                shredder.delete(nodes.chain([key.bytes]).collect()).await?;
            }
        }
        shredder.delete_all(keys::requests_in(epoch)).await
    }

    async fn clear_object(
        &self,
        shredder: &mut Shredder<'_>,
        epoch: Epoch,
        touched: Key<Head>,
        head: Head,
    ) -> Result<(), StoreError> {
        let (store, object) = (self.store.clone(), keys::object_at_end(&touched)?);
        let earlier = keys::mapped_by(object, Epoch(epoch.0 - 1));
        let (mapped, before) =
            blocking(move || store.scan_settled(earlier, 1)).await?.pop().unzip();
        for seq in before.map_or(Seq::FIRST, |before| before.seq).0..head.seq.0 {
            shredder.delete(vec![keys::entry(object, Seq(seq)).bytes]).await?;
        }
        shredder.delete(mapped.into_iter().chain([touched]).map(|key| key.bytes).collect()).await
    }
}
