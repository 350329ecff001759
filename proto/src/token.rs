//! Tokens: RFC 9474 blind RSA signatures on random messages, so that spending one cannot be
//! linked to paying for it.

use std::fmt;

use blind_rsa_signatures::{
    BlindMessage, BlindSignature, BlindingResult, DefaultRng, Deterministic, KeyPair, PSS,
    PublicKey, SecretKey, Sha384, Signature,
};
use borsh::{BorshDeserialize, BorshSerialize};
use zeroize::{Zeroize, ZeroizeOnDrop, Zeroizing};

use crate::crypto::random;
use crate::{Hash, ServerId, ServerIdentity};

/// Tokens come in batches of one size, so that the size says nothing about the buyer.
pub const BATCH: usize = 16;
const KEY_BITS: usize = 2048;

/// A number modulo the token key.
pub type Number = [u8; KEY_BITS / 8];

/// Good for one unit of capacity, to whoever holds it.
#[derive(Clone, Zeroize, ZeroizeOnDrop, BorshSerialize, BorshDeserialize)]
pub struct Token {
    serial: [u8; 32],
    signature: Number,
}

impl Token {
    /// What the server records to know a spent token again.
    pub fn id(&self) -> Hash {
        Hash::of("token-id", &[&self.serial])
    }
}

impl fmt::Debug for Token {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Token(..)")
    }
}

/// A batch that has been blinded and awaits the server's signatures.
#[derive(BorshSerialize, BorshDeserialize)]
pub struct Purchase(Vec<Blinding>);

#[derive(Zeroize, ZeroizeOnDrop, BorshSerialize, BorshDeserialize)]
struct Blinding {
    serial: [u8; 32],
    blinded: Number,
    unblinder: Number,
}

crate::formats!(Token = "token", Purchase = "purchase");

impl Purchase {
    /// Leaves those that an order pays for, once the whole batch has been sent.
    pub fn truncate(&mut self, count: usize) {
        self.0.truncate(count);
    }

    pub fn blinded(&self) -> Vec<Number> {
        self.0.iter().map(|blinding| blinding.blinded).collect()
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum TokenError {
    #[error("the token key is not a {KEY_BITS}-bit RSA key")]
    BadKey,
    #[error("a batch must be {BATCH} numbers below the token key's modulus")]
    BadBatch,
    #[error("the token is not signed with the key in the server's descriptor")]
    BadSignature,
}

/// A server's public token key.
pub struct TokenKey {
    server: ServerId,
    // The message is 32 random bytes already, which is what the randomized variants would add.
    key: PublicKey<Sha384, PSS, Deterministic>,
}

impl TokenKey {
    pub fn of(server: &ServerIdentity) -> Result<Self, TokenError> {
        let key = PublicKey::from_der(&server.descriptor().token_key);
        let key = key.ok().filter(|key| key.components().n().len() == size_of::<Number>());
        Ok(Self { server: server.id(), key: key.ok_or(TokenError::BadKey)? })
    }

    pub fn blind(&self) -> Result<Purchase, TokenError> {
        let blind_one = |serial: [u8; 32]| {
            let result = self.key.blind(&mut DefaultRng, self.message(&serial)).ok()?;
            let unblinder = number(&Zeroizing::new(result.secret.0))?;
            Some(Blinding { serial, blinded: number(&result.blind_message)?, unblinder })
        };
        let batch = (0..BATCH).map(|_| blind_one(random())).collect::<Option<_>>();
        batch.map(Purchase).ok_or(TokenError::BadKey)
    }

    /// Unblinds, and checks each signature against the pinned key: another key would be a tag.
    pub fn finish(&self, purchase: &Purchase, signed: &[Number]) -> Result<Vec<Token>, TokenError> {
        if signed.len() != purchase.0.len() {
            return Err(TokenError::BadBatch);
        }
        let finish_one = |(blinding, signed): (&Blinding, &Number)| {
            let mut state = BlindingResult {
                blind_message: BlindMessage(blinding.blinded.to_vec()),
                secret: blinding.unblinder.to_vec().into(),
                msg_randomizer: None,
            };
            let message = self.message(&blinding.serial);
            let signature = self.key.finalize(&BlindSignature(signed.to_vec()), &state, message);
            state.secret.0.zeroize();
            Some(Token { serial: blinding.serial, signature: number(&signature.ok()?)? })
        };
        let tokens = purchase.0.iter().zip(signed).map(finish_one).collect::<Option<_>>();
        tokens.ok_or(TokenError::BadSignature)
    }

    pub fn verify(&self, token: &Token) -> Result<(), TokenError> {
        self.key
            .verify(&Signature(token.signature.to_vec()), None, self.message(&token.serial))
            .map_err(|_| TokenError::BadSignature)
    }

    fn message(&self, serial: &[u8; 32]) -> [u8; 32] {
        Hash::of("token-message", &[self.server.as_bytes(), serial]).0
    }
}

/// A server's secret token key.
#[derive(Clone)]
pub struct TokenIssuer(SecretKey<Sha384, PSS, Deterministic>);

impl TokenIssuer {
    pub fn generate() -> Result<Self, TokenError> {
        let pair = KeyPair::generate(&mut DefaultRng, KEY_BITS).map_err(|_| TokenError::BadKey)?;
        Ok(Self(pair.sk))
    }

    pub fn from_der(der: &[u8]) -> Result<Self, TokenError> {
        SecretKey::from_der(der).map(Self).map_err(|_| TokenError::BadKey)
    }

    pub fn to_der(&self) -> Result<Zeroizing<Vec<u8>>, TokenError> {
        self.0.to_der().map(Zeroizing::new).map_err(|_| TokenError::BadKey)
    }

    pub fn public_der(&self) -> Result<Vec<u8>, TokenError> {
        self.0.public_key().and_then(|key| key.to_der()).map_err(|_| TokenError::BadKey)
    }

    /// The same batch always gets the same answer, so asking again yields no extra token.
    pub fn sign(&self, blinded: &[Number]) -> Result<Vec<Number>, TokenError> {
        if blinded.len() != BATCH {
            return Err(TokenError::BadBatch);
        }
        let sign_one = |blinded: &Number| number(&self.0.blind_sign(blinded).ok()?);
        blinded.iter().map(sign_one).collect::<Option<_>>().ok_or(TokenError::BadBatch)
    }
}

fn number(bytes: &[u8]) -> Option<Number> {
    bytes.try_into().ok()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::crypto::{SigningKey, Suite};
    use crate::{Descriptor, LedgerIdentity};

    fn key_of(issuer: &TokenIssuer) -> TokenKey {
        let signing_key = SigningKey::generate().public();
        let server = ServerIdentity::new(Descriptor {
            suite: Suite::Curve25519,
            signing_key,
            token_key: issuer.public_der().unwrap(),
            token_bytes: 1,
            ledger: LedgerIdentity::Mock(signing_key),
        });
        TokenKey::of(&server).unwrap()
    }

    #[test]
    fn tokens_verify_only_as_issued_and_only_on_their_server() {
        let issuer = TokenIssuer::generate().unwrap();
        let key = key_of(&issuer);
        let purchase = key.blind().unwrap();
        let mut signed = issuer.sign(&purchase.blinded()).unwrap();
        assert_eq!(signed, issuer.sign(&purchase.blinded()).unwrap());

        let mut token = key.finish(&purchase, &signed).unwrap().remove(0);
        assert!(!signed.contains(&token.signature));
        assert_eq!(key.verify(&token), Ok(()));
        assert_eq!(key_of(&issuer).verify(&token), Err(TokenError::BadSignature));
        token.serial[0] ^= 1;
        assert_eq!(key.verify(&token), Err(TokenError::BadSignature));

        signed.swap(0, 1);
        assert_eq!(key.finish(&purchase, &signed).unwrap_err(), TokenError::BadSignature);
        assert_eq!(key.finish(&purchase, &signed[1..]).unwrap_err(), TokenError::BadBatch);
        assert_eq!(issuer.sign(&signed[1..]), Err(TokenError::BadBatch));
        assert_eq!(issuer.sign(&[[0xff; 256]; BATCH]), Err(TokenError::BadBatch));
    }
}
