//! An embedded store that can be closed and opened again, which is how it recovers from a failure.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, RwLock};

use super::cache::{RowCache, Value};
use super::{Batch, Records, Row, StoreError, fjall, sled};
use crate::settings::Engine;

pub struct Embedded {
    engine: Engine,
    path: PathBuf,
    opened: RwLock<Result<Box<dyn Records>, StoreError>>,
    cache: Mutex<RowCache>,
}

impl Embedded {
    pub fn open(engine: Engine, path: &Path) -> Result<Self, StoreError> {
        let opened = RwLock::new(Ok(open(engine, path)?));
        Ok(Self { opened, engine, path: path.into(), cache: Mutex::default() })
    }

    fn cache(&self) -> MutexGuard<'_, RowCache> {
        self.cache.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn with<T>(
        &self,
        work: impl FnOnce(&dyn Records) -> Result<T, StoreError>,
    ) -> Result<T, StoreError> {
        let opened = self.opened.read().unwrap_or_else(PoisonError::into_inner);
        work(opened.as_deref().map_err(Clone::clone)?)
    }
}

impl Records for Embedded {
    fn get(&self, key: &[u8]) -> Result<Option<Vec<u8>>, StoreError> {
        self.with(|records| records.get(key))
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
        self.with(|records| records.scan(range, limit))
    }

    fn commit(&self, batch: Batch) -> Result<(), StoreError> {
        let mut cache = self.cache();
        cache.apply(&batch);
        // After a failure, only the disk knows what was stored.
        self.with(|records| records.commit(batch)).inspect_err(|_| *cache = RowCache::default())
    }

    fn recover(&self) -> Result<(), StoreError> {
        let mut opened = self.opened.write().unwrap_or_else(PoisonError::into_inner);
        // The old one has to let go of the files first.
        *opened = Err(StoreError::new("the records are closed"));
        *opened = open(self.engine, &self.path);
        opened.as_ref().map(drop).map_err(Clone::clone)
    }
}

fn open(engine: Engine, path: &Path) -> Result<Box<dyn Records>, StoreError> {
    ghostor_io::files::create_dir(path)
        .and_then(|()| forget_cached(path))
        .map_err(StoreError::new)?;
    Ok(match engine {
        Engine::Fjall => Box::new(fjall::Fjall::open(path)?),
        Engine::Sled => Box::new(sled::Sled::open(path)?),
    })
}

/// After a failed `fsync`, Linux goes on showing what it could not write, and the next `fsync`
/// succeeds. So the logs, which both stores keep at the top of their folder, are read from the disk.
fn forget_cached(folder: &Path) -> io::Result<()> {
    for entry in folder.read_dir()? {
        let entry = entry?;
        if entry.file_type()?.is_file() {
            let file = File::open(entry.path())?;
            file.sync_all()?;
            #[cfg(target_os = "linux")]
            rustix::fs::fadvise(&file, 0, None, rustix::fs::Advice::DontNeed)?;
        }
    }
    Ok(())
}
