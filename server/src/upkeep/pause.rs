//! Keeps content and history from being deleted while a backup or a scrub goes through them.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::{RwLock, RwLockReadGuard, RwLockWriteGuard};

use crate::clock::{millis, now};
use crate::error::{Error, StoreError};
use crate::keeper::Term;
use crate::records::rows::Mark;
use crate::records::{Store, Transaction, keys};

/// A pause that is not renewed for so long was a process's that has died.
const PAUSE: Duration = Duration::from_secs(120);
const RENEW_EVERY: Duration = Duration::from_secs(10);

#[derive(Clone)]
pub struct Pauses {
    /// Written by whoever in this process deletes, and read by whoever needs things to stay.
    here: Arc<RwLock<()>>,
    store: Store,
}

impl Pauses {
    pub fn new(store: Store) -> Self {
        Self { here: Arc::default(), store }
    }

    /// Keeps this process, though no other, from collecting.
    pub(super) async fn hold_here(&self) -> RwLockReadGuard<'_, ()> {
        self.here.read().await
    }

    /// Waits until nothing in this process holds collection back.
    pub(super) async fn wait_out_here(&self) -> RwLockWriteGuard<'_, ()> {
        self.here.write().await
    }

    /// Fails if anything could have been collected before `work` ended.
    pub async fn without_collection(
        &self,
        work: impl Future<Output = Result<(), Error>>,
    ) -> Result<(), Error> {
        let _paused_here = self.hold_here().await;
        if !self.store.is_shared() {
            return work.await;
        }
        let (id, mut work) = (Mark::generate(), std::pin::pin!(work));
        self.change_pause(id, Change::Begin).await?;
        let done = loop {
            match tokio::time::timeout(RENEW_EVERY, &mut work).await {
                Ok(done) => break done,
                // If it has lapsed, ending it will say so.
                Err(_) => drop(self.change_pause(id, Change::Renew).await),
            }
        };
        done.and(self.change_pause(id, Change::End).await)
    }

    async fn change_pause(&self, id: Mark, change: Change) -> Result<(), Error> {
        let change = move |txn: &mut Transaction| {
            let mut pauses = txn.get(&keys::pauses())?.unwrap_or_default();
            if pauses.0.extract_if(.., |(other, _)| *other == id).count() == 0
                && change != Change::Begin
            {
                return Err(Error::setup(
                    "collection went on while this was held up; run it again",
                ));
            }
            if change != Change::End {
                pauses.0.push((id, now().saturating_add(millis(PAUSE))));
            }
            txn.put(keys::pauses(), &pauses);
            Ok(())
        };
        self.store.transact(change).await
    }

    pub(super) async fn is_paused(&self) -> bool {
        let pauses = self.store.look(|txn| txn.get(&keys::pauses())).await;
        pauses.ok().flatten().is_some_and(|pauses| !pauses.0.is_empty())
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Change {
    Begin,
    Renew,
    End,
}

/// Every transaction that collects or prunes begins with this. It takes away the pauses that have
/// lapsed, which is how their owners find out.
pub fn require_leave(txn: &mut Transaction, term: Term) -> Result<(), StoreError> {
    term.require(txn)?;
    let Some(pauses) = txn.get(&keys::pauses())? else { return Ok(()) };
    if pauses.0.iter().any(|(_, until)| *until > now()) {
        return Err(StoreError::away("a backup or a scrub is under way"));
    }
    txn.delete(keys::pauses());
    Ok(())
}
