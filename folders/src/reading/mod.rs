//! Reading a snapshot. It needs the root and the references, and no index or cache.

mod reader;
mod view;
mod walk;

pub use reader::Reader;
pub use view::{Entry, Kind, Listing, View};
pub use walk::{ENDLESS, Walk, prefetch, refuse_endless, stored_entries_needed};
