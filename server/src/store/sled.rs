use std::ops::Range;
use std::path::Path;

use super::{Batch, Records, Row, StoreError};

const CACHE_BYTES: u64 = 16 << 20;

pub struct Sled(sled::Db);

impl Sled {
    pub fn open(path: &Path) -> Result<Self, StoreError> {
        let config = sled::Config::new().path(path).cache_capacity(CACHE_BYTES);
        let database = config.flush_every_ms(None).open()?;
        // A killed process may have left rows that are only in the page cache, and `flush` syncs
        // only what this process wrote.
        std::fs::File::open(path.join("db"))
            .and_then(|log| log.sync_all())
            .map_err(StoreError::new)?;
        Ok(Self(database))
    }
}

impl Records for Sled {
    fn get(&self, key: &[u8]) -> Result<Option<Vec<u8>>, StoreError> {
        Ok(self.0.get(key)?.map(|value| value.to_vec()))
    }

    fn scan(&self, range: Range<Vec<u8>>, limit: usize) -> Result<Vec<Row>, StoreError> {
        let rows = self.0.range(range).take(limit);
        rows.map(|row| Ok(row.map(|(key, value)| (key.to_vec(), value.to_vec()))?)).collect()
    }

    fn commit(&self, batch: Batch) -> Result<(), StoreError> {
        let mut writes = sled::Batch::default();
        for (key, value) in batch {
            match value {
                Some(value) => writes.insert(key, value),
                None => writes.remove(key),
            }
        }
        self.0.apply_batch(writes)?;
        self.0.flush()?;
        Ok(())
    }
}

impl From<sled::Error> for StoreError {
    fn from(error: sled::Error) -> Self {
        Self::new(error)
    }
}
