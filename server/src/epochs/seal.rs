//! Builds an ended epoch's map and checkpoint. Nothing writes to that epoch's rows any more, so
//! this runs beside the requests of the next one.

use std::ops::Range;
use std::sync::Arc;

use ghostor_io::blocking;
use ghostor_proto::map::{Map, Nodes};
use ghostor_proto::{Checkpoint, Epoch, Format, Hash, Head};

use crate::node::{Node, now};
use crate::store::rows::{Calendar, MapNode, Sealed};
use crate::store::{Key, Store, StoreError, Transaction, keys};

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
        for epoch in (sealed.0 + 1..open.0).map(Epoch) {
            self.seal(epoch).await?;
        }
        self.delete_all(keys::touched_in(Epoch(0)..open)).await?;
        self.delete_all(keys::prepares_before(open)).await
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
        let mut map = previous.map;
        let mut rest = keys::touched_in(epoch..epoch.next());
        while let Some((updated, last)) = self.map_slice(epoch, map, rest.clone()).await? {
            (map, rest.start) = (updated, last.successor());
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

    /// Maps the first slice of `touched`. Returns the new map and the slice's last key.
    async fn map_slice(
        self: &Arc<Self>,
        epoch: Epoch,
        map: Map,
        touched: Range<Key<Head>>,
    ) -> Result<Option<(Map, Key<Head>)>, StoreError> {
        let rows = self.scan(touched, SLICE).await?;
        let Some((last, _)) = rows.last().cloned() else { return Ok(None) };
        let heads = rows.iter().map(|(key, head)| Some((keys::touched_object(key)?, *head)));
        let heads: Vec<_> = heads.collect::<Option<_>>().ok_or(StoreError::new("a short key"))?;
        let node = self.clone();
        let update = move || (map.update(&StoredNodes(&node.store), node.id(), &heads), heads);
        let (updated, heads) = blocking(update).await;
        let (map, nodes) = updated.map_err(StoreError::new)?;
        let record = move |txn: &mut Transaction| {
            nodes.into_iter().for_each(|(key, node)| txn.put(keys::map_node(&key), &MapNode(node)));
            heads.iter().for_each(|(object, head)| txn.put(keys::mapped(*object, epoch), head));
            Ok::<_, StoreError>(())
        };
        self.store.transact(record).await?;
        Ok(Some((map, last)))
    }

    async fn delete_all<T: Format + Clone + Send + 'static>(
        self: &Arc<Self>,
        mut range: Range<Key<T>>,
    ) -> Result<(), StoreError> {
        loop {
            let rows = self.scan(range.clone(), SLICE).await?;
            let Some((last, _)) = rows.last() else { return Ok(()) };
            range.start = last.successor();
            let delete = move |txn: &mut Transaction| {
                rows.into_iter().for_each(|(key, _)| txn.delete(key));
                Ok::<_, StoreError>(())
            };
            self.store.transact(delete).await?;
        }
    }
}
