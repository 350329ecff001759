//! The map's nodes, as the records hold them.

use std::collections::HashMap;

use ghostor_proto::map::{Map, Nodes};
use ghostor_proto::{ObjectId, ServerId};

use crate::records::{Store, keys};

pub type NodesByKey = HashMap<Vec<u8>, Vec<u8>>;

pub struct StoredNodes<'a> {
    store: &'a Store,
    /// On their way to the records.
    unstored: Option<&'a NodesByKey>,
    read_ahead: NodesByKey,
}

impl<'a> StoredNodes<'a> {
    pub fn new(store: &'a Store, unstored: Option<&'a NodesByKey>) -> Self {
        Self { store, unstored, read_ahead: HashMap::new() }
    }

    /// Spares an update of `objects` a round trip to a database for each node.
    pub fn read_ahead(
        &mut self,
        map: Map,
        server: ServerId,
        objects: impl Iterator<Item = ObjectId>,
    ) -> anyhow::Result<()> {
        if !self.store.is_shared() {
            return Ok(());
        }
        let fetch = |level: &[Vec<u8>]| {
            let rows = level.iter().map(|node| keys::map_node(node));
            let rows = self.store.first_settled(rows.map(|key| key.clone()..key.successor()))?;
            let stored = rows.into_iter().map(|row| row.and_then(|(_, node)| Some(node.ok()?.0)));
            Ok(stored.zip(level).map(|(node, key)| self.at_hand(key).or(node)).collect())
        };
        self.read_ahead = map.nodes_above(server, objects, fetch)?;
        Ok(())
    }

    fn at_hand(&self, key: &[u8]) -> Option<Vec<u8>> {
        self.unstored
            .into_iter()
            .chain([&self.read_ahead])
            .find_map(|nodes| nodes.get(key))
            .cloned()
    }
}

impl Nodes for StoredNodes<'_> {
    fn node(&self, key: &[u8]) -> anyhow::Result<Option<Vec<u8>>> {
        match self.at_hand(key) {
            None => Ok(self.store.settled(&keys::map_node(key))?.map(|node| node.0)),
            node => Ok(node),
        }
    }
}
