//! Records: an ordered key-value store, and the typed, group-committed access to it.

mod cache;
mod changes;
mod embedded;
mod exclusive;
mod jobs;
pub mod keys;
mod pages;
#[cfg(feature = "postgres")]
mod postgres;
pub mod rows;
mod sequencer;
pub mod shared;
mod shredder;
mod transaction;

use std::collections::BTreeMap;
use std::ops::Range;
use std::path::Path;
use std::sync::Arc;

pub use changes::Changes;
pub use embedded::forget_removed;
pub use keys::Key;
pub use pages::Pages;
pub use sequencer::Store;
pub use shredder::Shredder;
pub use transaction::Transaction;

use crate::config::Engine;
use crate::error::StoreError;
use shared::SharedRecords;

/// Keys with their new values; `None` deletes.
pub type Batch = BTreeMap<Vec<u8>, Option<Vec<u8>>>;
pub type Row = (Vec<u8>, Vec<u8>);

/// What a record store must do. When one is opened, all that it shows must already be durable.
pub trait Records: Send + Sync {
    fn get(&self, key: &[u8]) -> Result<Option<Vec<u8>>, StoreError>;

    /// Like `get`, for the one thread that commits. No commit can overtake it, so it may cache.
    fn get_in_turn(&self, key: &[u8]) -> Result<Option<Arc<[u8]>>, StoreError> {
        Ok(self.get(key)?.map(Arc::from))
    }

    /// What [`Self::get_in_turn`] would give, if that is known without waiting.
    fn get_cached(&self, _key: &[u8]) -> Option<Option<Arc<[u8]>>> {
        None
    }

    /// The first `limit` rows in `range`, in byte order.
    fn scan(&self, range: Range<Vec<u8>>, limit: usize) -> Result<Vec<Row>, StoreError>;

    /// The first row in each range. A store that is far away answers in one round trip.
    fn first_in_each(&self, ranges: &[Range<Vec<u8>>]) -> Result<Vec<Option<Row>>, StoreError> {
        ranges.iter().map(|range| Ok(self.scan(range.clone(), 1)?.pop())).collect()
    }

    /// Applies all of `batch` or none, and returns only once it would survive a power cut.
    fn commit(&self, batch: Batch) -> Result<(), StoreError>;

    /// Called after a commit has failed. Once this succeeds, the store is as if newly opened, with
    /// that commit applied whole or not at all.
    fn recover(&self) -> Result<(), StoreError> {
        Err(StoreError::new("a write failed earlier; restart the server"))
    }

    /// Goes through the store's own files, and says what is wrong with them.
    fn damage(&self) -> Result<Vec<String>, StoreError> {
        Ok(Vec::new())
    }

    /// `Some` if other processes may write these records too.
    fn shared(&self) -> Option<&dyn SharedRecords> {
        None
    }
}

/// Records that only one process writes keep no note of a rollback, and always pass.
pub fn require_no_rollback(records: &dyn Records) -> Result<(), StoreError> {
    records.shared().map_or(Ok(()), SharedRecords::require_no_rollback)
}

/// What an embedded store is opened for.
#[derive(Clone, Copy, PartialEq)]
pub enum Access {
    /// Fails, with the files as they were, unless it has every commit that it has acknowledged.
    Serve,
    /// Fails likewise, and never changes the files.
    Inspect,
    /// Like `Serve`, but a damaged store gives a copy of what is left of it.
    Salvage,
}

pub fn open(engine: Engine, path: &Path) -> Result<Arc<dyn Records>, StoreError> {
    open_for(Access::Serve, engine, path)
}

pub fn open_for(
    access: Access,
    engine: Engine,
    path: &Path,
) -> Result<Arc<dyn Records>, StoreError> {
    Ok(Arc::new(embedded::Embedded::open(engine, path, access)?))
}

#[cfg(feature = "postgres")]
pub fn connect(url: &str) -> Result<Arc<dyn Records>, StoreError> {
    Ok(Arc::new(postgres::Postgres::open(url)?))
}

#[cfg(not(feature = "postgres"))]
pub fn connect(_: &str) -> Result<Arc<dyn Records>, StoreError> {
    Err(StoreError::new("this program was built without the `postgres` feature"))
}
