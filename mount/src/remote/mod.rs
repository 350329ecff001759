//! The folder as the server has it: its root, and its content through two caches.

mod cache;
mod content;
mod roots;

use std::sync::Arc;

use async_trait::async_trait;
use ghostor_folders::{Cause, Store};

pub use cache::Cache;
pub use content::{Contents, ReadAhead};
pub use roots::Roots;

/// What a mount needs to know of the place where its folder is kept.
#[async_trait]
pub trait Server: Send + Sync + 'static {
    fn store(&self) -> Arc<dyn Store>;

    /// As of the last root that was read, if any was.
    fn may_write(&self) -> Option<bool>;

    fn trouble(&self, cause: &Cause) -> Trouble;

    /// The root did not grow from one that was used before.
    async fn raise_alarm(&self);
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Trouble {
    /// It does not answer, and may later.
    Away,
    ReadOnly,
    NoAccess,
    Other,
}
