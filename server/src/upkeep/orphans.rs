//! Removes blobs that no row refers to. The server makes none, but a power cut can bring back a
//! deleted file.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use ghostor_proto::Format;

use super::Pauses;
use super::deleter::Deleter;
use crate::blobs::{BlobId, Blobs};
use crate::epochs::Publisher;
use crate::error::StoreError;
use crate::records::rows::Referring;
use crate::records::{Key, Store, keys};

/// Younger files are left alone. Nothing depends on this; it gives an operator who has mixed up two
/// folders no new way to lose fresh content.
const LEAST_AGE: Duration = Duration::from_secs(24 * 3600);
/// Bounds memory. A larger store takes several passes over the records.
const SUSPECTS_PER_PASS: usize = 1 << 19;
const SWEEP_EVERY: Duration = Duration::from_secs(24 * 3600);

pub struct Sweeper {
    pub blobs: Arc<dyn Blobs>,
    pub deleter: Arc<Deleter>,
    pub pauses: Pauses,
    pub publisher: Arc<Publisher>,
    pub store: Store,
}

impl Sweeper {
    pub async fn keep_sweeping(&self) {
        loop {
            match self.sweep_orphans().await {
                Ok(0) => {}
                Ok(files) => tracing::info!(files, "removed content that nothing refers to"),
                Err(error) => tracing::error!("cannot look for orphaned content: {error}"),
            }
            tokio::time::sleep(SWEEP_EVERY).await;
        }
    }

    /// Returns how many blobs were removed.
    async fn sweep_orphans(&self) -> Result<usize, StoreError> {
        let (mut suspects, mut removed) = (HashSet::new(), 0);
        for shard in 0..=u8::MAX {
            suspects.extend(self.blobs.list(shard, LEAST_AGE).await.map_err(StoreError::new)?);
            if suspects.len() >= SUSPECTS_PER_PASS || (shard == u8::MAX && !suspects.is_empty()) {
                removed += self.remove_unreferenced(std::mem::take(&mut suspects)).await?;
            }
        }
        Ok(removed)
    }

    async fn remove_unreferenced(
        &self,
        mut suspects: HashSet<BlobId>,
    ) -> Result<usize, StoreError> {
        let _paused = self.pauses.hold_here().await;
        let failures = self.store.failures();
        self.store.calendar().await?;
        // Outside the collector, a reference moves only forward through these tables, so it cannot
        // slip past. What another process's collector moves is doomed anyway.
        self.acquit(&mut suspects, keys::all_garbage()).await?;
        self.acquit(&mut suspects, keys::all_staged_parts()).await?;
        self.acquit(&mut suspects, keys::all_content()).await?;
        self.acquit(&mut suspects, keys::all_segment_bodies()).await?;
        self.acquit(&mut suspects, keys::all_garbage()).await?;
        // What those scans saw must be durable, and this store must be the ledger's.
        self.store.calendar().await?;
        let is_ledgers =
            self.publisher.published().is_some() && self.publisher.require_in_step().is_ok();
        if !is_ledgers || self.store.failures() != failures {
            return Ok(0);
        }
        let mut removed = 0;
        for orphan in suspects {
            removed += usize::from(self.deleter.delete(orphan).await?);
        }
        Ok(removed)
    }

    async fn acquit<T: Format + Referring + Send + 'static>(
        &self,
        suspects: &mut HashSet<BlobId>,
        table: std::ops::Range<Key<T>>,
    ) -> Result<(), StoreError> {
        let mut pages = self.store.pages(table, 64);
        while let Some(rows) = pages.next().await? {
            rows.iter()
                .flat_map(|(_, row)| row.blobs())
                .for_each(|blob| _ = suspects.remove(&blob));
        }
        Ok(())
    }
}
