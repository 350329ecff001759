//! Records: an ordered key-value store, and the typed, group-committed access to it.

mod cache;
mod changes;
#[cfg(test)]
mod conformance;
mod embedded;
mod fjall;
pub mod keys;
pub mod rows;
mod sequencer;
mod sled;
mod transaction;

use std::collections::BTreeMap;
use std::fmt::Display;
use std::ops::Range;
use std::path::Path;
use std::sync::Arc;

use ghostor_proto::Rejection;

pub use changes::Changes;
pub use keys::Key;
pub use sequencer::Store;
pub use transaction::Transaction;

use crate::Engine;
use crate::problems::log_seldom;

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

    /// Applies all of `batch` or none, and returns only once it would survive a power cut.
    fn commit(&self, batch: Batch) -> Result<(), StoreError>;

    /// Called after a commit has failed. Once this succeeds, the store is as if newly opened, with
    /// that commit applied whole or not at all.
    fn recover(&self) -> Result<(), StoreError> {
        Err(StoreError::new("a write failed earlier; restart the server"))
    }
}

pub fn open(engine: Engine, path: &Path) -> Result<Box<dyn Records>, StoreError> {
    Ok(Box::new(embedded::Embedded::open(engine, path)?))
}

#[derive(Clone, Debug, thiserror::Error)]
#[error("storage failed: {0}")]
pub struct StoreError(String);

impl StoreError {
    pub fn new(cause: impl Display) -> Self {
        Self(cause.to_string())
    }
}

impl From<StoreError> for Rejection {
    /// The cause goes to the operator's log. A client has no use for the server's paths.
    fn from(error: StoreError) -> Self {
        log_seldom(&error);
        Self::Unavailable("its storage failed".into())
    }
}
