//! Clears away replaced content and dropped segments after their grace period, and abandoned uploads.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use futures_util::{StreamExt, TryFutureExt, TryStreamExt, stream};

use super::deleter::Deleter;
use super::pause::require_leave;
use super::unreadable::Unreadable;
use crate::blobs::BlobId;
use crate::clock::now;
use crate::error::StoreError;
use crate::keeper::Term;
use crate::objects::{
    SEGMENTS_PER_STEP, clear_deleted, clear_dropped, drop_parts, expire_loose, expire_upload,
};
use crate::records::rows::{Content, FolderId, Garbage, Segment};
use crate::records::{Key, Shredder, Store, Transaction, keys};

const ROWS_PER_ROUND: usize = 64;
/// Garbage leads to further garbage twice at most. Under load no pass ever finds none.
const MOST_PASSES: usize = 3;
const DELETIONS_AT_ONCE: usize = 8;

/// Blobs to delete, and the row to delete after them.
type Doomed = (Key<Garbage>, Vec<BlobId>);

pub struct Collector {
    pub staging_expiry: Duration,
    pub token_bytes: u64,
    pub deleter: Arc<Deleter>,
    pub unreadable: Unreadable,
    pub store: Store,
}

impl Collector {
    /// Nothing is left that was due before `from`. Returns the time before which that holds now.
    /// Starting there spares a walk over every row that the store has deleted and not yet dropped.
    pub(super) async fn collect_due(&self, mut from: u64, term: Term) -> Result<u64, StoreError> {
        for _ in 0..MOST_PASSES {
            // Read in turn, so that every job which has seen an earlier time is committed.
            let now = self.store.transact(|_| Ok::<_, StoreError>(now())).await?;
            if !self.collect_between(from, now, term).await? {
                return Ok(now);
            }
            from = now;
        }
        Ok(from)
    }

    /// Returns whether there was any, which may have made more that is due `now`.
    async fn collect_between(&self, from: u64, now: u64, term: Term) -> Result<bool, StoreError> {
        let mut pages = self.store.pages(keys::garbage_due(from, now), ROWS_PER_ROUND);
        let mut has_found_any = false;
        while let Some(due) = self.unreadable.next(&mut pages).await? {
            has_found_any |= !due.is_empty();
            if self.unreadable.pass_over(self.collect(&due, now, term).await)?.is_none() {
                // One of them leads to a row that does not decode.
                for row in due.chunks(1) {
                    self.unreadable.pass_over(self.collect(row, now, term).await)?;
                }
            }
        }
        Ok(has_found_any)
    }

    async fn collect(
        &self,
        due: &[(Key<Garbage>, Garbage)],
        now: u64,
        term: Term,
    ) -> Result<(), StoreError> {
        self.clear_segments(due, now, term).await?;
        let (staging_expiry, due) = (self.staging_expiry, due.to_vec());
        let retire_all = move |txn: &mut Transaction| {
            require_leave(txn, term)?;
            let retired = due.iter().map(|(key, _)| retire(txn, key.clone(), staging_expiry, now));
            retired.filter_map(Result::transpose).collect::<Result<Vec<_>, _>>()
        };
        // Files go only after the transaction, when the rows that free them are durable.
        let doomed = self.store.transact(retire_all).await?;
        if doomed.is_empty() {
            return Ok(());
        }
        let blobs: Vec<_> = doomed.iter().flat_map(|(_, blobs)| blobs).copied().collect();
        let delete = |blob| self.deleter.delete(blob).map_ok(drop);
        stream::iter(blobs).map(Ok).try_for_each_concurrent(DELETIONS_AT_ONCE, delete).await?;
        let forget = move |txn: &mut Transaction| {
            doomed.iter().for_each(|(key, _)| txn.delete(key.clone()));
            Ok::<_, StoreError>(())
        };
        self.store.transact(forget).await
    }

    /// Does what takes too long for one transaction. The rows of garbage stay until it is done.
    async fn clear_segments(
        &self,
        due: &[(Key<Garbage>, Garbage)],
        now: u64,
        term: Term,
    ) -> Result<(), StoreError> {
        let (mut seen, token_bytes) = (HashSet::new(), self.token_bytes);
        for (key, garbage) in due {
            match *garbage {
                Garbage::Dropped(folder) if seen.insert(folder) => {
                    let step = move |txn: &mut Transaction| {
                        require_leave(txn, term)?;
                        clear_dropped(txn, folder, token_bytes, now)
                    };
                    while self.store.transact(step).await? {}
                }
                Garbage::Folder(folder) => self.clear_folder(key.clone(), folder, term).await?,
                _ => {}
            }
        }
        Ok(())
    }

    async fn clear_folder(
        &self,
        key: Key<Garbage>,
        folder: FolderId,
        term: Term,
    ) -> Result<(), StoreError> {
        // The row was seen early, and may have gone with a commit that failed.
        if self.store.look(move |txn| txn.get(&key)).await?.is_none() {
            return Ok(());
        }
        let clear = |page: Vec<(Key<Segment>, Segment)>| {
            self.store.transact(move |txn| {
                require_leave(txn, term)?;
                clear_deleted(txn, folder, &page)
            })
        };
        clear(Vec::new()).await?;
        let mut pages = self.store.pages(keys::segments_of(folder), SEGMENTS_PER_STEP);
        while let Some(page) = self.unreadable.next(&mut pages).await? {
            clear(page).await?;
        }
        Shredder::of_dead_rows(&self.store).delete_all(keys::dropped_of(folder)).await
    }
}

/// Deals with one row of garbage, or returns it with the blobs to delete first.
fn retire(
    txn: &mut Transaction,
    key: Key<Garbage>,
    staging_expiry: Duration,
    now: u64,
) -> Result<Option<Doomed>, StoreError> {
    match txn.get(&key)? {
        None | Some(Garbage::Dropped(_) | Garbage::Folder(_)) => {}
        Some(Garbage::Loose { folder, name }) => expire_loose(txn, folder, name, now)?,
        Some(Garbage::Blobs(blobs)) => return Ok(Some((key, blobs))),
        Some(Garbage::Unclaimed(blob)) => {
            txn.put(keys::garbage(now), &Garbage::Blobs(vec![blob]));
        }
        Some(Garbage::Upload { object, upload }) => {
            expire_upload(txn, object, upload, staging_expiry, now)?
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
