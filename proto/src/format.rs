//! The one encoding of everything that is signed, hashed, sent or stored.

use std::fmt;

use borsh::{BorshDeserialize, BorshSerialize};
use sha2::{Digest, Sha256};

/// A structure with a canonical encoding: `ghostor/LABEL`, a zero byte, the version, then Borsh.
pub trait Format: BorshSerialize + BorshDeserialize {
    /// Unique to the type, so that no hash or signature of one type passes for another's.
    const LABEL: &'static str;
    const VERSION: u8 = 1;

    fn encode(&self) -> Vec<u8> {
        encode_as(Self::LABEL, Self::VERSION, self)
    }

    fn decode(bytes: &[u8]) -> Result<Self, DecodeError> {
        let (version, body) = split(Self::LABEL, bytes)?;
        check_version::<Self>(version)?;
        read_body(Self::LABEL, body)
    }

    fn digest(&self) -> Hash {
        Hash(Sha256::digest(self.encode()).into())
    }
}

const PREFIX: &[u8] = b"ghostor/";

pub(crate) fn encode_as(label: &str, version: u8, body: &impl BorshSerialize) -> Vec<u8> {
    let mut bytes = Vec::with_capacity(512);
    bytes.extend_from_slice(PREFIX);
    bytes.extend_from_slice(label.as_bytes());
    bytes.extend_from_slice(&[0, version]);
    #[expect(clippy::expect_used, reason = "only a list of 2^32 items fails, and none is built")]
    body.serialize(&mut bytes).expect("encoding into memory");
    bytes
}

fn split<'a>(what: &'static str, bytes: &'a [u8]) -> Result<(u8, &'a [u8]), DecodeError> {
    match bytes.strip_prefix(PREFIX).and_then(|rest| rest.strip_prefix(what.as_bytes())) {
        Some([0, version, body @ ..]) => Ok((*version, body)),
        _ => Err(DecodeError::WrongKind { what }),
    }
}

fn read_body<T: BorshDeserialize>(what: &'static str, body: &[u8]) -> Result<T, DecodeError> {
    borsh::from_slice(body)
        .map_err(|error| DecodeError::Malformed { what, reason: error.to_string() })
}

/// A format whose version 2 is version 1 followed by an extension. A value that needs none keeps
/// its bytes, and a build that knows of none asks for an upgrade when it meets one.
pub trait Extensible: Format {
    type Extension: BorshSerialize + BorshDeserialize;

    fn extension(&self) -> Option<Self::Extension>;

    /// `None` if the extension does not go with this value.
    fn extended(self, extension: Self::Extension) -> Option<Self>;

    fn encode_either(&self) -> Vec<u8> {
        match self.extension() {
            None => encode_as(Self::LABEL, 1, self),
            Some(extension) => encode_as(Self::LABEL, 2, &(self, extension)),
        }
    }

    fn decode_either(bytes: &[u8]) -> Result<Self, DecodeError> {
        let what = Self::LABEL;
        let malformed = |reason: &str| DecodeError::Malformed { what, reason: reason.into() };
        match split(what, bytes)? {
            (0, _) => Err(malformed("there is no version 0")),
            (1, body) => read_body(what, body),
            (2, body) => {
                let (value, extension): (Self, _) = read_body(what, body)?;
                value.extended(extension).ok_or_else(|| malformed("its extension does not fit"))
            }
            (found, _) => Err(DecodeError::Newer { what, found, supported: 2 }),
        }
    }
}

/// Like [`formats!`], for types that are [`Extensible`].
#[macro_export]
macro_rules! extensible_formats {
    ($($type:ty = $label:literal),+ $(,)?) => {
        $(impl $crate::Format for $type {
            const LABEL: &'static str = $label;

            fn encode(&self) -> Vec<u8> {
                $crate::Extensible::encode_either(self)
            }

            fn decode(bytes: &[u8]) -> Result<Self, $crate::DecodeError> {
                $crate::Extensible::decode_either(bytes)
            }
        })+
    };
}

pub(crate) fn check_version<T: Format>(found: u8) -> Result<(), DecodeError> {
    let what = T::LABEL;
    match found {
        _ if found == T::VERSION => Ok(()),
        _ if found > T::VERSION => Err(DecodeError::Newer { what, found, supported: T::VERSION }),
        _ => Err(DecodeError::Malformed { what, reason: format!("there is no version {found}") }),
    }
}

/// Gives types their labels: `formats!(Entry = "entry")`.
#[macro_export]
macro_rules! formats {
    ($($type:ty = $label:literal),+ $(,)?) => {
        $(impl $crate::Format for $type {
            const LABEL: &'static str = $label;
        })+
    };
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum DecodeError {
    #[error("this is not in Ghostor's {what} format")]
    WrongKind { what: &'static str },
    #[error(
        "this {what} has format version {found}, and this build reads up to {supported}; \
         upgrade Ghostor"
    )]
    Newer { what: &'static str, found: u8, supported: u8 },
    #[error("this {what} is damaged or cut short ({reason})")]
    Malformed { what: &'static str, reason: String },
}

/// A SHA-256 hash.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, BorshSerialize, BorshDeserialize)]
pub struct Hash(pub [u8; 32]);

impl Hash {
    /// Stands where a chain has nothing before.
    pub const ZERO: Self = Self([0; 32]);

    /// Hashes raw bytes under a label. Every part but the last must have a fixed length.
    pub fn of(label: &str, parts: &[&[u8]]) -> Self {
        let mut hasher = Sha256::new_with_prefix(PREFIX).chain_update(label).chain_update([0, 1]);
        for part in parts {
            hasher.update(part);
        }
        Self(hasher.finalize().into())
    }
}

impl fmt::Display for Hash {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&hex::encode(self.0))
    }
}

impl fmt::Debug for Hash {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Hash({})", hex::encode(&self.0[..6]))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[derive(Debug, PartialEq, BorshSerialize, BorshDeserialize)]
    struct Note(Vec<u32>);
    #[derive(Debug, PartialEq, BorshSerialize, BorshDeserialize)]
    struct Notes(Vec<u32>);
    formats!(Note = "note", Notes = "notes");

    #[test]
    fn the_encoding_is_label_version_body() {
        assert_eq!(Note(vec![7]).encode(), b"ghostor/note\0\x01\x01\0\0\0\x07\0\0\0");
    }

    #[test]
    fn one_kind_does_not_pass_for_another() {
        assert_ne!(Note(vec![]).digest(), Notes(vec![]).digest());
        let decoded = Note::decode(&Notes(vec![]).encode());
        assert_eq!(decoded, Err(DecodeError::WrongKind { what: "note" }));
    }

    #[test]
    fn a_newer_version_is_named() {
        let decoded = Note::decode(b"ghostor/note\0\x02anything");
        assert_eq!(decoded, Err(DecodeError::Newer { what: "note", found: 2, supported: 1 }));
    }

    #[test]
    fn trailing_bytes_and_false_lengths_are_refused() {
        for body in [&b"\x01\0\0\0\0x"[..], b"\x01\xff\xff\xff\xff", b"\0\0\0\0\0"] {
            let decoded = Note::decode(&[b"ghostor/note\0", body].concat());
            assert!(matches!(decoded, Err(DecodeError::Malformed { .. })));
        }
    }
}
