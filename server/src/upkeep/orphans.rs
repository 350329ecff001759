//! Removes blobs that no row refers to. The server makes none, but a power cut can bring back a
//! deleted file.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use ghostor_proto::Format;

use crate::blobs::BlobId;
use crate::node::Node;
use crate::store::rows::Referring;
use crate::store::{Key, StoreError, keys};

/// Younger files are left alone. Nothing depends on this; it gives an operator who has mixed up two
/// folders no new way to lose fresh content.
const LEAST_AGE: Duration = Duration::from_secs(24 * 3600);
/// Bounds memory. A larger store takes several passes over the records.
const SUSPECTS_PER_PASS: usize = 1 << 19;

impl Node {
    /// Returns how many blobs were removed.
    pub(super) async fn sweep_orphans(self: &Arc<Self>) -> Result<usize, StoreError> {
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
        self: &Arc<Self>,
        mut suspects: HashSet<BlobId>,
    ) -> Result<usize, StoreError> {
        let _paused = self.upkeep.read().await;
        let failures = self.store.failures();
        self.calendar().await?;
        // Outside the collector, a reference moves only forward through these tables, so it cannot
        // slip past. What another process's collector moves is doomed anyway.
        self.acquit(&mut suspects, keys::all_garbage()).await?;
        self.acquit(&mut suspects, keys::all_staged_parts()).await?;
        self.acquit(&mut suspects, keys::all_content()).await?;
        self.acquit(&mut suspects, keys::all_garbage()).await?;
        // What those scans saw must be durable, and this store must be the ledger's.
        self.calendar().await?;
        let is_ledgers = self.epochs.published().is_some() && self.epochs.require_in_step().is_ok();
        if !is_ledgers || self.store.failures() != failures {
            return Ok(0);
        }
        let mut removed = 0;
        for orphan in suspects {
            removed += usize::from(self.delete_blob(orphan).await?);
        }
        Ok(removed)
    }

    async fn acquit<T: Format + Referring + Send + 'static>(
        self: &Arc<Self>,
        suspects: &mut HashSet<BlobId>,
        table: std::ops::Range<Key<T>>,
    ) -> Result<(), StoreError> {
        let mut pages = self.pages(table, 64);
        while let Some(rows) = pages.next().await? {
            rows.iter()
                .flat_map(|(_, row)| row.blobs())
                .for_each(|blob| _ = suspects.remove(&blob));
        }
        Ok(())
    }
}
