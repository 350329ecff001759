//! A tree of files in encrypted segments, with snapshots. It knows a [`Store`], and no network.
//!
//! `docs/protocol.md` describes the bytes, and those are stable. This crate's Rust items serve the
//! other Ghostor crates; applications use `ghostor-sdk`.
//!
//! Any writer can put anything into a folder, so all that is read is checked as a stranger's.

mod folder;

mod copy;
#[doc(hidden)]
pub mod fuzzing;
pub mod local;
#[doc(hidden)]
pub mod memory;
pub mod merge;

mod writing;

mod tip;

mod pruning;
mod reading;

mod chunker;
mod commit;

mod root;
mod tree;

mod pages;
mod pieces;

mod error;
mod path;
mod progress;
mod store;
mod task;
mod time;

#[cfg(test)]
mod tests;

pub use chunker::Chunker;
pub use copy::Copied;
pub use error::{Error, Problem};
pub use folder::{Folder, SnapshotInfo, Stat};
pub use pages::Cursor;
pub use path::FolderPath;
pub use pieces::Reference;
pub use progress::{Done, Outcome, Progress};
pub use pruning::{PruneOptions, Pruned};
pub use reading::{Entry, Kind, Listing, Reader, View};
pub use root::{MAX_ROOT_BYTES, Retention, SnapshotId};
pub use store::{Cause, Room, RootVersion, Store, StoreError, StoredRoot, Swap};
pub use task::{Task, width};
pub use time::Timestamp;
pub use tip::{Bookmark, Repeats, Tip};
pub use tree::{Body, Child, Content, Extent, Node};
pub use writing::{Change, Condition, Draft, Edit, Edited, FileOptions, Saved, Spot};
