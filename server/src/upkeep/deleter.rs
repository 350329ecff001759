//! Deletes content, for the collector and the sweeper.

use std::sync::Arc;

use tokio::sync::watch;

use crate::blobs::{BlobId, Blobs};
use crate::error::{StoreError, log_seldom};

pub struct Deleter {
    blobs: Arc<dyn Blobs>,
    /// Why the last deletion failed, if it did.
    trouble: watch::Sender<Option<String>>,
}

impl Deleter {
    pub fn new(blobs: Arc<dyn Blobs>) -> Self {
        Self { blobs, trouble: watch::Sender::default() }
    }

    pub fn trouble(&self) -> Option<String> {
        self.trouble.borrow().clone()
    }

    /// Returns whether it is gone, and fails only if the store is away. One stuck blob must not hold
    /// up the rest, and the sweep for orphans comes back to it.
    pub async fn delete(&self, blob: BlobId) -> Result<bool, StoreError> {
        let failure = self.blobs.delete(blob).await.err();
        let trouble = failure.map(|error| format!("cannot delete content: {error}"));
        if let Some(trouble) = &trouble {
            self.blobs.probe().await.map_err(StoreError::of_content)?;
            log_seldom(trouble);
        }
        let is_gone = trouble.is_none();
        self.trouble.send_replace(trouble);
        Ok(is_gone)
    }
}
