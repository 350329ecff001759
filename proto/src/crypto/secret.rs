//! Symmetric secrets: derivation with HKDF, sealing with XSalsa20-Poly1305.

use std::fmt;

use borsh::{BorshDeserialize, BorshSerialize};
use crypto_secretbox::aead::{AeadInPlace, KeyInit};
use crypto_secretbox::{Nonce, Tag, XSalsa20Poly1305};
use hkdf::Hkdf;
use sha2::Sha256;
use subtle::ConstantTimeEq;
use zeroize::{Zeroize, ZeroizeOnDrop, Zeroizing};

use super::random;

pub(crate) const TAG_BYTES: usize = 16;
const NONCE_BYTES: usize = 24;

/// 32 secret bytes, wiped on drop and hidden from `Debug`.
#[derive(Clone, Zeroize, ZeroizeOnDrop, BorshSerialize, BorshDeserialize)]
pub struct Secret([u8; 32]);

impl Secret {
    pub fn generate() -> Self {
        Self(random())
    }

    pub fn from_bytes(bytes: [u8; 32]) -> Self {
        Self(bytes)
    }

    pub fn expose(&self) -> &[u8; 32] {
        &self.0
    }

    /// HKDF-SHA-256. Every part of `context` but the last must have a fixed length.
    pub fn derive(&self, label: &str, context: &[&[u8]]) -> Self {
        let info = [&[label.as_bytes(), &[0]], context].concat();
        let mut derived = Self([0; 32]);
        #[expect(clippy::expect_used, reason = "HKDF fails only above 8,160 bytes")]
        Hkdf::<Sha256>::new(Some(b"ghostor/1"), &self.0)
            .expand_multi_info(&info, &mut derived.0)
            .expect("32 bytes of output");
        derived
    }

    /// Seals under a random nonce, which leads the result.
    pub fn seal(&self, plaintext: &[u8]) -> Vec<u8> {
        let nonce = random::<NONCE_BYTES>();
        let mut sealed = nonce.to_vec();
        self.seal_onto(&nonce, plaintext, &mut sealed);
        sealed
    }

    pub fn open(&self, sealed: &[u8]) -> Option<Zeroizing<Vec<u8>>> {
        let (nonce, rest) = sealed.split_first_chunk()?;
        self.open_with(nonce, rest).map(Zeroizing::new)
    }

    /// Appends tag and ciphertext to `out`. The caller keeps `nonce` unique for this key.
    pub(crate) fn seal_onto(&self, nonce: &[u8; NONCE_BYTES], plaintext: &[u8], out: &mut Vec<u8>) {
        let start = out.len();
        out.extend_from_slice(&[0; TAG_BYTES]);
        out.extend_from_slice(plaintext);
        let (tag, body) = out[start..].split_at_mut(TAG_BYTES);
        #[expect(clippy::expect_used, reason = "it fails only when given associated data")]
        let computed = self
            .cipher()
            .encrypt_in_place_detached(Nonce::from_slice(nonce), &[], body)
            .expect("no associated data");
        tag.copy_from_slice(&computed);
    }

    pub(crate) fn open_with(&self, nonce: &[u8; NONCE_BYTES], sealed: &[u8]) -> Option<Vec<u8>> {
        let (tag, ciphertext) = sealed.split_first_chunk::<TAG_BYTES>()?;
        let mut plaintext = ciphertext.to_vec();
        let (nonce, tag) = (Nonce::from_slice(nonce), Tag::from_slice(tag));
        self.cipher().decrypt_in_place_detached(nonce, &[], &mut plaintext, tag).ok()?;
        Some(plaintext)
    }

    fn cipher(&self) -> XSalsa20Poly1305 {
        XSalsa20Poly1305::new((&self.0).into())
    }
}

impl PartialEq for Secret {
    fn eq(&self, other: &Self) -> bool {
        self.0.ct_eq(&other.0).into()
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Secret(..)")
    }
}
