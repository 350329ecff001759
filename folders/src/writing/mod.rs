//! From content and steps to a new snapshot.

mod change;
mod draft;
mod holdings;
mod uploader;

pub use change::{Change, Condition, FileOptions};
pub use draft::Step;
