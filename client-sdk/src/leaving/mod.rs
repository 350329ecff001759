//! Getting data out: to plain files, to another server, or to a backup of the home.

mod backup;
mod export;
mod migrate;

pub use export::Exported;
pub use migrate::Moved;
