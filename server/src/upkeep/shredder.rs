//! Deletes rows in batches that are large enough to be cheap, and small enough not to hold up requests.

use std::ops::Range;
use std::sync::Arc;

use ghostor_proto::Format;

use crate::node::Node;
use crate::store::{Key, StoreError, Transaction};

const BATCH: usize = 4096;

/// Rows go in the order given, and those of one call go together.
pub struct Shredder<'a> {
    node: &'a Arc<Node>,
    doomed: Vec<Vec<u8>>,
}

impl<'a> Shredder<'a> {
    pub fn new(node: &'a Arc<Node>) -> Self {
        Self { node, doomed: Vec::new() }
    }

    pub async fn delete(&mut self, keys: Vec<Vec<u8>>) -> Result<(), StoreError> {
        self.doomed.extend(keys);
        if self.doomed.len() >= BATCH { self.flush().await } else { Ok(()) }
    }

    pub async fn delete_range<T: Format + Send + 'static>(
        &mut self,
        range: Range<Key<T>>,
    ) -> Result<(), StoreError> {
        let mut pages = self.node.pages(range, BATCH);
        while let Some(rows) = pages.next().await? {
            self.delete(rows.into_iter().map(|(key, _)| key.bytes).collect()).await?;
        }
        Ok(())
    }

    pub async fn flush(&mut self) -> Result<(), StoreError> {
        let doomed = std::mem::take(&mut self.doomed);
        let delete = move |txn: &mut Transaction| {
            doomed.into_iter().for_each(|key| txn.delete(Key::<()>::new(key)));
            Ok(())
        };
        self.node.store.transact(delete).await
    }
}
