//! A folder as a file system, at one of six levels of consistency.
//!
//! `kernel` speaks FUSE, `fs` knows inodes and open files, and `volume` knows paths and the levels.
//! Under that are the folder as the server has it (`remote`), and the changes that wait in the home
//! (`backlog`). This crate serves `ghostor-sdk`, which applications use.

mod session;

mod kernel;

mod fs;

mod volume;

mod backlog;
mod committing;

mod ops;

mod entry;
mod remote;

mod rope;

mod spool;

mod error;
mod options;
mod slot;

pub use error::Error;
pub use options::{Consistency, Options};
pub use remote::{Server, Trouble};
pub use session::{Mounted, Status, status};
pub use slot::Place;

fn lock<T>(mutex: &std::sync::Mutex<T>) -> std::sync::MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(std::sync::PoisonError::into_inner)
}
