//! What a user calls an object.

use std::fmt;
use std::str::FromStr;

use unicode_normalization::UnicodeNormalization;

use crate::text::{Inert, ParseError};

/// 1 to 1,024 bytes of NFC text. Letter case matters, and `/` is a character like any other.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Name(String);

impl Name {
    const MAX_BYTES: usize = 1024;

    pub fn as_str(&self) -> &str {
        &self.0
    }

    /// The form in which names are compared, for matching a prefix.
    pub fn normalize(text: &str) -> String {
        text.nfc().collect()
    }
}

impl FromStr for Name {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        let name = Self::normalize(text);
        match name.len() {
            0 => Err(ParseError::new("name", "it is empty")),
            1..=Self::MAX_BYTES => Ok(Self(name)),
            length => Err(ParseError::new(
                "name",
                format!("it is {length} bytes long, and the limit is {}", Self::MAX_BYTES),
            )),
        }
    }
}

impl fmt::Display for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        Inert(&self.0).fmt(f)
    }
}
