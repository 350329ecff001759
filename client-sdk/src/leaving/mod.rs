//! Getting data out: to plain files, to another server, or to a backup of the home.

mod backup;
mod carry;
mod export;
mod migrate;
mod migrated;

pub use export::Exported;
pub use migrated::{Difference, Migrated, Moved};
