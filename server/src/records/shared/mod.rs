//! Records that several processes write.
//!
//! A process runs a group of jobs on the rows as it last saw them, and takes a row that it has not
//! seen to be absent. In one exchange, the store then checks all that each job read, applies the
//! writes of those that read the truth, and corrects the others, which run again. No result leaves
//! before that check, so the cache can cost time and nothing else. No lock outlasts an exchange, so
//! a process that freezes holds nobody up.

mod draft;
mod known;
mod sequence;

use std::collections::HashMap;

pub use sequence::sequence;

use super::transaction::Value;
use super::{Batch, Row};
use crate::error::StoreError;

/// What a record store must do besides, if it is to be shared.
pub trait SharedRecords: Send + Sync {
    /// At one moment, applies the writes of each unit whose reads are still true. It returns once
    /// they are durable. After an error, they may have been applied or not.
    fn exchange(&self, proposal: &Proposal) -> Result<Verdict, StoreError>;

    /// Goes through all rows as they were at one moment, for as long as `visit` returns true.
    fn snapshot(&self, visit: &mut dyn FnMut(Vec<Row>) -> bool) -> Result<(), StoreError>;

    /// From now on, every exchange fails for all others who have the records open.
    fn evict_others(&self) -> Result<(), StoreError>;

    /// Fails if any process has seen these records lose a commit.
    fn require_no_rollback(&self) -> Result<(), StoreError>;

    fn traffic(&self) -> Traffic;
}

/// Names the commit that wrote a row.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Stamp(pub i64);

impl Stamp {
    pub const ABSENT: Self = Self(0);

    /// Random, so that a row never has a stamp again, not even in a database that was rolled back.
    pub fn generate() -> Self {
        Self(i64::from_le_bytes(ghostor_proto::crypto::random()) | 1)
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Stamped {
    pub stamp: Stamp,
    pub value: Value,
}

pub struct Proposal {
    pub stamp: Stamp,
    /// No two of them write the same row.
    pub units: Vec<Unit>,
}

/// Jobs that stand or fall together.
#[derive(Default)]
pub struct Unit {
    pub reads: HashMap<Vec<u8>, Stamped>,
    pub writes: Batch,
}

#[derive(Debug)]
pub struct Verdict {
    /// The positions of the units that read something stale.
    pub refused: Vec<usize>,
    /// As of one later moment: each row that they read and that differs, and some that they may
    /// read next. `None` if the answer was lost, and the outcome had to be looked up.
    pub corrections: Option<Vec<(Vec<u8>, Stamped)>>,
}

/// Counted since the records were opened.
#[derive(Clone, Copy, Debug, Default)]
pub struct Traffic {
    pub round_trips: u64,
    pub commits: u64,
}
