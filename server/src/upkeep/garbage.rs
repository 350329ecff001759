//! Clears away replaced content after its grace period, and abandoned uploads.

use std::sync::Arc;

use crate::blobs::BlobId;
use crate::node::{Node, now};
use crate::objects::expire_upload;
use crate::store::rows::{Content, Garbage, Part};
use crate::store::{Key, StoreError, Transaction, keys, log_seldom};

const ROWS_PER_ROUND: usize = 64;

/// Blobs to delete, and the row to delete after them.
type Doomed = (Key<Garbage>, Vec<BlobId>);

pub fn drop_parts(txn: &mut Transaction, parts: &[Part]) {
    if !parts.is_empty() {
        txn.put(keys::garbage(now()), &Garbage::Blobs(parts.iter().map(|p| p.blob).collect()));
    }
}

impl Node {
    pub(super) async fn collect_due(self: &Arc<Self>) -> Result<(), StoreError> {
        loop {
            let now = now();
            let due = self.scan(keys::garbage_due(now), ROWS_PER_ROUND).await?;
            if due.is_empty() {
                return Ok(());
            }
            let node = self.clone();
            let retire_all = move |txn: &mut Transaction| {
                let retired = due.into_iter().map(|(key, _)| node.retire(txn, key, now));
                retired.filter_map(Result::transpose).collect::<Result<Vec<_>, _>>()
            };
            // Files go only after the transaction, when the rows that free them are durable.
            let doomed = self.store.transact(retire_all).await?;
            for blob in doomed.iter().flat_map(|(_, blobs)| blobs) {
                // One stuck file must not hold up the rest. The sweep for orphans comes back to it.
                if let Err(error) = self.blobs.delete(*blob).await {
                    log_seldom(format_args!("cannot delete content: {error}"));
                }
            }
            let forget = move |txn: &mut Transaction| {
                doomed.into_iter().for_each(|(key, _)| txn.delete(key));
                Ok::<_, StoreError>(())
            };
            self.store.transact(forget).await?;
        }
    }

    /// Deals with one row of garbage, or returns it with the blobs to delete first.
    fn retire(
        &self,
        txn: &mut Transaction,
        key: Key<Garbage>,
        now: u64,
    ) -> Result<Option<Doomed>, StoreError> {
        match txn.get(&key)? {
            None => {}
            Some(Garbage::Blobs(blobs)) => return Ok(Some((key, blobs))),
            Some(Garbage::Unclaimed(blob)) => {
                txn.put(keys::garbage(now), &Garbage::Blobs(vec![blob]));
            }
            Some(Garbage::Upload { object, upload }) => {
                expire_upload(self, txn, object, upload, now)?
            }
            Some(Garbage::Manifest { object, version, generation }) => {
                txn.delete(keys::manifest(object, version, generation));
            }
            Some(Garbage::Content { object, version }) => {
                if let Some(Content::Parts(parts)) = txn.get(&keys::content(object, version))? {
                    drop_parts(txn, &parts);
                }
                txn.delete(keys::content(object, version));
            }
        }
        txn.delete(key);
        Ok(None)
    }
}
