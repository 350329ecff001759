//! Ed25519 over the hash of a canonical encoding, always checked with `verify_strict`.

use std::{fmt, io};

use borsh::{BorshDeserialize, BorshSerialize};
use ed25519_dalek::{Signature, Signer};

use super::Secret;
use crate::format::{Format, check_version};

/// A structure with a signature that nobody has vouched for yet.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Signed<T> {
    body: T,
    signature: [u8; 64],
}

impl<T: Format> Signed<T> {
    pub fn verify(&self, key: &VerifyingKey) -> Result<&T, BadSignature> {
        key.verify(&self.body.digest().0, &self.signature)?;
        Ok(&self.body)
    }

    /// What it says, true or not. For values that were verified before, or are about to be.
    pub fn claim(&self) -> &T {
        &self.body
    }
}

// The version travels with the body even when nested, because the signature covers it.
impl<T: Format> BorshSerialize for Signed<T> {
    fn serialize<W: io::Write>(&self, writer: &mut W) -> io::Result<()> {
        (T::VERSION, &self.body, &self.signature).serialize(writer)
    }
}

impl<T: Format> BorshDeserialize for Signed<T> {
    fn deserialize_reader<R: io::Read>(reader: &mut R) -> io::Result<Self> {
        check_version::<T>(u8::deserialize_reader(reader)?).map_err(io::Error::other)?;
        let (body, signature) = BorshDeserialize::deserialize_reader(reader)?;
        Ok(Self { body, signature })
    }
}

#[derive(Clone)]
pub struct SigningKey(ed25519_dalek::SigningKey);

impl SigningKey {
    pub fn generate() -> Self {
        Self::new(&Secret::generate())
    }

    pub fn new(secret: &Secret) -> Self {
        Self(ed25519_dalek::SigningKey::from_bytes(secret.expose()))
    }

    pub fn secret(&self) -> Secret {
        Secret::from_bytes(self.0.to_bytes())
    }

    pub fn public(&self) -> VerifyingKey {
        VerifyingKey(self.0.verifying_key().to_bytes())
    }

    pub fn sign<T: Format>(&self, body: T) -> Signed<T> {
        Signed { signature: self.0.sign(&body.digest().0).to_bytes(), body }
    }
}

impl fmt::Debug for SigningKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("SigningKey(..)")
    }
}

#[derive(
    Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, BorshSerialize, BorshDeserialize,
)]
pub struct VerifyingKey(pub [u8; 32]);

impl VerifyingKey {
    /// The one signature rule. If server and verifier differed on an edge case, a client could
    /// get a request accepted by one and have the other accuse an honest server.
    pub fn verify(&self, message: &[u8], signature: &[u8; 64]) -> Result<(), BadSignature> {
        ed25519_dalek::VerifyingKey::from_bytes(&self.0)
            .and_then(|key| key.verify_strict(message, &Signature::from_bytes(signature)))
            .map_err(|_| BadSignature)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("the signature does not verify")]
pub struct BadSignature;
