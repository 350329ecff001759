//! Builds an ended epoch's map and checkpoint. Nothing writes to that epoch's rows any more, so
//! this runs beside the requests of the next one.

use std::sync::Arc;

use ghostor_io::blocking;
use ghostor_proto::changes::Page;
use ghostor_proto::map::{Map, NodeChanges};
use ghostor_proto::{Checkpoint, Epoch, Format, Hash, Head, ObjectId, Policy, ServerId};
use tokio::sync::Mutex;

use super::Timeline;
use super::lists::Lister;
use super::map_nodes::{NodesByKey, StoredNodes};
use crate::clock::now;
use crate::config::Identity;
use crate::error::StoreError;
use crate::keeper::Term;
use crate::records::rows::{Calendar, MapNode, Sealed, StaleNodes};
use crate::records::{Key, Shredder, Store, Transaction, keys};

/// Objects mapped in one step, which bounds memory and each step's turn at the store.
const SLICE: usize = 2000;
const PAGES_AT_ONCE: usize = 64;
/// The objects' slices count from 1.
const LISTS_SLICE: u64 = 0;

/// What mapping some of an epoch's objects has changed.
struct Slice {
    heads: Vec<(ObjectId, Head)>,
    nodes: NodesByKey,
    stale: StaleNodes,
}

impl Slice {
    fn new(heads: Vec<(ObjectId, Head)>, changes: NodeChanges) -> Self {
        Self { heads, nodes: changes.new.into_iter().collect(), stale: StaleNodes(changes.stale) }
    }

    fn write(&self, txn: &mut Transaction, epoch: Epoch, number: u64) {
        txn.put(keys::stale_nodes(epoch, number), &self.stale);
        for (key, node) in &self.nodes {
            txn.put(keys::map_node(key), &MapNode(node.clone()));
        }
        for (object, head) in &self.heads {
            txn.put(keys::mapped(*object, epoch), head);
        }
    }
}

/// What the checkpoint's own transaction writes of a change list. A release without lists may take
/// over before that, and must not find the nodes that it needs marked as stale.
struct ListEnd {
    slice: Slice,
    pages: Vec<Page>,
}

pub struct Sealer {
    identity: Arc<Identity>,
    policy: Policy,
    sealing: Mutex<()>,
    timeline: Arc<Timeline>,
    store: Store,
}

impl Sealer {
    pub fn new(
        identity: Arc<Identity>,
        policy: Policy,
        timeline: Arc<Timeline>,
        store: Store,
    ) -> Self {
        Self { identity, policy, sealing: Mutex::default(), timeline, store }
    }

    /// Gives new records the empty epoch 0, and opens epoch 1.
    pub(super) async fn begin(&self) -> Result<(), StoreError> {
        let genesis = self.checkpoint(Epoch(0), Hash::ZERO, Map::EMPTY);
        let begin = move |txn: &mut Transaction| {
            if txn.get(&keys::calendar())?.is_none() {
                txn.put(keys::sealed(Epoch(0)), &genesis);
                let calendar = Calendar {
                    open: Epoch(1),
                    opened_at: now(),
                    sealed: Epoch(0),
                    has_folders: false,
                };
                txn.put(keys::calendar(), &calendar);
            }
            Ok(())
        };
        self.store.transact(begin).await
    }

    pub(super) async fn seal_ended(&self, term: Term) -> Result<(), StoreError> {
        let _alone = self.sealing.lock().await;
        let Calendar { open, sealed, .. } = self.store.calendar().await?;
        // A commit that was reported as failed may have been stored all the same.
        self.timeline.note_sealed(sealed);
        for epoch in (sealed.0 + 1..open.0).map(Epoch) {
            self.seal(epoch, term).await?;
        }
        Shredder::of_dead_rows(&self.store).delete_all(keys::prepares_before(open)).await
    }

    fn checkpoint(&self, epoch: Epoch, previous: Hash, map: Map) -> Sealed {
        let (server, policy) = (self.identity.public.id(), self.policy.clone());
        let checkpoint =
            Checkpoint { server, epoch, previous, made_at: now() / 1000, policy, root: map.root };
        Sealed { checkpoint: self.identity.signing.sign(checkpoint), map }
    }

    /// After a crash or a takeover this runs again from the start and writes the same rows. Only the
    /// checkpoint would differ, in its time, and a second one is never stored.
    async fn seal(&self, epoch: Epoch, term: Term) -> Result<(), StoreError> {
        let before = keys::sealed(Epoch(epoch.0 - 1));
        let previous = self.store.transact(move |txn| txn.require(&before)).await?;
        let (mut map, mut slices) = (previous.map, 0);
        let mut touched = self.store.pages(keys::touched_in(epoch..epoch.next()), SLICE);
        let mut unstored: Option<Arc<Slice>> = None;
        let mut lister = Lister::new(self.identity.public.id(), epoch, &self.policy);
        loop {
            // One slice is stored while the next is worked out.
            let next = async {
                let Some(rows) = touched.next().await? else { return Ok(None) };
                let (store, server) = (self.store.clone(), self.identity.public.id());
                let before = unstored.clone();
                blocking(move || map_slice(&store, server, map, rows, before.as_deref()).map(Some))
                    .await
            };
            let (next, stored) =
                tokio::join!(next, self.store_slice(epoch, term, slices, unstored.clone()));
            let Some((updated, slice)) = stored.and(next)? else { break };
            lister.add(&slice.heads);
            (map, unstored, slices) = (updated, Some(Arc::new(slice)), slices + 1);
        }
        let (map, list) = self.store_list(lister, map, term).await?;
        let sealed = self.checkpoint(epoch, previous.checkpoint.claim().digest(), map);
        let record = move |txn: &mut Transaction| {
            term.require(txn)?;
            let calendar = txn.require(&keys::calendar())?;
            // An earlier try, whose caller gave up, may have got there first.
            if calendar.sealed.next() == epoch {
                if let Some(ListEnd { slice, pages }) = &list {
                    slice.write(txn, epoch, LISTS_SLICE);
                    write_pages(txn, pages);
                }
                txn.put(keys::sealed(epoch), &sealed);
                txn.put(keys::calendar(), &Calendar { sealed: epoch, ..calendar });
            }
            Ok::<_, StoreError>(())
        };
        self.store.transact(record).await?;
        self.timeline.note_sealed(epoch);
        Ok(())
    }

    async fn store_slice(
        &self,
        epoch: Epoch,
        term: Term,
        number: u64,
        slice: Option<Arc<Slice>>,
    ) -> Result<(), StoreError> {
        let Some(slice) = slice else { return Ok(()) };
        let record = move |txn: &mut Transaction| {
            term.require(txn).map(|()| slice.write(txn, epoch, number))
        };
        self.store.transact(record).await
    }

    /// Stores all but the end of the list, and returns the map with its seal.
    async fn store_list(
        &self,
        lister: Lister,
        map: Map,
        term: Term,
    ) -> Result<(Map, Option<ListEnd>), StoreError> {
        let (store, server) = (self.store.clone(), self.identity.public.id());
        let seal = move || {
            let Some(list) = lister.finish() else { return Ok((map, None)) };
            let sealed = map.seal_list(&StoredNodes::new(&store, None), server, list.seal());
            let (map, changes) = sealed.map_err(StoreError::new)?;
            let (slice, pages) = (Slice::new(Vec::new(), changes), list.pages().collect());
            Ok::<_, StoreError>((map, Some(ListEnd { slice, pages })))
        };
        let (map, mut end) = blocking(seal).await?;
        while let Some(end) = end.as_mut().filter(|end| end.pages.len() > PAGES_AT_ONCE) {
            let pages = end.pages.split_off(end.pages.len() - PAGES_AT_ONCE);
            let record =
                move |txn: &mut Transaction| term.require(txn).map(|()| write_pages(txn, &pages));
            self.store.transact(record).await?;
        }
        Ok((map, end))
    }
}

fn write_pages(txn: &mut Transaction, pages: &[Page]) {
    pages.iter().for_each(|page| txn.put(keys::change_page(page.seal.epoch, page.number), page));
}

fn map_slice(
    store: &Store,
    server: ServerId,
    map: Map,
    touched: Vec<(Key<Head>, Head)>,
    before: Option<&Slice>,
) -> Result<(Map, Slice), StoreError> {
    let heads = touched.iter().map(|(key, head)| Ok((keys::object_at_end(key)?, *head)));
    let heads = heads.collect::<Result<Vec<_>, StoreError>>()?;
    let mut nodes = StoredNodes::new(store, before.map(|slice| &slice.nodes));
    nodes
        .read_ahead(map, server, heads.iter().map(|(object, _)| *object))
        .map_err(StoreError::new)?;
    let (map, changes) = map.update(&nodes, server, &heads).map_err(StoreError::new)?;
    Ok((map, Slice::new(heads, changes)))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::backends;
    use crate::config::Settings;

    #[tokio::test]
    async fn a_late_try_at_a_sealed_epoch_changes_no_checkpoint() {
        let data = tempfile::tempdir().unwrap();
        let parts = backends::open(data.path(), Settings::default()).await.unwrap().parts;
        let store = Store::start(parts.records).unwrap();
        let timeline = Arc::new(Timeline::new(store.clone()));
        let sealer =
            Sealer::new(parts.identity, parts.settings.policy(), timeline.clone(), store.clone());
        sealer.begin().await.unwrap();
        let last = Epoch(2);
        for epoch in [Epoch(1), last] {
            timeline.end_epoch(epoch).await.unwrap();
            sealer.seal_ended(Term::Sole).await.unwrap();
        }

        // Within one second, a new checkpoint would equal the old. So the row gets a telling value.
        let replace = |txn: &mut Transaction| {
            let older = txn.require(&keys::sealed(Epoch(0)))?;
            txn.put(keys::sealed(Epoch(1)), &older);
            Ok::<_, StoreError>(older.checkpoint)
        };
        let stored = store.transact(replace).await.unwrap();
        sealer.seal(Epoch(1), Term::Sole).await.unwrap();
        assert_eq!(store.settled(&keys::sealed(Epoch(1))).unwrap().unwrap().checkpoint, stored);
        assert_eq!(store.calendar().await.unwrap().sealed, last);
    }
}
