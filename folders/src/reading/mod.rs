//! Reading a snapshot. It needs the root and the references, and no index or cache.

mod reader;
mod view;
mod walk;

pub use reader::{Reader, Run};
pub use view::{Entry, Kind, Listing, View};
pub use walk::{Walk, prefetch};
