//! X25519, with low-order keys refused.

use borsh::{BorshDeserialize, BorshSerialize};
use x25519_dalek::{PublicKey, StaticSecret};

use super::Secret;

#[derive(
    Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, BorshSerialize, BorshDeserialize,
)]
pub struct ExchangeKey(pub [u8; 32]);

pub struct ExchangeSecret {
    secret: StaticSecret,
    public: ExchangeKey,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("the key has low order, so anyone could open what is sealed to it")]
pub struct LowOrderKey;

impl ExchangeSecret {
    pub fn new(secret: &Secret) -> Self {
        let secret = StaticSecret::from(*secret.expose());
        Self { public: ExchangeKey(PublicKey::from(&secret).to_bytes()), secret }
    }

    pub fn public(&self) -> ExchangeKey {
        self.public
    }

    pub fn agree(&self, other: &ExchangeKey) -> Result<Secret, LowOrderKey> {
        let shared = self.secret.diffie_hellman(&PublicKey::from(other.0));
        shared.was_contributory().then(|| Secret::from_bytes(shared.to_bytes())).ok_or(LowOrderKey)
    }
}
