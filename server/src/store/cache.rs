//! The rows that transactions have lately read or written. A call reads most of its rows twice, and
//! a look-up in the store costs ten times one here.

use std::sync::Arc;

use quick_cache::Weighter;
use quick_cache::unsync::Cache;

use super::transaction::View;
use super::{Batch, Records, StoreError};

const BYTES: u64 = 12 << 20;
const OVERHEAD_PER_ROW: usize = 128;
/// A larger commit is a checkpoint's or a pruning's, whose rows no call is about to read.
pub const LARGEST_BATCH_KEPT: usize = 2048;

/// `None` for a row that is known to be absent.
pub type Value = Option<Arc<[u8]>>;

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
        // First, since a value that is too large to keep must not leave the old one standing.
        self.0.remove(key);
        self.0.insert(key.into(), value);
    }

    pub fn apply(&mut self, batch: &Batch) {
        for (key, value) in batch {
            match value {
                Some(value) if batch.len() <= LARGEST_BATCH_KEPT => {
                    self.insert(key, Some(value[..].into()));
                }
                _ => drop(self.0.remove(key)),
            }
        }
    }
}

/// Fails wherever it would have to wait.
pub struct OnlyCached<'a>(pub &'a dyn Records);

impl View for OnlyCached<'_> {
    fn read(&self, key: &[u8]) -> Result<Value, StoreError> {
        self.0.get_cached(key).ok_or_else(|| StoreError::unconfirmed("the row is not in the cache"))
    }
}
