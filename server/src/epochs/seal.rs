//! Builds an ended epoch's map and checkpoint. Nothing writes to that epoch's rows any more, so
//! this runs beside the requests of the next one.

use std::collections::HashMap;
use std::sync::Arc;

use ghostor_io::blocking;
use ghostor_proto::map::{Map, Nodes};
use ghostor_proto::{Checkpoint, Epoch, Format, Hash, Head, ObjectId};

use super::raise;
use crate::keeper::Term;
use crate::node::{Node, now};
use crate::store::rows::{Calendar, MapNode, Sealed, StaleNodes};
use crate::store::{Key, Store, StoreError, Transaction, keys};
use crate::upkeep::Shredder;

/// Objects mapped in one step, which bounds memory and each step's turn at the store.
const SLICE: usize = 2000;

pub struct StoredNodes<'a>(pub &'a Store);

impl Nodes for StoredNodes<'_> {
    fn node(&self, key: &[u8]) -> anyhow::Result<Option<Vec<u8>>> {
        Ok(self.0.settled(&keys::map_node(key))?.map(|node| node.0))
    }
}

/// What mapping some of an epoch's objects has changed.
struct Slice {
    heads: Vec<(ObjectId, Head)>,
    nodes: HashMap<Vec<u8>, Vec<u8>>,
    stale: StaleNodes,
}

/// The stored nodes, and those of a slice that is on its way to them.
struct WithSlice<'a>(StoredNodes<'a>, Option<&'a Slice>);

impl Nodes for WithSlice<'_> {
    fn node(&self, key: &[u8]) -> anyhow::Result<Option<Vec<u8>>> {
        match self.1.and_then(|slice| slice.nodes.get(key)) {
            Some(node) => Ok(Some(node.clone())),
            None => self.0.node(key),
        }
    }
}

impl Node {
    pub(super) async fn seal_ended(self: &Arc<Self>, term: Term) -> Result<(), StoreError> {
        let _alone = self.epochs.sealing.lock().await;
        let Calendar { open, sealed, .. } = self.calendar().await?;
        // A commit that was reported as failed may have been stored all the same.
        raise(&self.epochs.sealed, sealed);
        for epoch in (sealed.0 + 1..open.0).map(Epoch) {
            self.seal(epoch, term).await?;
        }
        Shredder::of_dead_rows(self).delete_all(keys::prepares_before(open)).await
    }

    pub(super) fn checkpoint(&self, epoch: Epoch, previous: Hash, map: Map) -> Sealed {
        let (server, policy) = (self.id(), self.settings.policy());
        let checkpoint =
            Checkpoint { server, epoch, previous, made_at: now() / 1000, policy, root: map.root };
        Sealed { checkpoint: self.identity.signing.sign(checkpoint), map }
    }

    /// After a crash or a takeover this runs again from the start and writes the same rows. Only the
    /// checkpoint would differ, in its time, and a second one is never stored.
    async fn seal(self: &Arc<Self>, epoch: Epoch, term: Term) -> Result<(), StoreError> {
        let before = keys::sealed(Epoch(epoch.0 - 1));
        let previous = self.store.transact(move |txn| txn.require(&before)).await?;
        let (mut map, mut slices) = (previous.map, 0);
        let mut touched = self.pages(keys::touched_in(epoch..epoch.next()), SLICE);
        let mut unstored: Option<Arc<Slice>> = None;
        loop {
            // One slice is stored while the next is worked out.
            let next = async {
                let Some(rows) = touched.next().await? else { return Ok(None) };
                let (node, before) = (self.clone(), unstored.clone());
                blocking(move || node.map_slice(map, rows, before.as_deref()).map(Some)).await
            };
            let (next, stored) =
                tokio::join!(next, self.store_slice(epoch, term, slices, unstored.clone()));
            let Some((updated, slice)) = stored.and(next)? else { break };
            (map, unstored, slices) = (updated, Some(Arc::new(slice)), slices + 1);
        }
        let sealed = self.checkpoint(epoch, previous.checkpoint.claim().digest(), map);
        let record = move |txn: &mut Transaction| {
            term.require(txn)?;
            let calendar = txn.require(&keys::calendar())?;
            // An earlier try, whose caller gave up, may have got there first.
            if calendar.sealed.next() == epoch {
                txn.put(keys::sealed(epoch), &sealed);
                txn.put(keys::calendar(), &Calendar { sealed: epoch, ..calendar });
            }
            Ok::<_, StoreError>(())
        };
        self.store.transact(record).await?;
        raise(&self.epochs.sealed, epoch);
        Ok(())
    }

    fn map_slice(
        &self,
        map: Map,
        touched: Vec<(Key<Head>, Head)>,
        before: Option<&Slice>,
    ) -> Result<(Map, Slice), StoreError> {
        let heads = touched.iter().map(|(key, head)| Ok((keys::object_at_end(key)?, *head)));
        let heads = heads.collect::<Result<Vec<_>, StoreError>>()?;
        let nodes = WithSlice(StoredNodes(&self.store), before);
        let (map, changes) = map.update(&nodes, self.id(), &heads).map_err(StoreError::new)?;
        let (nodes, stale) = (changes.new.into_iter().collect(), StaleNodes(changes.stale));
        Ok((map, Slice { heads, nodes, stale }))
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
            term.require(txn)?;
            txn.put(keys::stale_nodes(epoch, number), &slice.stale);
            for (key, node) in &slice.nodes {
                txn.put(keys::map_node(key), &MapNode(node.clone()));
            }
            for (object, head) in &slice.heads {
                txn.put(keys::mapped(*object, epoch), head);
            }
            Ok(())
        };
        self.store.transact(record).await
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Settings, folder};

    #[tokio::test]
    async fn a_late_try_at_a_sealed_epoch_changes_no_checkpoint() {
        let data = tempfile::tempdir().unwrap();
        let opened = folder::open(data.path(), Settings::default()).await.unwrap();
        let node = Node::open(opened.parts).await.unwrap();
        node.close_epoch().await.unwrap();
        let last = node.close_epoch().await.unwrap();

        // Within one second, a new checkpoint would equal the old. So the row gets a telling value.
        let replace = |txn: &mut Transaction| {
            let older = txn.require(&keys::sealed(Epoch(0)))?;
            txn.put(keys::sealed(Epoch(1)), &older);
            Ok::<_, StoreError>(older.checkpoint)
        };
        let stored = node.store.transact(replace).await.unwrap();
        node.seal(Epoch(1), Term::Sole).await.unwrap();
        assert_eq!(
            node.store.settled(&keys::sealed(Epoch(1))).unwrap().unwrap().checkpoint,
            stored
        );
        assert_eq!(node.calendar().await.unwrap().sealed, last);
    }
}
