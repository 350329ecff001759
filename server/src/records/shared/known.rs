//! The rows as this process last saw them.

use std::collections::HashMap;

use quick_cache::Weighter;
use quick_cache::unsync::Cache;

use super::{Stamp, Stamped, Unit};
use crate::records::cache::{LARGEST_BATCH_KEPT, weight};

const CACHE_BYTES: u64 = 32 << 20;

pub struct Known {
    cache: Cache<Vec<u8>, Stamped, BySize>,
    /// Rows that the last exchange showed, all at one moment.
    pub confirmed: HashMap<Vec<u8>, Stamped>,
}

impl Known {
    pub fn nothing() -> Self {
        let cache = Cache::with_weighter(CACHE_BYTES as usize / 512, CACHE_BYTES, BySize);
        Self { cache, confirmed: HashMap::new() }
    }

    pub fn guess(&self, key: &[u8]) -> Stamped {
        self.confirmed.get(key).or_else(|| self.cache.get(key)).cloned().unwrap_or_default()
    }

    pub fn is_confirmed(&self, key: &[u8]) -> bool {
        self.confirmed.contains_key(key)
    }

    pub fn note_writes(&mut self, unit: Unit, stamp: Stamp) {
        let is_kept = unit.writes.len() <= LARGEST_BATCH_KEPT;
        for (key, value) in unit.writes {
            self.note(key, Stamped { stamp, value: value.filter(|_| is_kept).map(Into::into) });
        }
    }

    pub fn note(&mut self, key: Vec<u8>, row: Stamped) {
        self.cache.remove(&key);
        if row.value.is_some() {
            self.cache.insert(key, row);
        }
    }
}

#[derive(Clone)]
struct BySize;

impl Weighter<Vec<u8>, Stamped> for BySize {
    fn weight(&self, key: &Vec<u8>, row: &Stamped) -> u64 {
        weight(key, &row.value)
    }
}
