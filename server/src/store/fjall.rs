use std::ops::Range;
use std::path::Path;

use fjall::config::{CompressionPolicy, PartitioningPolicy};
use fjall::{
    CompressionType, Database, Keyspace, KeyspaceCreateOptions, KvSeparationOptions, PersistMode,
};

use super::{Batch, Records, Row, StoreError};

const CACHE_BYTES: u64 = 32 << 20;
const MEMTABLE_BYTES: u64 = 16 << 20;
const OPEN_FILES: usize = 256;
/// The first of them spins for as long as all the others are compacting, so there must be some to spare.
const WORKERS: usize = 4;
/// Larger values are kept apart from their keys, so that compaction does not copy them again and again.
const SEPARATE_FROM_BYTES: u32 = 512;

pub struct Fjall {
    rows: Keyspace,
    database: Database,
}

impl Fjall {
    pub fn open(path: &Path) -> Result<Self, StoreError> {
        let database = Database::builder(path)
            .cache_size(CACHE_BYTES)
            .max_cached_files(Some(OPEN_FILES))
            .worker_threads(WORKERS)
            // Ciphertext and hashes do not compress.
            .journal_compression(CompressionType::None)
            .open()?;
        let rows = database.keyspace("records", options)?;
        // A killed process may have left rows that are only in the page cache.
        database.persist(PersistMode::SyncAll)?;
        Ok(Self { rows, database })
    }
}

fn options() -> KeyspaceCreateOptions {
    let apart = KvSeparationOptions::default()
        .separation_threshold(SEPARATE_FROM_BYTES)
        .compression(CompressionType::None);
    KeyspaceCreateOptions::default()
        .max_memtable_size(MEMTABLE_BYTES)
        .with_kv_separation(Some(apart))
        .data_block_compression_policy(CompressionPolicy::all(CompressionType::None))
        // In small pieces, or one look-up would push most of the cache out to load a filter.
        .filter_block_partitioning_policy(PartitioningPolicy::new([false, true]))
        .index_block_partitioning_policy(PartitioningPolicy::new([false, true]))
}

impl Records for Fjall {
    fn get(&self, key: &[u8]) -> Result<Option<Vec<u8>>, StoreError> {
        Ok(self.rows.get(key)?.map(|value| value.to_vec()))
    }

    fn scan(&self, range: Range<Vec<u8>>, limit: usize) -> Result<Vec<Row>, StoreError> {
        let rows = self.rows.range(range).take(limit).map(|row| row.into_inner());
        rows.map(|row| Ok(row.map(|(key, value)| (key.to_vec(), value.to_vec()))?)).collect()
    }

    fn commit(&self, batch: Batch) -> Result<(), StoreError> {
        let mut writes = self.database.batch().durability(Some(PersistMode::SyncData));
        for (key, value) in batch {
            match value {
                Some(value) => writes.insert(&self.rows, key, value),
                None => writes.remove(&self.rows, key),
            }
        }
        Ok(writes.commit()?)
    }
}

impl From<fjall::Error> for StoreError {
    fn from(error: fjall::Error) -> Self {
        match error {
            fjall::Error::Io(cause) => Self::new(cause),
            fjall::Error::Poisoned => Self::new("the disk did not take a write"),
            other => Self::new(other),
        }
    }
}
