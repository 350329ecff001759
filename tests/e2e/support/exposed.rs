//! The stores of a rig, which a test can copy, edit, rewind and break. They are in memory, unless
//! the real ones are the default.

use std::collections::HashSet;
use std::io;
use std::ops::Range;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use ghostor_proto::Format;
use ghostor_server::internal::shared::{Proposal, SharedRecords, Traffic, Verdict};
use ghostor_server::internal::{
    Batch, BlobId, Blobs, Key, Records, Row, StoreError, connect_blobs, keys, rows,
};

use super::memory::{MemoryBlobs, MemoryRecords, Rows};
use super::stores::{self, off_the_runtime};

#[derive(Clone)]
pub struct ExposedRecords {
    store: Arc<dyn Records>,
    /// After this many more commits, one fails: with `true`, having been stored all the same.
    pub fuse: Arc<Mutex<Option<(u32, bool)>>>,
    pub has_failed: Arc<AtomicBool>,
}

impl ExposedRecords {
    pub fn holding(rows: Rows) -> Self {
        let store = match stores::are_the_default() {
            true => stores::connect(&stores::new_records()),
            false => Arc::new(MemoryRecords::default()),
        };
        let records = Self { store, fuse: Arc::default(), has_failed: Arc::default() };
        records.write(rows.into_iter().map(|(key, value)| (key, Some(value))).collect());
        records
    }

    pub fn with_a_new_fuse(self) -> Self {
        Self { fuse: Arc::default(), has_failed: Arc::default(), ..self }
    }

    /// All but the rows that are about the processes.
    pub fn snapshot(&self) -> Rows {
        let rows = self.reach(|store| store.scan(keys::everything(), usize::MAX));
        rows.into_iter().filter(|(key, _)| !keys::stays_behind(key)).collect()
    }

    pub fn row<T: Format>(&self, key: &Key<T>) -> Option<T> {
        self.reach(|store| store.get(&key.bytes)).map(|bytes| T::decode(&bytes).unwrap())
    }

    pub fn set<T: Format>(&self, key: Key<T>, value: &T) {
        self.write([(key.bytes, Some(value.encode()))].into());
    }

    pub fn remove<T>(&self, key: Key<T>) {
        self.write([(key.bytes, None)].into());
    }

    /// A rig has no timers, so its next server would never take over by itself.
    pub fn depose_the_keeper(&self) {
        if let Some(keeper) = self.row(&keys::keeper()) {
            self.set(keys::keeper(), &rows::Keeper { beat: 0, ..keeper });
        }
    }

    fn write(&self, batch: Batch) {
        self.reach(|store| store.commit(batch));
    }

    fn reach<T: Send>(&self, call: impl FnOnce(&dyn Records) -> Result<T, StoreError> + Send) -> T {
        off_the_runtime(|| call(&*self.store)).unwrap()
    }

    fn fused<T>(&self, commit: impl FnOnce() -> Result<T, StoreError>) -> Result<T, StoreError> {
        let mut fuse = self.fuse.lock().unwrap();
        let blown = fuse.take_if(|(commits, _)| *commits == 0);
        fuse.iter_mut().for_each(|(commits, _)| *commits -= 1);
        let Some((_, is_stored)) = blown else { return commit() };
        is_stored.then(commit).transpose()?;
        self.has_failed.store(true, Ordering::SeqCst);
        Err(StoreError::new("the power failed"))
    }
}

impl Records for ExposedRecords {
    fn get(&self, key: &[u8]) -> Result<Option<Vec<u8>>, StoreError> {
        self.store.get(key)
    }

    fn scan(&self, range: Range<Vec<u8>>, limit: usize) -> Result<Vec<Row>, StoreError> {
        self.store.scan(range, limit)
    }

    fn first_in_each(&self, ranges: &[Range<Vec<u8>>]) -> Result<Vec<Option<Row>>, StoreError> {
        self.store.first_in_each(ranges)
    }

    fn commit(&self, batch: Batch) -> Result<(), StoreError> {
        self.fused(|| self.store.commit(batch))
    }

    fn shared(&self) -> Option<&dyn SharedRecords> {
        self.store.shared().map(|_| self as _)
    }
}

impl SharedRecords for ExposedRecords {
    fn exchange(&self, proposal: &Proposal) -> Result<Verdict, StoreError> {
        // A process that has died must not go on as a second one.
        if self.has_failed.load(Ordering::SeqCst) {
            return Err(StoreError::new("the power is off"));
        }
        let exchange = || self.store.shared().unwrap().exchange(proposal);
        let only_reads = proposal.units.iter().all(|unit| unit.writes.is_empty());
        if only_reads { exchange() } else { self.fused(exchange) }
    }

    fn snapshot(&self, visit: &mut dyn FnMut(Vec<Row>) -> bool) -> Result<(), StoreError> {
        self.store.shared().unwrap().snapshot(visit)
    }

    fn evict_others(&self) -> Result<(), StoreError> {
        self.store.shared().unwrap().evict_others()
    }

    fn require_no_rollback(&self) -> Result<(), StoreError> {
        self.store.shared().unwrap().require_no_rollback()
    }

    fn traffic(&self) -> Traffic {
        self.store.shared().unwrap().traffic()
    }
}

pub struct CountedBlobs {
    store: Arc<dyn Blobs>,
    present: Mutex<HashSet<BlobId>>,
}

impl CountedBlobs {
    pub fn empty() -> Self {
        let store = match stores::are_the_default() {
            true => connect_blobs(&stores::new_prefix()).unwrap(),
            false => Arc::new(MemoryBlobs::default()),
        };
        Self { store, present: Mutex::default() }
    }

    pub fn count(&self) -> usize {
        self.present.lock().unwrap().len()
    }
}

#[async_trait]
impl Blobs for CountedBlobs {
    async fn put(&self, blob: BlobId, pieces: Vec<Bytes>) -> io::Result<()> {
        self.present.lock().unwrap().insert(blob);
        self.store.put(blob, pieces).await
    }

    async fn read(&self, blob: BlobId, range: Range<usize>) -> io::Result<Bytes> {
        self.store.read(blob, range).await
    }

    async fn list(&self, shard: u8, age: Duration) -> io::Result<Vec<BlobId>> {
        self.store.list(shard, age).await
    }

    async fn delete(&self, blob: BlobId) -> io::Result<()> {
        self.present.lock().unwrap().remove(&blob);
        self.store.delete(blob).await
    }
}
