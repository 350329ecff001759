//! What a server signs besides receipts and checkpoints.

use borsh::{BorshDeserialize, BorshSerialize};

use crate::{Checkpoint, Entry, Epoch, Format, Hash, HeaderId, ObjectId, ServerId};

/// Something that a server signs, naming itself.
pub trait ServerStatement: Format {
    fn server(&self) -> ServerId;
}

/// "At some time in this epoch, this was the object's header", or "it had no chain".
#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Opened {
    pub server: ServerId,
    pub object: ObjectId,
    pub epoch: Epoch,
    pub header: Option<HeaderId>,
}

/// "This request is not in the object's chain, and never will be."
#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Refusal {
    pub server: ServerId,
    pub object: ObjectId,
    /// The epoch that the request named.
    pub epoch: Epoch,
    pub request: Hash,
}

crate::formats!(Opened = "opened", Refusal = "refusal");

impl ServerStatement for Opened {
    fn server(&self) -> ServerId {
        self.server
    }
}

impl ServerStatement for Refusal {
    fn server(&self) -> ServerId {
        self.server
    }
}

impl ServerStatement for Checkpoint {
    fn server(&self) -> ServerId {
        self.server
    }
}

impl ServerStatement for Entry {
    fn server(&self) -> ServerId {
        self.request.claim().server
    }
}
