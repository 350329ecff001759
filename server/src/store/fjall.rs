use std::ops::Range;
use std::path::Path;

use fjall::{Database, Keyspace, KeyspaceCreateOptions, PersistMode};

use super::{Batch, Records, Row, StoreError};

const CACHE_BYTES: u64 = 16 << 20;
const MEMTABLE_BYTES: u64 = 16 << 20;
const OPEN_FILES: usize = 256;

pub struct Fjall {
    rows: Keyspace,
    database: Database,
}

impl Fjall {
    pub fn open(path: &Path) -> Result<Self, StoreError> {
        let database = Database::builder(path)
            .cache_size(CACHE_BYTES)
            .max_cached_files(Some(OPEN_FILES))
            .open()?;
        let options = || KeyspaceCreateOptions::default().max_memtable_size(MEMTABLE_BYTES);
        let rows = database.keyspace("records", options)?;
        // A killed process may have left rows that are only in the page cache.
        database.persist(PersistMode::SyncAll)?;
        Ok(Self { rows, database })
    }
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
