//! Between a folder and the files of this machine.

pub(crate) mod feed;
mod identify;
mod import;
mod save;
mod scan;
mod target;
mod unix;

pub use feed::{Batch, Feed};
pub use identify::identify;
pub(crate) use import::put_directory;
pub use unix::{Directory, Sort, Status, times};
