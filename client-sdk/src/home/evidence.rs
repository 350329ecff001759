//! What a home keeps of a call, to hold the server to it.

use borsh::{BorshDeserialize, BorshSerialize};
use ghostor_proto::crypto::Signed;
use ghostor_proto::{Epoch, Format, Hash, ObjectId, Opened, Receipt, Refusal, Request};

#[derive(Clone, Debug, PartialEq, BorshSerialize, BorshDeserialize)]
pub enum Evidence {
    Receipt(Receipt),
    Opened(Signed<Opened>),
    Refusal(Signed<Refusal>),
    /// A change of the user's own that was sent and has had no signed answer.
    Unanswered(Request),
}

ghostor_proto::formats!(Evidence = "evidence");

impl Evidence {
    pub fn subject(&self) -> (ObjectId, Epoch) {
        match self {
            Self::Receipt(receipt) => (receipt.claim().object(), receipt.claim().epoch),
            Self::Opened(opened) => (opened.claim().object, opened.claim().epoch),
            Self::Refusal(refusal) => (refusal.claim().object, refusal.claim().epoch),
            Self::Unanswered(request) => (request.object, request.epoch),
        }
    }

    /// The hash of the request that this answers.
    pub(super) fn answers(&self) -> Option<Hash> {
        match self {
            Self::Receipt(receipt) => Some(receipt.claim().request.claim().digest()),
            Self::Refusal(refusal) => Some(refusal.claim().request),
            Self::Opened(_) | Self::Unanswered(_) => None,
        }
    }
}
