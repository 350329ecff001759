//! What a client signs.

use borsh::{BorshDeserialize, BorshSerialize};

use crate::crypto::{Secret, VerifyingKey};
use crate::{Epoch, Hash, Head, HeaderId, HeaderSummary, ObjectId, ServerId, Version};

/// Valid once, in one epoch, under one header.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Request {
    pub server: ServerId,
    pub object: ObjectId,
    pub epoch: Epoch,
    /// `None` while the object has no chain.
    pub header: Option<HeaderId>,
    /// The hash of a fresh [`Ticket`].
    pub nonce: Hash,
    pub operation: Operation,
}

crate::formats!(Request = "request");

impl Request {
    /// The key to sign this with while `header` is current. With none, only the owner can ask.
    pub fn required_key(&self, header: Option<HeaderSummary>) -> Option<VerifyingKey> {
        match &self.operation {
            owners if owners.is_owners() => Some(self.object.into()),
            Operation::Get => header.map(|header| header.read_key),
            _ => header.map(|header| header.write_key),
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub enum Operation {
    Create {
        header: HeaderSummary,
        manifest: Hash,
    },
    Get,
    Prepare,
    Commit {
        prepare: Head,
        manifest: Hash,
        expected: Option<Version>,
    },
    /// `discards_content` is for content that nobody can open; it counts as a write.
    SetAcl {
        replaces: Hash,
        header: HeaderSummary,
        manifest: Hash,
        discards_content: bool,
    },
    Delete {
        removes: Hash,
    },
}

impl Operation {
    pub fn name(&self) -> &'static str {
        match self {
            Self::Create { .. } => "CREATE",
            Self::Get => "GET",
            Self::Prepare => "PREPARE",
            Self::Commit { .. } => "COMMIT",
            Self::SetAcl { .. } => "SET_ACL",
            Self::Delete { .. } => "DELETE",
        }
    }

    pub fn new_header(&self) -> Option<&HeaderSummary> {
        match self {
            Self::Create { header, .. } | Self::SetAcl { header, .. } => Some(header),
            _ => None,
        }
    }

    pub fn new_manifest(&self) -> Option<Hash> {
        match self {
            Self::Create { manifest, .. }
            | Self::Commit { manifest, .. }
            | Self::SetAcl { manifest, .. } => Some(*manifest),
            _ => None,
        }
    }

    /// The PREPARE entry that a COMMIT names.
    pub fn prepare(&self) -> Option<Head> {
        match self {
            Self::Commit { prepare, .. } => Some(*prepare),
            _ => None,
        }
    }

    pub fn is_owners(&self) -> bool {
        matches!(self, Self::Create { .. } | Self::SetAcl { .. } | Self::Delete { .. })
    }

    pub fn mutates(&self) -> bool {
        !matches!(self, Self::Get | Self::Prepare)
    }
}

/// The secret behind a request's nonce, sent with the request and never recorded.
///
/// History is open to anyone who knows the object id, and a repeated GET is answered with content.
/// Without the ticket, a revoked member could replay someone else's GET.
#[derive(Clone, Debug, BorshSerialize, BorshDeserialize)]
pub struct Ticket(Secret);

impl Ticket {
    pub fn generate() -> Self {
        Self(Secret::generate())
    }

    pub fn nonce(&self) -> Hash {
        Hash::of("ticket", &[self.0.expose()])
    }
}
