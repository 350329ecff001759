//! The map's nodes, as the records hold them.

use ghostor_proto::map::Nodes;

use crate::records::{Store, keys};

pub struct StoredNodes<'a>(pub &'a Store);

impl Nodes for StoredNodes<'_> {
    fn node(&self, key: &[u8]) -> anyhow::Result<Option<Vec<u8>>> {
        Ok(self.0.settled(&keys::map_node(key))?.map(|node| node.0))
    }
}
