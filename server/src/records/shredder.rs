//! Deletes rows in batches that are large enough to be cheap, and small enough not to hold up requests.

use std::ops::Range;
use std::sync::Arc;

use ghostor_proto::Format;

use super::{Key, Store, Transaction};
use crate::error::StoreError;

const BATCH: usize = 4096;

type Guard = Arc<dyn Fn(&mut Transaction) -> Result<(), StoreError> + Send + Sync>;

/// Rows go in the order given, and those of one call go together.
pub struct Shredder<'a> {
    store: &'a Store,
    doomed: Vec<Vec<u8>>,
    guard: Guard,
}

impl<'a> Shredder<'a> {
    /// Each batch goes only if `guard` passes in the same transaction.
    pub fn guarded(
        store: &'a Store,
        guard: impl Fn(&mut Transaction) -> Result<(), StoreError> + Send + Sync + 'static,
    ) -> Self {
        Self { store, doomed: Vec::new(), guard: Arc::new(guard) }
    }

    /// For rows that nothing will read again, which anyone may delete at any time.
    pub fn of_dead_rows(store: &'a Store) -> Self {
        Self::guarded(store, |_| Ok(()))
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
        self.delete_range(range, BATCH).await?;
        self.flush().await
    }

    /// Whether they decode or not. It reads `at_once` rows at a time.
    pub async fn delete_range<T: Format + Send + 'static>(
        &mut self,
        range: Range<Key<T>>,
        at_once: usize,
    ) -> Result<(), StoreError> {
        let mut pages = self.store.pages(range, at_once);
        while let Some(rows) = pages.next_each().await? {
            self.delete(rows.into_iter().map(|(key, _)| key.bytes).collect()).await?;
        }
        Ok(())
    }

    async fn flush(&mut self) -> Result<(), StoreError> {
        if self.doomed.is_empty() {
            return Ok(());
        }
        let (doomed, guard) = (std::mem::take(&mut self.doomed), self.guard.clone());
        let delete = move |txn: &mut Transaction| {
            guard(txn)?;
            doomed.iter().for_each(|key| txn.delete(Key::<()>::new(key.clone())));
            Ok(())
        };
        self.store.transact(delete).await
    }
}
