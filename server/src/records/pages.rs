//! Goes through a range of rows a page at a time, off the runtime's threads.

use std::ops::Range;

use ghostor_io::blocking;
use ghostor_proto::Format;

use super::transaction::Tried;
use super::{Key, Store};
use crate::error::StoreError;

pub struct Pages<'a, T> {
    store: &'a Store,
    rest: Range<Key<T>>,
    size: usize,
}

impl Store {
    /// Like [`Self::scan_settled`], it shows rows early.
    pub fn pages<T>(&self, range: Range<Key<T>>, size: usize) -> Pages<'_, T> {
        Pages { store: self, rest: range, size }
    }
}

impl<T: Format + Send + 'static> Pages<'_, T> {
    pub async fn next(&mut self) -> Result<Option<Vec<(Key<T>, T)>>, StoreError> {
        let all =
            |rows: Vec<Tried<T>>| rows.into_iter().map(|(key, row)| Ok((key, row?))).collect();
        self.next_each().await?.map(all).transpose()
    }

    pub async fn next_each(&mut self) -> Result<Option<Vec<Tried<T>>>, StoreError> {
        let (store, rest, size) = (self.store.clone(), self.rest.clone(), self.size);
        let rows = blocking(move || store.scan_each(rest, size)).await?;
        let Some((last, _)) = rows.last() else { return Ok(None) };
        self.rest.start = last.successor();
        Ok(Some(rows))
    }
}
