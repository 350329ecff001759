//! sled's `flush` is not enough to survive a power cut. On Linux it calls `sync_file_range`, which
//! leaves out the file's length and the drive's cache, and it never syncs the side files that hold
//! large pages. So this back end syncs the files itself.

mod log;
mod sum;

use std::collections::HashSet;
use std::fs::File;
use std::io;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::{Mutex, PoisonError};

use ghostor_proto::Format;

pub use log::unfinished;

use super::scratch::{self, Plan};
use crate::error::StoreError;
use crate::records::{Batch, Records, Row};
use sum::Sum;

const CACHE_BYTES: u64 = 16 << 20;

pub struct Sled {
    rows: sled::Db,
    log: File,
    side_folder: PathBuf,
    /// Side files are written once.
    synced: Mutex<HashSet<PathBuf>>,
    sum: Mutex<Sum>,
}

/// A copy of the store, to open in its place.
pub fn plan(store: &Path) -> io::Result<Plan> {
    scratch::plan(store, &["blobs"])
}

impl Sled {
    /// For a store whose copy has just passed [`Self::open_checked`].
    pub fn open(path: &Path) -> Result<Self, StoreError> {
        Self::open_with(path, |rows, kept| kept.map_or_else(|| sum::total_of(rows), Ok))
    }

    /// Reads every row, and fails unless they are the ones that were committed.
    pub fn open_checked(path: &Path) -> Result<Self, StoreError> {
        Self::open_with(path, |rows, kept| match sum::total_of(rows)? {
            total if kept.is_none_or(|kept| kept == total) => Ok(total),
            _ => Err(StoreError::damaged("sled has lost or altered some of its rows")),
        })
    }

    /// For a copy that will not be opened again.
    pub fn open_unchecked(path: &Path) -> Result<Self, StoreError> {
        Self::open_with(path, |_, _| Ok(0))
    }

    /// `total` gets the stored sum of the rows, if that is current, and gives the one to go on from.
    fn open_with(
        path: &Path,
        total: impl FnOnce(&sled::Db, Option<u128>) -> Result<u128, StoreError>,
    ) -> Result<Self, StoreError> {
        let last_snapshot = log::snapshot(path)?;
        let config = sled::Config::new().path(path).cache_capacity(CACHE_BYTES);
        let rows = config.segment_size(log::SEGMENT_BYTES as usize).flush_every_ms(None).open()?;
        let kept = Sum::stored(&rows)?.filter(|sum| sum.snapshot >= last_snapshot);
        let total = total(&rows, kept.map(|sum| sum.total))?;
        let sum = Sum { total, snapshot: log::snapshot(path)? }.into();
        let (log, side_folder) = (File::open(path.join("db"))?, path.join("blobs"));
        let store = Self { rows, log, side_folder, synced: Mutex::default(), sum };
        [&path.join("conf"), path].into_iter().try_for_each(sync)?;
        // This also syncs the rows that a killed process may have left in the page cache.
        store.commit(Batch::new()).map(|()| store)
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
        let mut sum = self.sum.lock().unwrap_or_else(PoisonError::into_inner);
        for (key, value) in batch {
            sum.replace(&key, self.rows.get(&key)?.as_deref(), value.as_deref());
            match value {
                Some(value) => writes.insert(key, value),
                None => writes.remove(key),
            }
        }
        writes.insert(sum::KEY, sum.encode());
        self.rows.apply_batch(writes)?;
        self.rows.flush()?;
        self.sync_files().map_err(StoreError::new)
    }
}

impl From<sled::Error> for StoreError {
    fn from(error: sled::Error) -> Self {
        match error {
            sled::Error::Corruption { .. } => Self::damaged("sled cannot read one of its pages"),
            other => Self::new(other),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_row_that_goes_back_while_later_commits_stand_is_damage() {
        let folder = tempfile::tempdir().unwrap();
        let store = Sled::open(folder.path()).unwrap();
        for (key, value) in [("a", "old"), ("a", "new"), ("b", "later")] {
            store.commit([(key.into(), Some(value.into()))].into()).unwrap();
        }
        store.rows.insert("a", "old").and_then(|_| store.rows.flush()).unwrap();
        let copy =
            scratch::copy(folder.path(), &plan(folder.path()).unwrap(), scratch::Place::Temporary);
        assert!(Sled::open_checked(copy.unwrap().path()).err().unwrap().damage().is_some());
    }
}
