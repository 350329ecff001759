//! Ed25519 from AWS-LC, which picks the fastest code for the processor as it runs. The rule stays that
//! of `ed25519-dalek`'s `verify_strict`, which released servers and verifiers apply.

use std::sync::LazyLock;

use aws_lc_rs::signature::{ED25519, Ed25519KeyPair, KeyPair as _, UnparsedPublicKey};
use curve25519_dalek::constants::EIGHT_TORSION;
use ed25519_dalek::{Signature, Signer, SigningKey, VerifyingKey};

use super::Secret;

/// AWS-LC reports that it is out of memory as an error. The other library then gives the same bytes.
pub struct KeyPair {
    pub secret: Secret,
    pub public: [u8; 32],
    quick: Option<Ed25519KeyPair>,
}

impl KeyPair {
    pub fn new(secret: &Secret) -> Self {
        let quick = Ed25519KeyPair::from_seed_unchecked(secret.expose()).ok();
        let public = quick.as_ref().and_then(|pair| pair.public_key().as_ref().try_into().ok());
        let otherwise = || SigningKey::from_bytes(secret.expose()).verifying_key().to_bytes();
        Self { secret: secret.clone(), public: public.unwrap_or_else(otherwise), quick }
    }

    pub fn sign(&self, message: &[u8]) -> [u8; 64] {
        let quick = || self.quick.as_ref()?.try_sign(message).ok()?.as_ref().try_into().ok();
        quick().unwrap_or_else(|| SigningKey::from_bytes(self.secret.expose()).sign(message).into())
    }
}

/// Both libraries want a reduced scalar, and compare the commitment's bytes without the cofactor. They
/// differ only on points of small order and on odd encodings, so AWS-LC is not asked about those.
/// Nor does its "no" count, which might be a failure of its own.
pub fn holds(key: &[u8; 32], message: &[u8], signature: &[u8; 64]) -> bool {
    let is_usual = is_usual_point(key) && signature.first_chunk().is_some_and(is_usual_point);
    let strictly = |key: VerifyingKey| key.verify_strict(message, &Signature::from(signature));
    is_usual && UnparsedPublicKey::new(&ED25519, key).verify(message, signature).is_ok()
        || VerifyingKey::from_bytes(key).and_then(strictly).is_ok()
}

/// False for every encoding of a point of small order, and for every coordinate that is not reduced.
fn is_usual_point(point: &[u8; 32]) -> bool {
    static SMALL: LazyLock<[[u8; 32]; 8]> =
        LazyLock::new(|| EIGHT_TORSION.map(|point| point.compress().to_bytes()));
    // The last byte has the sign, and the first is all that tells the prime from what follows it.
    let is_near_the_prime = point[1..31].iter().all(|byte| *byte == 0xff);
    !is_near_the_prime && SMALL.iter().all(|small| small[..31] != point[..31])
}
