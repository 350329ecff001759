//! Blocks of segments on the home's disk, as the ciphertext that they are.
//!
//! Nothing here is trusted. A file that is missing is fetched again, and one that is wrong fails the
//! check of its piece, after which it is evicted.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::fs::File;
use std::io;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex};

use async_trait::async_trait;
use bytes::Bytes;
use ghostor_folders::{
    Error, Problem, Room, RootVersion, Store, StoreError, StoredRoot, Swap, Task,
};
use ghostor_io::files;
use ghostor_proto::segment::{BLOCK_BYTES, Blocks, MAX_SEGMENT_BYTES, SegmentName};

use crate::{error, lock};

/// A file begins with a byte for each block, which is 1 once that is there.
const MAP_BYTES: usize = MAX_SEGMENT_BYTES / BLOCK_BYTES;
const BLOCKS_START: u64 = 4096;

#[derive(Clone)]
pub struct Cache(Arc<Inner>);

struct Inner {
    store: Arc<dyn Store>,
    directory: PathBuf,
    most_bytes: u64,
    uses: Mutex<Uses>,
    is_server_away: AtomicBool,
}

#[derive(Default)]
struct Uses {
    /// When each was last used, and its size.
    segments: HashMap<SegmentName, (u64, u64)>,
    by_age: BTreeMap<u64, SegmentName>,
    clock: u64,
    bytes: u64,
}

impl Cache {
    pub fn open(store: Arc<dyn Store>, slot: &Path, most_bytes: u64) -> io::Result<Self> {
        let (directory, mut found) = (slot.join("cache-1"), Vec::new());
        files::create_dir(&directory)?;
        for file in directory.read_dir().map_err(files::at(&directory))?.flatten() {
            let name = hex::decode(file.file_name().as_encoded_bytes())
                .ok()
                .and_then(|n| n.try_into().ok());
            found.extend(name.map(SegmentName).zip(file.metadata().ok()));
        }
        found.sort_by_key(|(_, file)| file.mtime());
        let inner = Inner {
            store,
            directory,
            most_bytes,
            uses: Mutex::default(),
            is_server_away: false.into(),
        };
        found.iter().for_each(|(name, file)| inner.used(*name, Some(file.blocks() * 512)));
        Ok(Self(Arc::new(inner)))
    }

    /// Returns the segment, if the error may be the cache's own.
    pub fn evict_for(&self, error: &Error) -> Option<SegmentName> {
        let Error::Unreadable { problem: Problem::Spoiled(name), .. } = *error else { return None };
        lock(&self.0.uses).forget(name);
        let _ = files::remove(&self.0.path(name));
        Some(name)
    }

    /// Runs a call again for as long as each failure is of another spoiled segment.
    pub async fn retrying<T, F>(&self, call: impl Fn() -> F) -> error::Result<T>
    where
        F: Future<Output = error::Result<T>>,
    {
        let mut evicted = HashSet::new();
        loop {
            match call().await {
                Err(error::Error::Folder(error))
                    if self.evict_for(&error).is_some_and(|name| evicted.insert(name)) => {}
                ended => return ended,
            }
        }
    }

    /// While it is, what the cache lacks fails at once.
    pub fn set_away(&self, is_away: bool) -> bool {
        self.0.is_server_away.swap(is_away, Relaxed)
    }

    pub fn is_away(&self) -> bool {
        self.0.is_server_away.load(Relaxed)
    }
}

#[async_trait]
impl Store for Cache {
    async fn read_root(&self) -> Result<StoredRoot, StoreError> {
        self.0.store.read_root().await
    }

    async fn swap_root(&self, swap: Swap) -> Result<Option<RootVersion>, StoreError> {
        self.0.store.swap_root(swap).await
    }

    async fn put_segment(
        &self,
        segment: SegmentName,
        bytes: Bytes,
        room: Room,
    ) -> Result<(), StoreError> {
        self.0.store.put_segment(segment, bytes.clone(), room).await?;
        let (inner, count) = (self.0.clone(), (bytes.len() / BLOCK_BYTES) as u32);
        Task::blocking(move || inner.keep(Blocks { segment, first: 0, count }, &bytes)).await;
        Ok(())
    }

    async fn read_segments(&self, ranges: &[Blocks]) -> Result<Vec<Option<Bytes>>, StoreError> {
        let (inner, wanted) = (self.0.clone(), ranges.to_vec());
        let recall = move || Vec::from_iter(wanted.iter().map(|range| inner.recall(*range)));
        let mut answers = Task::blocking(recall).await;
        let missing = Vec::from_iter((0..ranges.len()).filter(|at| answers[*at].is_none()));
        if missing.is_empty() {
            return Ok(answers);
        }
        if self.is_away() {
            return Err(StoreError::Failed(
                "the server is away, and this is not in the cache".into(),
            ));
        }
        let wanted = Vec::from_iter(missing.iter().map(|at| ranges[*at]));
        let fetched = self.0.store.read_segments(&wanted).await?;
        missing.iter().zip(&fetched).for_each(|(at, bytes)| answers[*at] = bytes.clone());
        let inner = self.0.clone();
        let all =
            wanted.into_iter().zip(fetched).filter_map(|(range, bytes)| Some((range, bytes?)));
        Task::blocking(move || all.for_each(|(range, bytes)| inner.keep(range, &bytes))).await;
        Ok(answers)
    }

    fn abandon(&self, segments: &[SegmentName]) {
        self.0.store.abandon(segments);
    }
}

impl Inner {
    fn recall(&self, range: Blocks) -> Option<Bytes> {
        let (file, mut map) =
            (File::open(self.path(range.segment)).ok()?, vec![0; range.count as usize]);
        file.read_exact_at(&mut map, range.first.into())
            .ok()
            .filter(|()| map.iter().all(|is| *is == 1))?;
        let mut bytes = vec![0; range.byte_len() as usize];
        file.read_exact_at(&mut bytes, place_of(range)).ok()?;
        self.used(range.segment, None);
        Some(bytes.into())
    }

    /// A cache that cannot be written is one that is empty.
    fn keep(&self, range: Blocks, bytes: &[u8]) {
        let write = || {
            files::create_dir(&self.directory)?;
            let file = files::open_private(&self.path(range.segment))?;
            let written = file.write_all_at(bytes, place_of(range));
            let _ = written.and_then(|()| {
                file.write_all_at(&vec![1; range.count as usize], range.first.into())
            });
            file.metadata()
        };
        let is_possible = range.first as usize + range.count as usize <= MAP_BYTES;
        if let Some(Ok(file)) = (is_possible && bytes.len() as u64 == range.byte_len()).then(write)
        {
            self.used(range.segment, Some(file.blocks() * 512));
        }
    }

    fn used(&self, name: SegmentName, size: Option<u64>) {
        let uses = &mut *lock(&self.uses);
        let Some(size) = size.or(uses.segments.get(&name).map(|(_, size)| *size)) else { return };
        uses.forget(name);
        (uses.clock, uses.bytes) = (uses.clock + 1, uses.bytes + size);
        uses.segments.insert(name, (uses.clock, size));
        uses.by_age.insert(uses.clock, name);
        while uses.bytes > self.most_bytes
            && let Some(oldest) = uses.by_age.values().next().copied()
        {
            uses.forget(oldest);
            let _ = files::remove(&self.path(oldest));
        }
    }

    fn path(&self, name: SegmentName) -> PathBuf {
        self.directory.join(hex::encode(name.0))
    }
}

impl Uses {
    fn forget(&mut self, name: SegmentName) {
        if let Some((time, size)) = self.segments.remove(&name) {
            self.by_age.remove(&time);
            self.bytes -= size;
        }
    }
}

fn place_of(range: Blocks) -> u64 {
    BLOCKS_START + u64::from(range.first) * BLOCK_BYTES as u64
}
