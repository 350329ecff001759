//! What a server publishes at the end of each epoch.

use borsh::{BorshDeserialize, BorshSerialize};

use crate::{Epoch, Format, Hash, ServerId};

#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Checkpoint {
    pub server: ServerId,
    pub epoch: Epoch,
    /// The hash of the checkpoint before, or zero in epoch 0.
    pub previous: Hash,
    /// Seconds since 1970 by the server's clock. It is for people to read: no rule depends on it.
    pub made_at: u64,
    pub policy: Policy,
    /// The root of the map from object id to head.
    pub root: Hash,
}

crate::formats!(Checkpoint = "checkpoint");

impl Checkpoint {
    /// The last epoch whose history the server may drop once this checkpoint is final. Whatever
    /// the policy says, that is never the checkpoint's own.
    pub fn floor(&self) -> Epoch {
        Epoch(
            self.policy.retention_epochs.map_or(0, |kept| self.epoch.0.saturating_sub(kept.max(1))),
        )
    }

    /// The server has promised to keep the history of `epoch`, if it was signed under this
    /// checkpoint's policy, until the checkpoint of the returned epoch is final.
    pub fn keeps_until(&self, epoch: Epoch) -> Epoch {
        Epoch(epoch.0.saturating_add(self.policy.retention_epochs.unwrap_or(u64::MAX).max(1)))
    }

    /// Ledgers and verifiers hold many checkpoints at once. Only the prices can make one grow.
    pub fn is_oversized(&self) -> bool {
        self.encode().len() > 1024
    }
}

/// Terms that may change. They stand in the checkpoint so that everyone sees the same ones.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Policy {
    pub epoch_seconds: u64,
    /// How many epochs of history are kept; `None` is all of them.
    pub retention_epochs: Option<u64>,
    pub max_object_bytes: u64,
    pub max_slots: u32,
    pub prices: Vec<Price>,
}

impl Policy {
    /// What a token costs on the ledger's chain, if it can be bought there.
    pub fn token_gwei(&self) -> Option<u64> {
        self.prices.iter().find_map(|price| match price {
            Price::Chain { gwei } => Some(*gwei),
            _ => None,
        })
    }
}

/// One way to pay for tokens.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
#[non_exhaustive]
pub enum Price {
    /// Proof of work.
    Work {
        /// The difficulty for a batch of 16, when the server is calm.
        bits: u8,
    },
    /// Vouchers from the operator.
    Voucher,
    /// Members' allowances.
    Allowance,
    /// A transfer on the ledger's chain.
    Chain {
        /// The price of one token.
        gwei: u64,
    },
}

/// A fixed run of epochs. History is asked for by window, so that a request does not tell the
/// server when this verifier last ran.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, BorshSerialize, BorshDeserialize,
)]
pub struct Window(u64);

impl Window {
    pub const EPOCHS: u64 = 32;

    pub fn containing(epoch: Epoch) -> Self {
        Self(epoch.0 / Self::EPOCHS)
    }

    /// The epoch whose heads this window's entries go on from. Epoch 0 has no entries, so it
    /// anchors its own window.
    pub fn anchor(self) -> Epoch {
        Epoch(self.0.saturating_mul(Self::EPOCHS).saturating_sub(1))
    }

    pub fn first(self) -> Epoch {
        Epoch(self.0.saturating_mul(Self::EPOCHS))
    }

    pub fn last(self) -> Epoch {
        Epoch(self.0.saturating_mul(Self::EPOCHS).saturating_add(Self::EPOCHS - 1))
    }

    pub fn next(self) -> Self {
        Self(self.0.saturating_add(1))
    }
}
