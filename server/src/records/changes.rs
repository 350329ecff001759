//! Which keys have been written since someone last asked. With that, a copy of the records can be
//! made consistent while requests go on, on any kind of store.

use std::collections::BTreeSet;
use std::sync::{Arc, Mutex, PoisonError, Weak};

use crate::error::StoreError;

/// Bounds the memory that a stalled copy can cost.
const MAX_KEYS: usize = 1 << 18;

type Keys = Mutex<Result<BTreeSet<Vec<u8>>, StoreError>>;

#[derive(Clone)]
pub struct Changes(Arc<Keys>);

#[derive(Default)]
pub(super) struct Watchers(Mutex<Vec<Weak<Keys>>>);

impl Changes {
    pub fn take(&self) -> Result<BTreeSet<Vec<u8>>, StoreError> {
        let mut keys = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        keys.as_mut().map(std::mem::take).map_err(|error| error.clone())
    }

    pub(super) fn note(&self, written: &[Vec<u8>], outcome: &Result<(), StoreError>) {
        let mut noted = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        match (noted.as_mut(), outcome) {
            (Ok(keys), Ok(())) if keys.len() < MAX_KEYS => keys.extend(written.iter().cloned()),
            (Ok(_), Ok(())) => *noted = Err(StoreError::new("the copy fell behind the writes")),
            (Ok(_), Err(error)) => *noted = Err(error.clone()),
            (Err(_), _) => {}
        }
    }
}

impl Watchers {
    pub fn add(&self) -> Changes {
        let keys = Arc::new(Mutex::new(Ok(BTreeSet::new())));
        self.0.lock().unwrap_or_else(PoisonError::into_inner).push(Arc::downgrade(&keys));
        Changes(keys)
    }

    pub fn current(&self) -> Vec<Changes> {
        let mut watchers = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        watchers.retain(|watcher| watcher.strong_count() > 0);
        watchers.iter().filter_map(Weak::upgrade).map(Changes).collect()
    }
}
