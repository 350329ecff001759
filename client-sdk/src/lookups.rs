//! Look-ups of a folder's root that wait at the same time share one GET, since an object takes only
//! so many entries in an epoch. Nothing is kept once the last operation on a folder has ended.

use std::collections::HashMap;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Mutex, PoisonError, Weak};

use bytes::Bytes;
use ghostor_proto::{Access, Entry, ObjectId};

use crate::error::Result;

/// A folder's root, and the entry that read it.
#[derive(Clone)]
pub struct Root {
    pub entry: Entry,
    pub bytes: Bytes,
    pub access: Access,
}

#[derive(Default)]
pub struct Lookups(Mutex<HashMap<ObjectId, Weak<Queue>>>);

impl Lookups {
    pub fn of(&self, folder: ObjectId) -> Arc<Queue> {
        let mut queues = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        queues.retain(|_, queue| queue.strong_count() > 0);
        let queue = queues.get(&folder).and_then(Weak::upgrade).unwrap_or_default();
        queues.insert(folder, Arc::downgrade(&queue));
        queue
    }
}

#[derive(Default)]
pub struct Queue {
    begun: AtomicU64,
    /// The last GET that was answered, by its number. It is locked while one is under way.
    latest: tokio::sync::Mutex<Option<(u64, Root)>>,
}

impl Queue {
    /// The answer to a GET that begins after this is called: another's, or else `get`. One that was
    /// under way already could miss a change that the caller knows of.
    pub async fn look_up(&self, get: impl Future<Output = Result<Root>>) -> Result<Root> {
        let too_early = self.begun.load(SeqCst);
        let mut latest = self.latest.lock().await;
        if let Some((_, root)) = latest.as_ref().filter(|(number, _)| *number > too_early) {
            return Ok(root.clone());
        }
        let number = self.begun.fetch_add(1, SeqCst) + 1;
        let root = get.await?;
        *latest = Some((number, root.clone()));
        Ok(root)
    }
}
