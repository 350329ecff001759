//! An embedded store that can be closed and opened again, which is how it recovers from a failure.

mod fjall;
mod opening;
mod scratch;
mod sled;
mod tally;
#[cfg(test)]
mod tests;

use std::io;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, RwLock};

use super::cache::RowCache;
use super::transaction::Value;
use super::{Access, Batch, Records, Row, keys};
use crate::config::Engine;
use crate::error::StoreError;
use opening::Opened;

const ROWS_PER_PAGE: usize = 64;

pub struct Embedded {
    engine: Engine,
    path: PathBuf,
    access: Access,
    opened: RwLock<Result<Opened, StoreError>>,
    /// Held throughout a commit.
    cache: Mutex<RowCache>,
}

/// Lets a new store be made at `path`, if the one that was there has been removed.
pub fn forget_removed(path: &Path) -> io::Result<()> {
    match scratch::names_in(path)?.is_empty() {
        true => ghostor_io::files::remove(&tally::Released::path(path)),
        false => Ok(()),
    }
}

impl Embedded {
    pub fn open(engine: Engine, path: &Path, access: Access) -> Result<Self, StoreError> {
        let opened = RwLock::new(Ok(Opened::new(engine, path, access)?));
        Ok(Self { opened, engine, access, path: path.into(), cache: Mutex::default() })
    }

    fn read_every_row(&self) -> Result<(), StoreError> {
        let mut rest = keys::everything();
        while let [.., (last, _)] = &self.scan(rest.clone(), ROWS_PER_PAGE)?[..] {
            rest.start = keys::after(last);
        }
        Ok(())
    }

    fn cache(&self) -> MutexGuard<'_, RowCache> {
        self.cache.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn with<T>(
        &self,
        work: impl FnOnce(&Opened) -> Result<T, StoreError>,
    ) -> Result<T, StoreError> {
        let opened = self.opened.read().unwrap_or_else(PoisonError::into_inner);
        work(opened.as_ref().map_err(Clone::clone)?)
    }
}

impl Records for Embedded {
    fn get(&self, key: &[u8]) -> Result<Option<Vec<u8>>, StoreError> {
        self.with(|opened| opened.records.get(key))
    }

    fn get_in_turn(&self, key: &[u8]) -> Result<Value, StoreError> {
        let mut cache = self.cache();
        if let Some(known) = cache.get(key) {
            return Ok(known);
        }
        let value = self.get(key)?.map(Arc::from);
        cache.insert(key, value.clone());
        Ok(value)
    }

    fn get_cached(&self, key: &[u8]) -> Option<Value> {
        self.cache.try_lock().ok()?.get(key)
    }

    fn scan(&self, range: Range<Vec<u8>>, limit: usize) -> Result<Vec<Row>, StoreError> {
        self.with(|opened| opened.records.scan(range, limit))
    }

    fn commit(&self, batch: Batch) -> Result<(), StoreError> {
        let mut cache = self.cache();
        cache.apply(&batch);
        // After a failure, only the disk knows what was stored.
        self.with(|opened| opened.commit(batch)).inspect_err(|_| *cache = RowCache::default())
    }

    fn recover(&self) -> Result<(), StoreError> {
        let mut opened = self.opened.write().unwrap_or_else(PoisonError::into_inner);
        // The old one has to let go of the files first.
        *opened = Err(StoreError::new("the records are closed"));
        *opened = Opened::new(self.engine, &self.path, self.access);
        opened.as_ref().map(drop).map_err(Clone::clone)
    }

    fn damage(&self) -> Result<Vec<String>, StoreError> {
        let mut damage = Vec::new();
        if self.engine == Engine::Fjall {
            let between_commits = self.cache();
            damage.extend(fjall::Journals::read(&self.path)?.damage);
            drop(between_commits);
            damage.extend(fjall::damaged_tables(&self.path)?);
        }
        let unreadable = self.read_every_row().err();
        damage.extend(unreadable.map(|error| error.damage().map_or(error.to_string(), Into::into)));
        Ok(damage)
    }
}
