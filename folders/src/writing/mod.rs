//! From content and steps to a new snapshot.

mod change;
mod draft;
mod holdings;
mod uploader;

pub use change::{Change, Condition, Edited, FileOptions, Saved};
pub use draft::{Draft, Edit, Spot, Step};
