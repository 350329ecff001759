//! How a request or a checkpoint points into a history.

use borsh::{BorshDeserialize, BorshSerialize};

use crate::{Hash, Seq};

/// Names an entry, and through its hash the whole chain up to it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, BorshSerialize, BorshDeserialize)]
pub struct Head {
    pub seq: Seq,
    pub hash: Hash,
}

crate::formats!(Head = "head");
