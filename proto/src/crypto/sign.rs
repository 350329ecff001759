//! Ed25519 over the hash of a canonical encoding. Only the strict rule admits or accuses.

use std::collections::HashMap;
use std::sync::Arc;
use std::{fmt, io};

use borsh::{BorshDeserialize, BorshSerialize};
use ed25519_dalek::Signature;

use super::Secret;
use super::ed25519::{self, KeyPair};
use crate::format::{Format, Hash, check_version};

/// A structure with a signature that nobody has vouched for yet.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Signed<T> {
    body: T,
    signature: [u8; 64],
}

/// A signature that holds. Only a check makes one.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Checked {
    key: VerifyingKey,
    digest: Hash,
    signature: [u8; 64],
}

impl Checked {
    pub(crate) fn digest(&self) -> Hash {
        self.digest
    }
}

impl<T: Format> Signed<T> {
    pub fn verify(&self, key: &VerifyingKey) -> Result<&T, BadSignature> {
        self.check(key).map(|_| &self.body)
    }

    /// Like [`Self::verify`], for a caller who has a use for the hash, or will be asked again.
    pub fn check(&self, key: &VerifyingKey) -> Result<Checked, BadSignature> {
        let checked = Checked { key: *key, digest: self.body.digest(), signature: self.signature };
        key.verify(&checked.digest.0, &checked.signature).map(|()| checked)
    }

    /// Checks many at once, in under half the time. Passing shows that each key's holder signed,
    /// though perhaps in a form that [`Self::check`] refuses. So a server admits nothing by this,
    /// and a failure accuses nobody.
    pub fn check_batch(claims: &[(&Self, VerifyingKey)]) -> Option<Vec<Checked>> {
        let (mut points, mut keys, mut checked) = (HashMap::new(), Vec::new(), Vec::new());
        for &(signed, key) in claims {
            // Anyone can sign for a weak key.
            let decompress = || key.point().filter(|point| !point.is_weak());
            keys.push((*points.entry(key).or_insert_with(decompress))?);
            checked.push(Checked {
                key,
                digest: signed.body.digest(),
                signature: signed.signature,
            });
        }
        let messages: Vec<&[u8]> = checked.iter().map(|one| &one.digest.0[..]).collect();
        let signatures: Vec<_> = checked.iter().map(|one| Signature::from(one.signature)).collect();
        ed25519_dalek::verify_batch(&messages, &signatures, &keys).ok().map(|()| checked)
    }

    /// Verifies, unless `earlier` is of this very key, body and signature. Returns the body's hash.
    pub(crate) fn recheck(
        &self,
        key: &VerifyingKey,
        earlier: Option<&Checked>,
    ) -> Result<Hash, BadSignature> {
        let wanted = Checked { key: *key, digest: self.body.digest(), signature: self.signature };
        if earlier != Some(&wanted) {
            key.verify(&wanted.digest.0, &wanted.signature)?;
        }
        Ok(wanted.digest)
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
pub struct SigningKey(Arc<KeyPair>);

impl SigningKey {
    pub fn generate() -> Self {
        Self::new(&Secret::generate())
    }

    pub fn new(secret: &Secret) -> Self {
        Self(KeyPair::new(secret).into())
    }

    pub fn secret(&self) -> Secret {
        self.0.secret.clone()
    }

    pub fn public(&self) -> VerifyingKey {
        VerifyingKey(self.0.public)
    }

    pub fn sign<T: Format>(&self, body: T) -> Signed<T> {
        Signed { signature: self.0.sign(&body.digest().0), body }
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
        ed25519::holds(&self.0, message, signature).then_some(()).ok_or(BadSignature)
    }

    fn point(&self) -> Option<ed25519_dalek::VerifyingKey> {
        ed25519_dalek::VerifyingKey::from_bytes(&self.0).ok()
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("the signature does not verify")]
pub struct BadSignature;

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Head, Seq};

    fn head(seq: u64) -> Head {
        Head { seq: Seq(seq), hash: Hash::ZERO }
    }

    #[test]
    fn an_earlier_check_stands_only_for_its_own_key_body_and_signature() {
        let (key, other) = (SigningKey::generate(), SigningKey::generate());
        let signed = key.sign(head(1));
        let earlier = signed.check(&key.public()).unwrap();
        assert_eq!(signed.recheck(&key.public(), Some(&earlier)), Ok(head(1).digest()));
        for (forged, key) in [
            (signed.clone(), other.public()),
            (Signed { body: head(2), ..signed.clone() }, key.public()),
            (Signed { signature: other.sign(head(1)).signature, ..signed }, key.public()),
        ] {
            assert_eq!(forged.recheck(&key, Some(&earlier)), Err(BadSignature));
        }
    }

    #[test]
    fn a_batch_passes_only_if_each_keys_holder_signed() {
        let keys = [SigningKey::generate(), SigningKey::generate()];
        let signed: Vec<_> = (0..6).map(|n| keys[n % 2].sign(head(n as u64))).collect();
        let claims: Vec<_> = (0..6).map(|n| (&signed[n], keys[n % 2].public())).collect();
        let one_by_one = claims.iter().map(|(signed, key)| signed.check(key).ok()).collect();
        assert!(Signed::check_batch(&claims).is_some_and(|all| Some(all) == one_by_one));

        // With the neutral point as key and as R, a zero scalar satisfies the equation.
        let neutral: [u8; 64] = std::array::from_fn(|at| u8::from(at == 0));
        let weak = VerifyingKey(std::array::from_fn(|at| neutral[at]));
        let by_anyone = Signed { body: head(9), signature: neutral };
        for intruder in [(&signed[0], keys[1].public()), (&by_anyone, weak)] {
            assert_eq!(Signed::check_batch(&[&claims[..], &[intruder]].concat()), None);
        }
    }
}
