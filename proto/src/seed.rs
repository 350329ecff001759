//! A user: one seed, its recovery phrase, and the keys that it yields.

use bip39::{Language, Mnemonic};
use borsh::{BorshDeserialize, BorshSerialize};
use zeroize::Zeroizing;

use crate::crypto::{ExchangeSecret, Secret, SigningKey, Suite};
use crate::text::ParseError;
use crate::{Name, ObjectId, ServerId, UserId};

const PHRASE_WORDS: usize = 24;

#[derive(Clone, Debug, BorshSerialize, BorshDeserialize)]
pub struct Seed {
    suite: Suite,
    secret: Secret,
}

crate::formats!(Seed = "user-key");

impl Seed {
    pub fn generate() -> Self {
        Self { suite: Suite::Curve25519, secret: Secret::generate() }
    }

    /// Reads 24 BIP 39 words. Case, numbering, punctuation and line breaks do not matter.
    pub fn from_phrase(phrase: &str) -> Result<Self, ParseError> {
        let invalid = |reason: String| ParseError::new("recovery phrase", reason);
        let lower = Zeroizing::new(phrase.to_lowercase());
        let words: Vec<&str> =
            lower.split(|c: char| !c.is_alphabetic()).filter(|word| !word.is_empty()).collect();
        if words.len() != PHRASE_WORDS {
            return Err(invalid(format!("it has {} words, not {PHRASE_WORDS}", words.len())));
        }
        let joined = Zeroizing::new(words.join(" "));
        // The error gives a word's place and never the word, which is part of a secret.
        let mnemonic =
            Mnemonic::parse_in_normalized(Language::English, &joined).map_err(|error| {
                invalid(match error {
                    bip39::Error::UnknownWord(at) => format!("word {} is misspelt", at + 1),
                    _ => "its checksum fails, so a word is wrong or out of order".into(),
                })
            })?;
        let entropy = Zeroizing::new(mnemonic.to_entropy());
        let bytes = entropy.as_slice().try_into().map_err(|_| invalid("wrong length".into()))?;
        Ok(Self { suite: Suite::Curve25519, secret: Secret::from_bytes(bytes) })
    }

    pub fn phrase(&self) -> Zeroizing<String> {
        #[expect(clippy::expect_used, reason = "32 bytes is a length that BIP 39 allows")]
        let mnemonic = Mnemonic::from_entropy_in(Language::English, self.secret.expose())
            .expect("32 bytes of entropy");
        Zeroizing::new(mnemonic.words().collect::<Vec<_>>().join(" "))
    }

    pub fn exchange_secret(&self) -> ExchangeSecret {
        ExchangeSecret::new(&self.secret.derive("user-exchange", &[]))
    }

    /// Seals one piece of one backup of a home.
    pub fn backup_key(&self, salt: &[u8; 32], piece: u64) -> Secret {
        self.secret.derive("backup-key", &[salt, &piece.to_le_bytes()])
    }

    /// Seals what the mounts of one folder keep in a home.
    pub fn mount_key(&self, server: ServerId, folder: ObjectId) -> Secret {
        self.secret.derive("mount-key", &[server.as_bytes(), folder.as_bytes()])
    }

    pub fn user_id(&self) -> UserId {
        UserId(self.exchange_secret().public())
    }

    /// The keys of the object that this user owns, or would own, under `name` on `server`.
    pub fn owner_keys(&self, server: ServerId, name: &Name) -> OwnerKeys {
        self.keys_under(["owner-key", "acl-key"], server, name.as_str())
    }

    /// Likewise for a folder, so that a folder and an object may have the same name.
    pub fn folder_keys(&self, server: ServerId, name: &Name) -> OwnerKeys {
        self.keys_under(["folder-owner-key", "folder-acl-key"], server, name.as_str())
    }

    /// Likewise for the folder that holds this user's catalog. No name leads to it.
    pub fn catalog_keys(&self, server: ServerId) -> OwnerKeys {
        self.keys_under(["catalog-owner-key", "catalog-acl-key"], server, "")
    }

    fn keys_under(&self, [signing, acl]: [&str; 2], server: ServerId, name: &str) -> OwnerKeys {
        let context = [&server.as_bytes()[..], name.as_bytes()];
        OwnerKeys {
            server,
            owner: self.user_id(),
            signing: SigningKey::new(&self.secret.derive(signing, &context)),
            acl_key: self.secret.derive(acl, &context),
        }
    }
}

/// What only an object's owner holds.
#[derive(Debug)]
pub struct OwnerKeys {
    pub(crate) server: ServerId,
    pub(crate) owner: UserId,
    pub(crate) acl_key: Secret,
    /// PSK.
    pub signing: SigningKey,
}

impl OwnerKeys {
    pub fn object(&self) -> ObjectId {
        self.signing.public().into()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Hash;

    fn seed() -> Seed {
        Seed { suite: Suite::Curve25519, secret: Secret::from_bytes([7; 32]) }
    }

    #[test]
    fn a_phrase_is_read_as_people_write_it() {
        let phrase = seed().phrase();
        let numbered: String =
            phrase.split(' ').zip(1..).map(|(word, n)| format!("{n}. {word}\r\n")).collect();
        for text in [phrase.to_uppercase(), format!("\u{feff} {}\n", *phrase), numbered] {
            assert_eq!(Seed::from_phrase(&text).unwrap().user_id(), seed().user_id());
        }
    }

    #[test]
    fn a_slip_in_a_phrase_is_named() {
        let phrase = seed().phrase();
        let with_third = |word| {
            let mut words: Vec<&str> = phrase.split(' ').collect();
            words[2] = word;
            Seed::from_phrase(&words.join(" ")).unwrap_err().to_string()
        };
        assert!(with_third("zzz").contains("word 3 is misspelt"));
        assert!(with_third("zoo").contains("checksum"));
        assert!(with_third("").contains("23 words"));
    }

    #[test]
    fn object_ids_depend_on_seed_server_and_name() {
        let id = |seed: Seed, server, name: &str| {
            seed.owner_keys(ServerId(Hash([server; 32])), &name.parse().unwrap()).object()
        };
        let base = id(seed(), 1, "\u{e4}");
        assert_eq!(base, id(seed(), 1, "a\u{308}"));
        assert_ne!(base, id(seed(), 1, "\u{c4}"));
        assert_ne!(base, id(seed(), 2, "\u{e4}"));
        assert_ne!(base, id(Seed::generate(), 1, "\u{e4}"));
        let folder = seed().folder_keys(ServerId(Hash([1; 32])), &"\u{e4}".parse().unwrap());
        assert_ne!(base, folder.object());
    }

    #[test]
    fn debug_shows_no_secret() {
        assert_eq!(format!("{:?}", seed()), "Seed { suite: Curve25519, secret: Secret(..) }");
    }
}
