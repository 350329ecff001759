//! Keeps content and history from being deleted while a backup or a scrub goes through them.

use std::sync::Arc;
use std::time::Duration;

use crate::Error;
use crate::keeper::Term;
use crate::node::{Node, millis, now};
use crate::store::rows::Mark;
use crate::store::{StoreError, Transaction, keys};

/// A pause that is not renewed for so long was a process's that has died.
const PAUSE: Duration = Duration::from_secs(120);
const RENEW_EVERY: Duration = Duration::from_secs(10);

impl Node {
    /// Fails if anything could have been collected before `work` ended.
    pub(crate) async fn without_collection(
        self: &Arc<Self>,
        work: impl Future<Output = Result<(), Error>>,
    ) -> Result<(), Error> {
        let _paused_here = self.upkeep.read().await;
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
