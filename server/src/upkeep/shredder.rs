//! Deletes rows in batches that are large enough to be cheap, and small enough not to hold up requests.

use std::ops::Range;
use std::sync::Arc;

use ghostor_proto::Format;

use super::pause::require_leave;
use crate::keeper::Term;
use crate::node::Node;
use crate::store::{Key, StoreError, Transaction};

const BATCH: usize = 4096;

/// Rows go in the order given, and those of one call go together.
pub struct Shredder<'a> {
    node: &'a Arc<Node>,
    doomed: Vec<Vec<u8>>,
    term: Option<Term>,
}

impl<'a> Shredder<'a> {
    pub fn of_history(node: &'a Arc<Node>, term: Term) -> Self {
        Self { node, doomed: Vec::new(), term: Some(term) }
    }

    /// For rows that nothing will read again, which anyone may delete at any time.
    pub fn of_dead_rows(node: &'a Arc<Node>) -> Self {
        Self { node, doomed: Vec::new(), term: None }
    }

    pub async fn delete(&mut self, keys: Vec<Vec<u8>>) -> Result<(), StoreError> {
        self.doomed.extend(keys);
        if self.doomed.len() >= BATCH { self.flush().await } else { Ok(()) }
    }

    /// Deletes a range of rows last, and returns once all is gone.
    pub async fn delete_all<T: Format + Send + 'static>(
        mut self,
        range: Range<Key<T>>,
    ) -> Result<(), StoreError> {
        let mut pages = self.node.pages(range, BATCH);
        while let Some(rows) = pages.next().await? {
            self.delete(rows.into_iter().map(|(key, _)| key.bytes).collect()).await?;
        }
        self.flush().await
    }

    async fn flush(&mut self) -> Result<(), StoreError> {
        let (doomed, term) = (std::mem::take(&mut self.doomed), self.term);
        let delete = move |txn: &mut Transaction| {
            term.map_or(Ok(()), |term| require_leave(txn, term))?;
            doomed.iter().for_each(|key| txn.delete(Key::<()>::new(key.clone())));
            Ok(())
        };
        self.node.store.transact(delete).await
    }
}
