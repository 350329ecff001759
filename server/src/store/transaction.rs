//! One job's view of the records.

use ghostor_proto::Format;

use super::{Batch, Key, Records, StoreError};

/// Sees the durable records, the jobs ahead of it in its group, and its own writes.
pub struct Transaction<'a> {
    pub(super) records: &'a dyn Records,
    pub(super) ahead: &'a Batch,
    pub(super) writes: Batch,
}

impl Transaction<'_> {
    pub fn get<T: Format>(&self, key: &Key<T>) -> Result<Option<T>, StoreError> {
        match self.writes.get(&key.bytes).or_else(|| self.ahead.get(&key.bytes)) {
            Some(pending) => pending.as_deref().map(decode).transpose(),
            None => self.records.get_in_turn(&key.bytes)?.as_deref().map(decode).transpose(),
        }
    }

    /// For a row that another row implies.
    pub fn require<T: Format>(&self, key: &Key<T>) -> Result<T, StoreError> {
        self.get(key)?.ok_or_else(|| StoreError::new(format_args!("a {} is missing", T::LABEL)))
    }

    pub fn put<T: Format>(&mut self, key: Key<T>, value: &T) {
        self.writes.insert(key.bytes, Some(value.encode()));
    }

    pub fn delete<T>(&mut self, key: Key<T>) {
        self.writes.insert(key.bytes, None);
    }

    /// The records as of the last commit, without this job's group.
    pub fn committed(&self) -> &dyn Records {
        self.records
    }

    /// Forgets this job's writes so far.
    pub fn roll_back(&mut self) {
        self.writes.clear();
    }
}

pub(super) fn decode<T: Format>(bytes: &[u8]) -> Result<T, StoreError> {
    T::decode(bytes).map_err(StoreError::new)
}
