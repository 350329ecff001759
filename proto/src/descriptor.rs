//! A server's unchanging identity.

use borsh::{BorshDeserialize, BorshSerialize};

use crate::crypto::{BadSignature, Signed, Suite, VerifyingKey};
use crate::{Format, ServerId, ServerStatement};

/// Everything that a client pins. Were any of it free to vary, the server could tag a user with it.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Descriptor {
    pub suite: Suite,
    pub signing_key: VerifyingKey,
    /// The RSA key that signs tokens, in DER.
    pub token_key: Vec<u8>,
    /// The capacity that one token buys.
    pub token_bytes: u64,
    pub ledger: LedgerIdentity,
}

crate::formats!(Descriptor = "descriptor");

impl Descriptor {
    /// The tokens that `padded_bytes` of content need. Every object needs one at least.
    pub fn tokens_for(&self, padded_bytes: u64) -> u64 {
        padded_bytes.div_ceil(self.token_bytes.max(1)).max(1)
    }
}

/// Which ledger holds a server's checkpoints, wherever it is reached.
#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
#[non_exhaustive]
pub enum LedgerIdentity {
    /// A mock ledger that signs its answers with this key.
    Mock(VerifyingKey),
    /// A mock ledger inside the server, which gives no independent check.
    Hosted(VerifyingKey),
    Evm(EvmLedger),
}

/// A contract on an EVM chain, and the one account that can write to it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct EvmLedger {
    pub chain_id: u64,
    pub contract: [u8; 20],
    pub account: [u8; 20],
}

impl LedgerIdentity {
    pub fn is_hosted(&self) -> bool {
        matches!(self, Self::Hosted(_))
    }

    /// Whether what is written takes time to become final, and a reader's source may lag.
    pub fn is_chain(&self) -> bool {
        matches!(self, Self::Evm(_))
    }
}

/// A descriptor with its id.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ServerIdentity {
    id: ServerId,
    descriptor: Descriptor,
}

impl ServerIdentity {
    pub fn new(descriptor: Descriptor) -> Self {
        Self { id: ServerId(descriptor.digest()), descriptor }
    }

    pub fn id(&self) -> ServerId {
        self.id
    }

    pub fn descriptor(&self) -> &Descriptor {
        &self.descriptor
    }

    /// Checks that this server signed `statement`, in its own name. Without the name, anyone could
    /// put an honest server's key in a descriptor of their own and mix the two histories.
    pub fn check<'a, T: ServerStatement>(
        &self,
        statement: &'a Signed<T>,
    ) -> Result<&'a T, BadSignature> {
        let body = statement.verify(&self.descriptor.signing_key)?;
        (body.server() == self.id).then_some(body).ok_or(BadSignature)
    }
}
