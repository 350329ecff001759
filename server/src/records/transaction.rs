//! One job's view of the records.

use std::sync::Arc;

use ghostor_proto::Format;

use super::{Batch, Key, Row};
use crate::error::StoreError;

/// `None` for a row that is known to be absent.
pub type Value = Option<Arc<[u8]>>;

/// Where a transaction finds the rows that it has not written itself.
pub(super) trait View {
    fn read(&self, key: &[u8]) -> Result<Value, StoreError>;

    /// The error for a row that another row implies, and that is not there.
    fn missing(&self, label: &'static str) -> StoreError {
        StoreError::new(format_args!("a {label} is missing"))
    }
}

/// Sees the durable records, the jobs ahead of it in its group, and its own writes.
pub struct Transaction<'a> {
    view: &'a dyn View,
    pub(super) writes: Batch,
}

impl<'a> Transaction<'a> {
    pub(super) fn on(view: &'a dyn View) -> Self {
        Self { view, writes: Batch::new() }
    }

    pub fn get<T: Format>(&self, key: &Key<T>) -> Result<Option<T>, StoreError> {
        match self.writes.get(&key.bytes) {
            Some(pending) => pending.as_deref().map(decode).transpose(),
            None => self.view.read(&key.bytes)?.as_deref().map(decode).transpose(),
        }
    }

    /// For a row that another row implies.
    pub fn require<T: Format>(&self, key: &Key<T>) -> Result<T, StoreError> {
        self.get(key)?.ok_or_else(|| self.view.missing(T::LABEL))
    }

    pub fn put<T: Format>(&mut self, key: Key<T>, value: &T) {
        self.writes.insert(key.bytes, Some(value.encode()));
    }

    pub fn delete<T>(&mut self, key: Key<T>) {
        self.writes.insert(key.bytes, None);
    }

    /// Forgets this job's writes so far.
    pub fn roll_back(&mut self) {
        self.writes.clear();
    }
}

/// A row, or why it does not decode.
pub type Tried<T> = (Key<T>, Result<T, StoreError>);

pub(super) fn tried<T: Format>((key, value): Row) -> Tried<T> {
    (Key::new(key), decode(&value))
}

pub(super) fn decode<T: Format>(bytes: &[u8]) -> Result<T, StoreError> {
    T::decode(bytes).map_err(StoreError::undecodable)
}
