//! Rows that do not decode. Collection goes on around them, and leaves them for a person to see.

use std::sync::{Arc, OnceLock};

use ghostor_proto::Format;

use crate::error::{StoreError, log_seldom};
use crate::records::{Key, Pages};

/// Keeps the first that it hears of until a restart, since a round may not meet that row again.
#[derive(Clone, Default)]
pub struct Unreadable(Arc<OnceLock<String>>);

impl Unreadable {
    pub fn trouble(&self) -> Option<String> {
        self.0.get().cloned()
    }

    /// `None` if a row that does not decode is why `result` failed.
    pub fn pass_over<T>(&self, result: Result<T, StoreError>) -> Result<Option<T>, StoreError> {
        match result {
            Err(error) if error.is_undecodable() => {
                let trouble = format!("collection passes over a row that it cannot read: {error}");
                log_seldom(&trouble);
                self.0.get_or_init(|| trouble);
                Ok(None)
            }
            result => result.map(Some),
        }
    }

    /// The next page, which may be empty, without the rows that do not decode.
    pub async fn next<T: Format + Send + 'static>(
        &self,
        pages: &mut Pages<'_, T>,
    ) -> Result<Option<Vec<(Key<T>, T)>>, StoreError> {
        let Some(rows) = pages.next_each().await? else { return Ok(None) };
        let readable = rows.into_iter().map(|(key, row)| self.pass_over(row.map(|row| (key, row))));
        readable.filter_map(Result::transpose).collect::<Result<_, _>>().map(Some)
    }
}
