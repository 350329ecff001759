//! A tree of files in encrypted segments, with snapshots.

mod store;

pub use store::{Cause, Room, RootVersion, Store, StoreError, StoredRoot, Swap};
