//! Between a folder and the files of this machine.

pub mod feed;
mod import;
mod save;
mod scan;
mod target;
mod unix;

pub use import::put_directory;
