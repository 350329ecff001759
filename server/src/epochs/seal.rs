//! Builds an ended epoch's map and checkpoint. Nothing writes to that epoch's rows any more, so
//! this runs beside the requests of the next one.

use std::sync::Arc;

use ghostor_io::blocking;
use ghostor_proto::map::{Map, Nodes};
use ghostor_proto::{Checkpoint, Epoch, Format, Hash, Head};

use crate::node::{Node, now};
use crate::store::rows::{Calendar, MapNode, Sealed, StaleNodes};
use crate::store::{Key, Store, StoreError, Transaction, keys};
use crate::upkeep::Shredder;

/// Objects mapped in one step, which bounds memory and each step's turn at the store.
const SLICE: usize = 10_000;

pub struct StoredNodes<'a>(pub &'a Store);

impl Nodes for StoredNodes<'_> {
    fn node(&self, key: &[u8]) -> anyhow::Result<Option<Vec<u8>>> {
        Ok(self.0.settled(&keys::map_node(key))?.map(|node| node.0))
    }
}

impl Node {
    pub(super) async fn seal_ended(self: &Arc<Self>) -> Result<(), StoreError> {
        let _alone = self.epochs.sealing.lock().await;
        let Calendar { open, sealed, .. } = self.calendar().await?;
        // A commit that was reported as failed may have been stored all the same.
        self.epochs.sealed.send_if_modified(|known| std::mem::replace(known, sealed) != sealed);
        for epoch in (sealed.0 + 1..open.0).map(Epoch) {
            self.seal(epoch).await?;
        }
        let mut shredder = Shredder::new(self);
        shredder.delete_range(keys::prepares_before(open)).await?;
        shredder.flush().await
    }

    pub(super) fn checkpoint(&self, epoch: Epoch, previous: Hash, map: Map) -> Sealed {
        let (server, policy) = (self.id(), self.settings.policy());
        let checkpoint =
            Checkpoint { server, epoch, previous, made_at: now() / 1000, policy, root: map.root };
        Sealed { checkpoint: self.identity.signing.sign(checkpoint), map }
    }

    /// After a crash this runs again from the start and writes the same rows.
    async fn seal(self: &Arc<Self>, epoch: Epoch) -> Result<(), StoreError> {
        let before = keys::sealed(Epoch(epoch.0 - 1));
        let previous = self.store.transact(move |txn| txn.require(&before)).await?;
        let (mut map, mut slice) = (previous.map, 0);
        let mut touched = self.pages(keys::touched_in(epoch..epoch.next()), SLICE);
        while let Some(rows) = touched.next().await? {
            map = self.map_slice(epoch, slice, map, rows).await?;
            slice += 1;
        }
        let sealed = self.checkpoint(epoch, previous.checkpoint.claim().digest(), map);
        let record = move |txn: &mut Transaction| {
            let calendar = txn.require(&keys::calendar())?;
            txn.put(keys::sealed(epoch), &sealed);
            txn.put(keys::calendar(), &Calendar { sealed: epoch, ..calendar });
            Ok::<_, StoreError>(())
        };
        self.store.transact(record).await?;
        self.epochs.sealed.send_replace(epoch);
        Ok(())
    }

    async fn map_slice(
        self: &Arc<Self>,
        epoch: Epoch,
        slice: u64,
        map: Map,
        touched: Vec<(Key<Head>, Head)>,
    ) -> Result<Map, StoreError> {
        let heads = touched.iter().map(|(key, head)| Ok((keys::object_at_end(key)?, *head)));
        let heads = heads.collect::<Result<Vec<_>, StoreError>>()?;
        let node = self.clone();
        let update = move || (map.update(&StoredNodes(&node.store), node.id(), &heads), heads);
        let (updated, heads) = blocking(update).await;
        let (map, nodes) = updated.map_err(StoreError::new)?;
        let record = move |txn: &mut Transaction| {
            txn.put(keys::stale_nodes(epoch, slice), &StaleNodes(nodes.stale));
            nodes
                .new
                .into_iter()
                .for_each(|(key, node)| txn.put(keys::map_node(&key), &MapNode(node)));
            heads.iter().for_each(|(object, head)| txn.put(keys::mapped(*object, epoch), head));
            Ok::<_, StoreError>(())
        };
        self.store.transact(record).await?;
        Ok(map)
    }
}
