//! Records and blobs in memory, so that a test can copy, edit and rewind a server's state.

use std::collections::{BTreeMap, HashMap};
use std::io;
use std::ops::Range;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};

use async_trait::async_trait;
use bytes::Bytes;
use ghostor_proto::Format;
use ghostor_server::internal::{Batch, BlobId, Blobs, Key, Records, Row, StoreError};

pub type Rows = BTreeMap<Vec<u8>, Vec<u8>>;

#[derive(Clone, Default)]
pub struct MemoryRecords {
    pub rows: Arc<Mutex<Rows>>,
    /// After this many more commits, one fails: with `true`, having been stored all the same.
    pub fuse: Arc<Mutex<Option<(u32, bool)>>>,
    pub has_failed: Arc<AtomicBool>,
}

impl MemoryRecords {
    pub fn snapshot(&self) -> Rows {
        self.rows.lock().unwrap().clone()
    }

    pub fn holding(rows: Rows) -> Self {
        Self { rows: Arc::new(rows.into()), ..Self::default() }
    }

    pub fn row<T: Format>(&self, key: &Key<T>) -> Option<T> {
        self.rows.lock().unwrap().get(&key.bytes).map(|bytes| T::decode(bytes).unwrap())
    }

    pub fn set<T: Format>(&self, key: Key<T>, value: &T) {
        self.rows.lock().unwrap().insert(key.bytes, value.encode());
    }
}

impl Records for MemoryRecords {
    fn get(&self, key: &[u8]) -> Result<Option<Vec<u8>>, StoreError> {
        Ok(self.rows.lock().unwrap().get(key).cloned())
    }

    fn scan(&self, range: Range<Vec<u8>>, limit: usize) -> Result<Vec<Row>, StoreError> {
        let rows = self.rows.lock().unwrap();
        Ok(rows.range(range).take(limit).map(|(key, value)| (key.clone(), value.clone())).collect())
    }

    fn commit(&self, batch: Batch) -> Result<(), StoreError> {
        let mut fuse = self.fuse.lock().unwrap();
        let blown = fuse.take_if(|(commits, _)| *commits == 0);
        fuse.iter_mut().for_each(|(commits, _)| *commits -= 1);
        let mut rows = self.rows.lock().unwrap();
        for (key, value) in batch.into_iter().filter(|_| blown.is_none_or(|(_, stored)| stored)) {
            match value {
                Some(value) => rows.insert(key, value),
                None => rows.remove(&key),
            };
        }
        self.has_failed.fetch_or(blown.is_some(), Ordering::SeqCst);
        blown.map_or(Ok(()), |_| Err(StoreError::new("the power failed")))
    }
}

#[derive(Default)]
pub struct MemoryBlobs(pub Mutex<HashMap<BlobId, Bytes>>);

#[async_trait]
impl Blobs for MemoryBlobs {
    async fn put(&self, blob: BlobId, pieces: Vec<Bytes>) -> io::Result<()> {
        self.0.lock().unwrap().insert(blob, pieces.concat().into());
        Ok(())
    }

    async fn read(&self, blob: BlobId, range: Range<usize>) -> io::Result<Bytes> {
        Ok(self.0.lock().unwrap().get(&blob).ok_or(io::ErrorKind::NotFound)?.slice(range))
    }

    async fn list(&self, shard: u8, _: std::time::Duration) -> io::Result<Vec<BlobId>> {
        Ok(self.0.lock().unwrap().keys().copied().filter(|blob| blob.0[0] == shard).collect())
    }

    async fn delete(&self, blob: BlobId) -> io::Result<()> {
        self.0.lock().unwrap().remove(&blob);
        Ok(())
    }
}
