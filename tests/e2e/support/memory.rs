//! Records and blobs in memory.

use std::collections::{BTreeMap, HashMap};
use std::io;
use std::ops::Range;
use std::sync::Mutex;
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use ghostor_server::internal::{Batch, BlobId, Blobs, Records, Row, StoreError};

pub type Rows = BTreeMap<Vec<u8>, Vec<u8>>;

#[derive(Default)]
pub struct MemoryRecords(Mutex<Rows>);

impl Records for MemoryRecords {
    fn get(&self, key: &[u8]) -> Result<Option<Vec<u8>>, StoreError> {
        Ok(self.0.lock().unwrap().get(key).cloned())
    }

    fn scan(&self, range: Range<Vec<u8>>, limit: usize) -> Result<Vec<Row>, StoreError> {
        let rows = self.0.lock().unwrap();
        Ok(rows.range(range).take(limit).map(|(key, value)| (key.clone(), value.clone())).collect())
    }

    fn commit(&self, batch: Batch) -> Result<(), StoreError> {
        let mut rows = self.0.lock().unwrap();
        for (key, value) in batch {
            match value {
                Some(value) => rows.insert(key, value),
                None => rows.remove(&key),
            };
        }
        Ok(())
    }
}

#[derive(Default)]
pub struct MemoryBlobs(Mutex<HashMap<BlobId, Bytes>>);

#[async_trait]
impl Blobs for MemoryBlobs {
    async fn put(&self, blob: BlobId, pieces: Vec<Bytes>) -> io::Result<()> {
        self.0.lock().unwrap().insert(blob, pieces.concat().into());
        Ok(())
    }

    async fn read(&self, blob: BlobId, range: Range<usize>) -> io::Result<Bytes> {
        Ok(self.0.lock().unwrap().get(&blob).ok_or(io::ErrorKind::NotFound)?.slice(range))
    }

    async fn list(&self, shard: u8, _: Duration) -> io::Result<Vec<BlobId>> {
        Ok(self.0.lock().unwrap().keys().copied().filter(|blob| blob.0[0] == shard).collect())
    }

    async fn delete(&self, blob: BlobId) -> io::Result<()> {
        self.0.lock().unwrap().remove(&blob);
        Ok(())
    }
}
