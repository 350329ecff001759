//! sled's `flush` is not enough to survive a power cut. On Linux it calls `sync_file_range`, which
//! leaves out the file's length and the drive's cache, and it never syncs the side files that hold
//! large pages. So this back end syncs the files itself.

use std::collections::HashSet;
use std::fs::File;
use std::io;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::{Mutex, PoisonError};

use super::{Batch, Records, Row, StoreError};

const CACHE_BYTES: u64 = 16 << 20;
/// A page over a quarter of this gets a side file. Each commit lists those, so they should be rare.
const SEGMENT_BYTES: usize = 4 << 20;

pub struct Sled {
    rows: sled::Db,
    log: File,
    side_folder: PathBuf,
    /// Side files are written once.
    synced: Mutex<HashSet<PathBuf>>,
}

impl Sled {
    pub fn open(path: &Path) -> Result<Self, StoreError> {
        let config = sled::Config::new().path(path).cache_capacity(CACHE_BYTES);
        let rows = config.segment_size(SEGMENT_BYTES).flush_every_ms(None).open()?;
        let open = || {
            let (log, side_folder) = (File::open(path.join("db"))?, path.join("blobs"));
            let store = Self { rows, log, side_folder, synced: Mutex::default() };
            // A killed process may have left rows that are only in the page cache.
            [&path.join("conf"), path].into_iter().try_for_each(sync)?;
            store.sync_files().map(|()| store)
        };
        open().map_err(StoreError::new)
    }

    fn sync_files(&self) -> io::Result<()> {
        let present = self.side_folder.read_dir()?.map(|entry| Ok(entry?.path()));
        let present = present.collect::<io::Result<HashSet<_>>>()?;
        let mut synced = self.synced.lock().unwrap_or_else(PoisonError::into_inner);
        if !present.is_subset(&synced) {
            present
                .difference(&synced)
                .chain([&self.side_folder])
                .try_for_each(|path| sync(path))?;
        }
        *synced = present;
        self.log.sync_all()
    }
}

/// sled may remove a side file that it no longer needs at any time.
fn sync(path: &Path) -> io::Result<()> {
    match File::open(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
        opened => opened?.sync_all(),
    }
}

impl Records for Sled {
    fn get(&self, key: &[u8]) -> Result<Option<Vec<u8>>, StoreError> {
        Ok(self.rows.get(key)?.map(|value| value.to_vec()))
    }

    fn scan(&self, range: Range<Vec<u8>>, limit: usize) -> Result<Vec<Row>, StoreError> {
        let rows = self.rows.range(range).take(limit);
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
        self.rows.apply_batch(writes)?;
        self.rows.flush()?;
        self.sync_files().map_err(StoreError::new)
    }
}

impl From<sled::Error> for StoreError {
    fn from(error: sled::Error) -> Self {
        Self::new(error)
    }
}
