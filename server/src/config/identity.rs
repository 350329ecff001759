//! The server's keys.

use borsh::{BorshDeserialize, BorshSerialize};
use ghostor_proto::crypto::{Secret, SigningKey, Suite};
use ghostor_proto::token::{TokenError, TokenIssuer, TokenKey};
use ghostor_proto::{Descriptor, LedgerIdentity, ServerIdentity};
use zeroize::{Zeroize, ZeroizeOnDrop};

pub struct Identity {
    pub public: ServerIdentity,
    pub signing: SigningKey,
    pub issuer: TokenIssuer,
    pub token_key: TokenKey,
}

#[derive(Zeroize, ZeroizeOnDrop, BorshSerialize, BorshDeserialize)]
pub struct StoredIdentity {
    #[zeroize(skip)]
    descriptor: Descriptor,
    signing: Secret,
    issuer: Vec<u8>,
}

impl Identity {
    pub fn generate(ledger: LedgerIdentity, token_bytes: u64) -> Result<Self, TokenError> {
        let (signing, issuer) = (SigningKey::generate(), TokenIssuer::generate()?);
        let descriptor = Descriptor {
            suite: Suite::Curve25519,
            signing_key: signing.public(),
            token_key: issuer.public_der()?,
            token_bytes,
            ledger,
        };
        Self::new(descriptor, signing, issuer)
    }

    fn new(
        descriptor: Descriptor,
        signing: SigningKey,
        issuer: TokenIssuer,
    ) -> Result<Self, TokenError> {
        let public = ServerIdentity::new(descriptor);
        Ok(Self { token_key: TokenKey::of(&public)?, public, signing, issuer })
    }

    pub(crate) fn store(&self) -> Result<StoredIdentity, TokenError> {
        Ok(StoredIdentity {
            descriptor: self.public.descriptor().clone(),
            signing: self.signing.secret(),
            issuer: self.issuer.to_der()?.to_vec(),
        })
    }

    /// `None` if the keys are not the descriptor's, as after damage to the file.
    pub(crate) fn restore(stored: &StoredIdentity) -> Option<Self> {
        let signing = SigningKey::new(&stored.signing);
        let issuer = TokenIssuer::from_der(&stored.issuer).ok()?;
        let descriptor = stored.descriptor.clone();
        let matches = signing.public() == descriptor.signing_key
            && issuer.public_der().ok()? == descriptor.token_key;
        Self::new(descriptor, signing, issuer).ok().filter(|_| matches)
    }
}
