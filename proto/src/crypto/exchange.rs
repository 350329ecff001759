//! X25519, with low-order keys refused.

use aws_lc_rs::agreement::{PrivateKey, UnparsedPublicKey, X25519, agree};
use borsh::{BorshDeserialize, BorshSerialize};
use x25519_dalek::{PublicKey, StaticSecret};

use super::Secret;

#[derive(
    Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, BorshSerialize, BorshDeserialize,
)]
pub struct ExchangeKey(pub [u8; 32]);

pub struct ExchangeSecret {
    secret: StaticSecret,
    /// The same key in AWS-LC, which is faster. Whatever that refuses is left to the other to judge.
    quick: Option<PrivateKey>,
    public: ExchangeKey,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("the key has low order, so anyone could open what is sealed to it")]
pub struct LowOrderKey;

impl ExchangeSecret {
    pub fn new(secret: &Secret) -> Self {
        let quick = PrivateKey::from_private_key(&X25519, secret.expose()).ok();
        let public = || quick.as_ref()?.compute_public_key().ok()?.as_ref().try_into().ok();
        let secret = StaticSecret::from(*secret.expose());
        let public = public().unwrap_or_else(|| PublicKey::from(&secret).to_bytes());
        Self { public: ExchangeKey(public), quick, secret }
    }

    pub fn public(&self) -> ExchangeKey {
        self.public
    }

    pub fn agree(&self, other: &ExchangeKey) -> Result<Secret, LowOrderKey> {
        let (peer, take) = (UnparsedPublicKey::new(&X25519, other.0), |shared: &[u8]| {
            shared.try_into().map(Secret::from_bytes).map_err(drop)
        });
        // It refuses a result of zero, which is what a key of low order gives.
        if let Some(Ok(shared)) = self.quick.as_ref().map(|key| agree(key, peer, (), take)) {
            return Ok(shared);
        }
        let shared = self.secret.diffie_hellman(&PublicKey::from(other.0));
        shared.was_contributory().then(|| Secret::from_bytes(shared.to_bytes())).ok_or(LowOrderKey)
    }
}
