//! Prunes history by the policy in the last checkpoint that is on the ledger, and never sooner than
//! the policy under which it was signed allows.
//!
//! The **floor** is the last epoch whose history is gone. Its map stays, and the entry at each head
//! in it, since the next epoch goes on from those. The floor is raised durably before anything is
//! deleted, because a request that is not found may be refused only where history is whole.

use ghostor_io::blocking;
use ghostor_proto::changes::{PAGES_PER_REPLY, SEASON_EPOCHS};
use ghostor_proto::{Checkpoint, Epoch, Head, LedgerIdentity, Policy, Seq};

use super::pause::require_leave;
use super::unreadable::Unreadable;
use crate::error::StoreError;
use crate::keeper::Term;
use crate::records::rows::Retained;
use crate::records::{Key, Shredder, Store, Transaction, keys};

const READERS_LAG_SECONDS: u64 = 24 * 3600;

pub struct Pruner {
    /// How many final epochs are left out of account.
    lag: u64,
    unreadable: Unreadable,
    store: Store,
}

impl Pruner {
    pub fn new(
        ledger: LedgerIdentity,
        policy: &Policy,
        unreadable: Unreadable,
        store: Store,
    ) -> Self {
        // On a chain, a reader's endpoint may not have seen yet what this one calls final.
        let lag =
            if ledger.is_chain() { READERS_LAG_SECONDS.div_ceil(policy.epoch_seconds) } else { 0 };
        Self { lag, unreadable, store }
    }

    pub async fn prune(&self, published: Option<Epoch>, term: Term) -> Result<(), StoreError> {
        let Some(published) = published else { return Ok(()) };
        let published = Epoch(published.0.saturating_sub(self.lag));
        let allowed = self.highest_floor(published).await?;
        let raise = move |txn: &mut Transaction| {
            require_leave(txn, term)?;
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

    /// An epoch's entries were signed between the checkpoint before and its own, so it has the
    /// longer of their promises.
    async fn highest_floor(&self, published: Epoch) -> Result<Epoch, StoreError> {
        let read = move |txn: &Transaction| {
            let floor = txn.get(&keys::retained())?.unwrap_or_default().floor;
            Ok::<_, StoreError>((floor, txn.require(&keys::sealed(published))?))
        };
        let (mut floor, newest) = self.store.look(read).await?;
        let allowed = newest.checkpoint.claim().floor();
        if allowed <= floor {
            return Ok(floor);
        }
        let mut pages = self.store.pages(keys::sealed_in(floor..allowed.next()), 64);
        let mut before: Option<Checkpoint> = None;
        while let Some(rows) = self.unreadable.next(&mut pages).await? {
            for own in rows.iter().map(|(_, sealed)| sealed.checkpoint.claim()) {
                let is_kept = |promise: &Checkpoint| promise.keeps_until(own.epoch) > published;
                if before.iter().chain([own]).any(is_kept) {
                    return Ok(floor);
                }
                (floor, before) = (own.epoch, Some(own.clone()));
            }
        }
        Ok(floor)
    }

    /// After a crash this runs again, and finds what is left.
    async fn clear(&self, epoch: Epoch, term: Term) -> Result<(), StoreError> {
        let mut shredder = Shredder::guarded(&self.store, move |txn| require_leave(txn, term));
        let mut touched = self.store.pages(keys::touched_in(epoch..epoch.next()), 1024);
        while let Some(rows) = self.unreadable.next(&mut touched).await? {
            self.clear_objects(&mut shredder, epoch, rows).await?;
        }
        let mut stale = self.store.pages(keys::stale_nodes_in(epoch), 1);
        while let Some(rows) = self.unreadable.next(&mut stale).await? {
            for (key, nodes) in rows {
                let nodes = nodes.0.iter().map(|node| keys::map_node(node).bytes);
                shredder.delete(nodes.chain([key.bytes]).collect()).await?;
            }
        }
        // Now and then from the start, since a keeper of a release without lists leaves them behind.
        let first = if epoch.0.is_multiple_of(SEASON_EPOCHS) { Epoch(0) } else { epoch };
        let pages = keys::change_page(first, 0)..keys::change_pages_in(epoch).end;
        shredder.delete_range(pages, PAGES_PER_REPLY).await?;
        shredder.delete_all(keys::requests_in(epoch)).await
    }

    async fn clear_objects(
        &self,
        shredder: &mut Shredder<'_>,
        epoch: Epoch,
        touched: Vec<(Key<Head>, Head)>,
    ) -> Result<(), StoreError> {
        let objects = touched.iter().map(|(key, _)| keys::object_at_end(key));
        let objects = objects.collect::<Result<Vec<_>, _>>()?;
        let earlier =
            objects.clone().into_iter().map(move |id| keys::mapped_by(id, Epoch(epoch.0 - 1)));
        let store = self.store.clone();
        let earlier = blocking(move || store.first_settled(earlier)).await?;
        for (((touched, head), object), earlier) in touched.into_iter().zip(objects).zip(earlier) {
            let (mapped, before) = earlier.unzip();
            let Some(before) = self.unreadable.pass_over(before.transpose())? else { continue };
            for seq in before.map_or(Seq::FIRST, |before| before.seq).0..head.seq.0 {
                shredder.delete(vec![keys::entry(object, Seq(seq)).bytes]).await?;
            }
            shredder
                .delete(mapped.into_iter().chain([touched]).map(|key| key.bytes).collect())
                .await?;
        }
        Ok(())
    }
}
