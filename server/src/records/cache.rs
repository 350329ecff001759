//! The rows that transactions have lately read or written. A call reads most of its rows twice, and
//! a look-up in the store costs ten times one here.

use std::cell::Cell;

use quick_cache::Weighter;
use quick_cache::unsync::Cache;

use super::transaction::{Value, View};
use super::{Batch, Records, Transaction, keys};
use crate::error::StoreError;

const BYTES: u64 = 12 << 20;
const OVERHEAD_PER_ROW: usize = 128;
/// A larger commit is a checkpoint's or a pruning's, whose rows no call is about to read.
pub const LARGEST_BATCH_KEPT: usize = 2048;

pub struct RowCache(Cache<Vec<u8>, Value, BySize>);

#[derive(Clone)]
struct BySize;

impl Weighter<Vec<u8>, Value> for BySize {
    fn weight(&self, key: &Vec<u8>, value: &Value) -> u64 {
        weight(key, value)
    }
}

pub fn weight(key: &[u8], value: &Value) -> u64 {
    (OVERHEAD_PER_ROW + key.len() + value.as_ref().map_or(0, |value| value.len())) as u64
}

impl Default for RowCache {
    fn default() -> Self {
        Self(Cache::with_weighter(BYTES as usize / 512, BYTES, BySize))
    }
}

impl RowCache {
    pub fn get(&self, key: &[u8]) -> Option<Value> {
        self.0.get(key).cloned()
    }

    pub fn insert(&mut self, key: &[u8], value: Value) {
        if keys::is_seldom_read(key) {
            return;
        }
        // First, since a value that is too large to keep must not leave the old one standing.
        self.0.remove(key);
        self.0.insert(key.into(), value);
    }

    pub fn apply(&mut self, batch: &Batch) {
        for (key, value) in batch.iter().filter(|(key, _)| !keys::is_seldom_read(key)) {
            match value {
                Some(value) if batch.len() <= LARGEST_BATCH_KEPT => {
                    self.insert(key, Some(value[..].into()));
                }
                _ => drop(self.0.remove(key)),
            }
        }
    }
}

/// Runs `job` if all that it reads is cached. A job may keep a failed read inside its result, so
/// the result cannot show that.
pub fn if_all_cached<T>(records: &dyn Records, job: impl FnOnce(&Transaction) -> T) -> Option<T> {
    let view = OnlyCached { records, has_missed: Cell::new(false) };
    let result = job(&Transaction::on(&view));
    (!view.has_missed.get()).then_some(result)
}

/// Fails wherever it would have to wait.
struct OnlyCached<'a> {
    records: &'a dyn Records,
    has_missed: Cell<bool>,
}

impl View for OnlyCached<'_> {
    fn read(&self, key: &[u8]) -> Result<Value, StoreError> {
        self.records.get_cached(key).ok_or_else(|| {
            self.has_missed.set(true);
            StoreError::unconfirmed("the row is not in the cache")
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::Engine;
    use crate::records;

    #[test]
    fn a_miss_counts_even_if_the_job_hides_it() {
        let folder = tempfile::tempdir().unwrap();
        let records = records::open(Engine::default(), &folder.path().join("records")).unwrap();
        let look = || if_all_cached(&*records, |txn| txn.get(&keys::calendar()).is_ok());
        assert_eq!(look(), None);
        records.get_in_turn(&keys::calendar().bytes).unwrap();
        assert_eq!(look(), Some(true));
    }
}
