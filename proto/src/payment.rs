//! The ways to pay for blind signatures. None of this appears again when a token is spent.

use std::fmt;
use std::str::FromStr;

use borsh::{BorshDeserialize, BorshSerialize};
use zeroize::{Zeroize, ZeroizeOnDrop};

use crate::crypto::random;
use crate::ids::{read_word, write_word};
use crate::token::{BATCH, Number};
use crate::{Epoch, Format, Hash, ParseError, ServerId};

/// The most tokens that one payment buys.
pub const MAX_ORDER_TOKENS: u32 = 4096;
/// How long the price in a checkpoint holds after the operator has raised it.
pub const QUOTE_SECONDS: u64 = 7 * 24 * 3600;

#[derive(Clone, Debug, BorshSerialize, BorshDeserialize)]
pub enum Payment {
    /// The envelope's work, which is bound to this batch and so pays for no other.
    Work,
    Order(Order),
}

/// One payment, and all the blinded batches that it is for. Signing is deterministic, so a paid order
/// can be answered any number of times and still yields the same tokens.
#[derive(Clone, Debug, BorshSerialize, BorshDeserialize)]
pub struct Order {
    pub server: ServerId,
    pub means: Means,
    pub tokens: u32,
    pub batches: Vec<Hash>,
}

crate::formats!(Order = "order", Means = "means");

#[derive(Clone, Debug, BorshSerialize, BorshDeserialize)]
pub enum Means {
    Voucher(Voucher),
    Allowance(Membership),
    /// A transfer to the address that the order's hash gives, at the price in a checkpoint.
    Chain {
        chain_id: u64,
        quoted_in: Epoch,
    },
}

impl Order {
    pub fn batch_hash(blinded: &[Number]) -> Hash {
        Hash::of("blinded-batch", &[blinded.as_flattened()])
    }

    /// How many of `blinded` the order pays for: all, or fewer in its last batch. `None` if they are
    /// not one of its batches, or it is malformed.
    pub fn share_of(&self, blinded: &[Number]) -> Option<usize> {
        let (tokens, hash) = (self.tokens as usize, Self::batch_hash(blinded));
        let is_whole =
            self.tokens <= MAX_ORDER_TOKENS && self.batches.len() == tokens.div_ceil(BATCH);
        let place = self.batches.iter().position(|batch| *batch == hash).filter(|_| is_whole)?;
        Some((tokens - place * BATCH).min(BATCH))
    }
}

/// A code that is good once for some tokens, to whoever has it. Written `gvou1…`.
#[derive(Clone, Zeroize, ZeroizeOnDrop, BorshSerialize, BorshDeserialize)]
pub struct Voucher([u8; 18]);

/// A code that lets its holder draw on an allowance. Written `gmem1…`.
#[derive(Clone, Zeroize, ZeroizeOnDrop, BorshSerialize, BorshDeserialize)]
pub struct Membership([u8; 16]);

impl Voucher {
    #[doc(hidden)]
    pub fn generate(tokens: u16) -> Self {
        let mut code = Self(random());
        code.0[..2].copy_from_slice(&tokens.to_le_bytes());
        code
    }

    /// What it says that it is worth.
    pub fn tokens(&self) -> u32 {
        u16::from_le_bytes([self.0[0], self.0[1]]).into()
    }
}

impl Membership {
    #[doc(hidden)]
    pub fn generate() -> Self {
        Self(random())
    }
}

macro_rules! code {
    ($name:ident, $prefix:literal, $what:literal) => {
        crate::formats!($name = $prefix);

        impl $name {
            /// What the server keeps in the code's place.
            #[doc(hidden)]
            pub fn id(&self) -> Hash {
                self.digest()
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                write_word(f, $prefix, &self.0)
            }
        }

        impl fmt::Debug for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str(concat!(stringify!($name), "(..)"))
            }
        }

        impl FromStr for $name {
            type Err = ParseError;

            fn from_str(text: &str) -> Result<Self, ParseError> {
                read_word(text, $prefix).map(Self).map_err(|reason| ParseError::new($what, reason))
            }
        }
    };
}

code!(Voucher, "gvou", "voucher");
code!(Membership, "gmem", "membership code");

/// Why a payment gets no tokens.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error, BorshSerialize, BorshDeserialize)]
#[non_exhaustive]
pub enum PaymentProblem {
    /// The operator has not enabled this way of paying.
    #[error(
        "this server does not take that kind of payment; `ghostor tokens prices` shows what it takes"
    )]
    NotOffered,
    /// The server has given out all the tokens that it gives for work for now.
    #[error("this server has given out all its tokens for work; try again in {seconds} s")]
    RateReached {
        /// Until there is another batch.
        seconds: u64,
    },
    /// The code is well formed, but not this server's.
    #[error("this server has not made that voucher")]
    UnknownVoucher,
    /// It has paid for another order.
    #[error("that voucher has been spent")]
    SpentVoucher,
    /// The code is unknown, or its membership has been ended.
    #[error("that is no member's code on this server, or the membership has ended")]
    NotMember,
    /// The order is for more than is left of this period's allowance.
    #[error("the allowance has {left} tokens left, and is renewed in {seconds} s")]
    Exhausted {
        /// What can still be drawn.
        left: u64,
        /// Until the next period.
        seconds: u64,
    },
    /// The order is for another chain than the server's.
    #[error("the payment is on the wrong chain; this server takes it on chain {expected}")]
    WrongChain {
        /// The server's chain id.
        expected: u64,
    },
    /// Nothing has been sent to the order's address.
    #[error("no payment has arrived on chain {chain_id}; one on any other chain does not count")]
    Unpaid {
        /// The server's chain id.
        chain_id: u64,
    },
    /// The rest can be sent to the same address.
    #[error(
        "the payment is too small: {paid_wei} of {due_wei} wei; send the rest to the same address"
    )]
    TooSmall {
        /// What has arrived.
        paid_wei: u128,
        /// The whole price.
        due_wei: u128,
    },
    /// The payment is in a block that is not final.
    #[error("the payment has arrived, and is not final yet")]
    NotFinal,
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_order_pays_for_its_own_batches_and_its_own_count() {
        let batches = [1, 2, 3].map(|fill| [[fill; 256]; BATCH]);
        let order = |tokens, count: usize| Order {
            server: ServerId(Hash::ZERO),
            means: Means::Allowance(Membership::generate()),
            batches: batches[..count].iter().map(|batch| Order::batch_hash(batch)).collect(),
            tokens,
        };
        assert_eq!(batches.map(|batch| order(19, 2).share_of(&batch)), [Some(16), Some(3), None]);
        for (tokens, count) in [(16, 2), (0, 1), (33, 2)] {
            assert_eq!(order(tokens, count).share_of(&batches[0]), None);
        }
    }

    #[test]
    fn a_voucher_survives_typing_and_a_slip_is_caught() {
        let voucher = Voucher::generate(300);
        let typed: Voucher = format!("\u{feff} {voucher}\r\n").to_uppercase().parse().unwrap();
        assert_eq!((typed.id(), typed.tokens()), (voucher.id(), 300));
        let slipped = voucher.to_string().replacen("1q", "1p", 1).parse::<Voucher>();
        assert!(slipped.unwrap_err().to_string().contains("mistyped"));
        assert_eq!(format!("{voucher:?}"), "Voucher(..)");
    }
}
