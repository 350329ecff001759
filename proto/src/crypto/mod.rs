//! Thin wrappers that fix how each primitive is used.

mod ed25519;
mod exchange;
mod secret;
mod sign;

use borsh::{BorshDeserialize, BorshSerialize};

pub use exchange::{ExchangeKey, ExchangeSecret, LowOrderKey};
pub use secret::Secret;
pub(crate) use secret::TAG_BYTES;
pub use sign::{BadSignature, Checked, Signed, SigningKey, VerifyingKey};

/// The set of primitives that a key or header belongs to.
#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
#[borsh(use_discriminant = true)]
pub enum Suite {
    /// SHA-256, Ed25519, X25519, XSalsa20-Poly1305 and blind RSA-2048.
    Curve25519 = 1,
}

/// Bytes from the operating system's generator.
pub fn random<const N: usize>() -> [u8; N] {
    let mut bytes = [0; N];
    #[expect(clippy::expect_used, reason = "nothing safe can be done without randomness")]
    getrandom::fill(&mut bytes).expect("the operating system's random number generator");
    bytes
}
