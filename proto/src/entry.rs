//! One link of an object's history.

use borsh::{BorshDeserialize, BorshSerialize};

use crate::crypto::Signed;
use crate::{Epoch, Format, Hash, Head, HeaderSummary, ObjectId, Operation, Request, Seq, Version};

/// The server's signature on an entry. It leaves the server only once the entry is durable.
pub type Receipt = Signed<Entry>;

#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Entry {
    pub seq: Seq,
    pub epoch: Epoch,
    /// The hash of the entry before, or zero in the first.
    pub previous: Hash,
    pub request: Signed<Request>,
    pub outcome: Outcome,
    /// The object after this entry.
    pub state: State,
}

crate::formats!(Entry = "entry");

impl Entry {
    pub fn head(&self) -> Head {
        Head { seq: self.seq, hash: self.digest() }
    }

    pub fn object(&self) -> ObjectId {
        self.request.claim().object
    }

    pub fn operation(&self) -> &Operation {
        &self.request.claim().operation
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub enum Outcome {
    /// The change took effect.
    Applied,
    /// A success too: the write took effect just before a later one that is already applied.
    Superseded,
    /// No effect.
    Conflict,
    /// A GET found content.
    Read,
    /// A GET found a tombstone.
    Deleted,
    /// A PREPARE is open.
    Prepared,
}

/// Everything that the next entry's outcome depends on. With it in each entry, any false step can
/// be proven with two receipts.
#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct State {
    pub header: HeaderSummary,
    /// `None` in a tombstone.
    pub manifest: Option<Hash>,
    pub version: Version,
    /// The PREPARE of the latest applied write, or 0.
    pub last_write: Seq,
    /// The PREPARE of the latest applied write that had no condition, or 0.
    pub last_unconditional_write: Seq,
}
