//! Keeps a directory and a folder the same, by a three-way merge with the *base*: what the two last
//! agreed on.
//!
//! A round has one pass or more. Each finds what differs (`scan` and `survey`), decides without any
//! I/O (`plan`), and acts (`apply`). This crate serves `ghostor-sdk`, which applications use.

mod notices;
mod pairing;

mod replica;

mod apply;

mod plan;

mod survey;

mod scan;

mod base;
mod rules;

mod disk;

mod error;
mod names;
mod report;

#[cfg(test)]
mod tests;

pub use error::{Error, Stop};
pub use notices::{Noticed, Notices};
pub use pairing::Pairing;
pub use replica::{Options, Replica};
pub use report::{Action, Conflict, LeftOut, Report, Step};
pub use scan::{Focus, Scope};
