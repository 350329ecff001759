//! The kinds of value that settings take, and how each is written.

use std::fmt::Display;
use std::str::FromStr;
use std::time::Duration;

use serde::de::Error as _;
use serde::{Deserialize, Deserializer};

use crate::error::Error;

/// How long history is kept.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Retention {
    /// Written `forever`.
    Forever,
    /// Written like `90d`. It is published as a number of epochs.
    Time(Duration),
    /// Written like `100 epochs`.
    Epochs(u64),
}

impl Retention {
    pub(super) fn epochs(self, epoch: Duration) -> Option<u64> {
        match self {
            Self::Forever => None,
            Self::Time(time) => time.as_millis().div_ceil(epoch.as_millis().max(1)).try_into().ok(),
            Self::Epochs(epochs) => Some(epochs),
        }
    }
}

impl FromStr for Retention {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let text = text.trim();
        let parsed = match text.trim_end_matches('s').strip_suffix("epoch") {
            _ if text.eq_ignore_ascii_case("forever") => Some(Self::Forever),
            Some(count) => count.trim().parse().ok().map(Self::Epochs),
            None => humantime::parse_duration(text).ok().map(Self::Time),
        };
        parsed.ok_or(Error::setup("expected a time such as `90d`, `100 epochs`, or `forever`"))
    }
}

/// How `ghostor server run` writes its log.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum LogFormat {
    /// Lines for people.
    #[default]
    Text,
    /// One JSON object a line.
    Json,
}

impl FromStr for LogFormat {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        match text.trim().to_ascii_lowercase().as_str() {
            "text" => Ok(Self::Text),
            "json" => Ok(Self::Json),
            _ => Err(Error::setup("the log format must be `text` or `json`")),
        }
    }
}

/// A way to pay for tokens.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum PaymentKind {
    /// Proof of work.
    Work,
    /// Codes that the operator mints.
    Vouchers,
    /// Members' allowances.
    Allowances,
    /// Transfers on the ledger's chain.
    Chain,
}

impl Display for PaymentKind {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&format!("{self:?}").to_lowercase())
    }
}

impl FromStr for PaymentKind {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let all = [Self::Work, Self::Vouchers, Self::Allowances, Self::Chain];
        let found = all.into_iter().find(|kind| kind.to_string().eq_ignore_ascii_case(text.trim()));
        found.ok_or(Error::setup("a way to pay is `work`, `vouchers`, `allowances` or `chain`"))
    }
}

/// Takes `["a", "b"]`, and `"a, b"` as an environment variable would have it.
pub fn list<'de, D: Deserializer<'de>, T: FromStr<Err: Display>>(
    from: D,
) -> Result<Vec<T>, D::Error> {
    let items: Vec<String> = match <toml::Value as Deserialize>::deserialize(from)? {
        toml::Value::String(text) => text.split(',').map(Into::into).collect(),
        other => other.try_into().map_err(D::Error::custom)?,
    };
    items.iter().map(|item| item.parse().map_err(D::Error::custom)).collect()
}

pub fn parsed<'de, D: Deserializer<'de>, T: FromStr<Err: Display>>(from: D) -> Result<T, D::Error> {
    <String as Deserialize>::deserialize(from)?.trim().parse().map_err(D::Error::custom)
}

pub fn some_parsed<'de, D: Deserializer<'de>, T: FromStr<Err: Display>>(
    from: D,
) -> Result<Option<T>, D::Error> {
    parsed(from).map(Some)
}

pub fn duration<'de, D: Deserializer<'de>>(from: D) -> Result<Duration, D::Error> {
    parsed::<D, humantime::Duration>(from).map(Into::into)
}

/// Takes `12` and `"12"` alike, and likewise `true`, since templates tend to quote everything.
pub fn quotable<'de, D: Deserializer<'de>, T: FromStr<Err: Display>>(
    from: D,
) -> Result<T, D::Error> {
    let text = match <toml::Value as Deserialize>::deserialize(from)? {
        toml::Value::String(text) => text,
        other => other.to_string(),
    };
    text.trim().parse().map_err(D::Error::custom)
}

pub fn some_quotable<'de, D: Deserializer<'de>, T: FromStr<Err: Display>>(
    from: D,
) -> Result<Option<T>, D::Error> {
    quotable(from).map(Some)
}
