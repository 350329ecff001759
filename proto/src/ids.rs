//! Counters, and ids with their written form: one Bech32m word, so that a typing slip is caught.

use std::fmt;
use std::str::FromStr;

use bech32::primitives::decode::CheckedHrpstring;
use bech32::{Bech32m, Hrp};
use borsh::{BorshDeserialize, BorshSerialize};

use crate::Hash;
use crate::crypto::{ExchangeKey, ExchangeSecret, Secret, Suite, VerifyingKey};
use crate::text::{ParseError, is_filler};

macro_rules! counter {
    ($(#[$doc:meta])* $name:ident) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
        #[derive(BorshSerialize, BorshDeserialize)]
        pub struct $name(pub u64);

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                self.0.fmt(f)
            }
        }
    };
}

counter! {
    /// A stretch of a server's time that ends in one checkpoint. Epoch 0 is empty.
    Epoch
}
counter! {
    /// An entry's place in its object's chain, from 1.
    Seq
}
counter! {
    /// The sequence number of the entry that last wrote or deleted an object's content.
    Version
}

impl Epoch {
    /// The epoch after this one.
    pub fn next(self) -> Self {
        Self(self.0.saturating_add(1))
    }

    /// The epoch before this one, if there is one.
    pub fn previous(self) -> Option<Self> {
        self.0.checked_sub(1).map(Self)
    }
}

impl Seq {
    pub const FIRST: Self = Self(1);

    pub fn next(self) -> Self {
        Self(self.0.saturating_add(1))
    }
}

macro_rules! id {
    ($(#[$doc:meta])* $name:ident($inner:ident), $prefix:literal, $what:literal $(, $check:path)?) => {
        $(#[$doc])*
        #[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
        #[derive(BorshSerialize, BorshDeserialize)]
        pub struct $name(pub(crate) $inner);

        impl $name {
            /// The id's 32 raw bytes.
            pub fn as_bytes(&self) -> &[u8; 32] {
                &self.0.0
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                write_word(f, $prefix, self.as_bytes())
            }
        }

        impl fmt::Debug for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                fmt::Display::fmt(self, f)
            }
        }

        impl FromStr for $name {
            type Err = ParseError;

            fn from_str(text: &str) -> Result<Self, ParseError> {
                read_word(text, $prefix)
                    $(.and_then($check))?
                    .map(|bytes| Self($inner(bytes)))
                    .map_err(|reason| ParseError::new($what, reason))
            }
        }
    };
}

id! {
    /// The hash of a server's descriptor. Written `gsrv1…`.
    ServerId(Hash), "gsrv", "server id"
}
id! {
    /// The public half of an object's owner key. Written `gobj1…`.
    ObjectId(VerifyingKey), "gobj", "object id"
}
id! {
    /// The public key that others share objects to. Written `ghost1…`. The server never sees it.
    UserId(ExchangeKey), "ghost", "user id", refuse_low_order
}

impl From<Hash> for ServerId {
    fn from(hash: Hash) -> Self {
        Self(hash)
    }
}

impl From<VerifyingKey> for ObjectId {
    fn from(key: VerifyingKey) -> Self {
        Self(key)
    }
}

impl From<ObjectId> for VerifyingKey {
    fn from(object: ObjectId) -> Self {
        object.0
    }
}

pub(crate) fn write_word(f: &mut fmt::Formatter<'_>, prefix: &str, bytes: &[u8]) -> fmt::Result {
    let data = [&[Suite::Curve25519 as u8][..], bytes].concat();
    bech32::encode_lower_to_fmt::<Bech32m, _>(f, Hrp::parse_unchecked(prefix), &data)
        .map_err(|_| fmt::Error)
}

pub(crate) fn read_word<const N: usize>(text: &str, prefix: &str) -> Result<[u8; N], String> {
    let word = text.replace(is_filler, "").to_ascii_lowercase();
    if !word.starts_with(&format!("{prefix}1")) {
        return Err(format!("it should start with `{prefix}1`"));
    }
    let checked = CheckedHrpstring::new::<Bech32m>(&word)
        .ok()
        .filter(|checked| checked.hrp().as_str() == prefix)
        .ok_or("its checksum fails, so a character is mistyped or missing")?;
    match checked.byte_iter().collect::<Vec<u8>>().split_first() {
        Some((&suite, key)) if suite == Suite::Curve25519 as u8 => {
            key.try_into().map_err(|_| "it has the wrong length".into())
        }
        _ => Err("it uses a cipher suite that this build does not know; upgrade Ghostor".into()),
    }
}

fn refuse_low_order(key: [u8; 32]) -> Result<[u8; 32], String> {
    // Clamping makes every scalar a multiple of the cofactor, so any one tells.
    let probe = ExchangeSecret::new(&Secret::from_bytes([1; 32]));
    probe.agree(&ExchangeKey(key)).map(|_| key).map_err(|error| error.to_string())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Seed;

    #[test]
    fn an_id_survives_capitals_blanks_and_marks() {
        let id = Seed::generate().user_id();
        let (start, end) = (&id.to_string()[..30], &id.to_string()[30..]);
        for text in [format!("\u{feff} {start}\r\n{end}\r\n"), id.to_string().to_uppercase()] {
            assert_eq!(text.parse(), Ok(id));
        }
    }

    #[test]
    fn every_single_slip_is_refused() {
        let word = Seed::generate().user_id().to_string();
        for (at, right) in word.char_indices() {
            for wrong in ('a'..='z').chain('0'..='9').filter(|&c| c != right) {
                let typed = format!("{}{wrong}{}", &word[..at], &word[at + 1..]);
                assert!(typed.parse::<UserId>().is_err(), "{typed}");
            }
        }
    }

    #[test]
    fn other_kinds_of_id_and_low_order_keys_are_refused() {
        let server = ServerId(Hash([9; 32])).to_string();
        assert!(server.parse::<UserId>().unwrap_err().to_string().contains("`ghost1`"));
        let weak = UserId(ExchangeKey([0; 32])).to_string();
        assert!(weak.parse::<UserId>().unwrap_err().to_string().contains("low order"));
    }
}
