//! What an operator can choose.

use std::fmt::Display;
use std::net::{Ipv4Addr, SocketAddr};
use std::path::{Path, PathBuf};
use std::str::FromStr;
use std::time::Duration;

use borsh::{BorshDeserialize, BorshSerialize};
use ghostor_io::{TorSettings, files};
use ghostor_proto::content::{MAX_CONTENT_BYTES, PART_BYTES};
use ghostor_proto::{Endpoint, MAX_SLOTS, Policy, Price};
use serde::{Deserialize, Deserializer};

use crate::Error;

const MAX_WORK_BITS: u8 = 32;
const LONGEST_DURATION: Duration = Duration::from_secs(366 * 24 * 3600);

/// A server's settings. Each field has the same name in the TOML file.
#[derive(Clone, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct Settings {
    /// Where to listen.
    #[serde(deserialize_with = "parsed")]
    pub listen: Endpoint,
    /// The host and port to put in the server's address, if users reach it somewhere else.
    #[serde(deserialize_with = "some_parsed")]
    pub advertise: Option<Endpoint>,
    /// Publishes an onion service, and makes that the server's address.
    pub onion: bool,
    /// Bridges for the built-in Tor, as Tor's bridge service gives them.
    pub bridges: Vec<String>,
    /// A file of further settings for the built-in Tor, in Arti's format.
    pub tor_config: Option<PathBuf>,
    /// How long the built-in Tor may take over a connection, or make no progress in starting.
    #[serde(deserialize_with = "duration")]
    pub tor_timeout: Duration,
    /// Lets other machines connect without TLS, for a stand-alone `tor` in another container.
    pub allow_plaintext: bool,
    /// The time between checkpoints.
    #[serde(deserialize_with = "duration")]
    pub epoch: Duration,
    /// The ledger's URL, remembered from one start to the next. A server first started without one
    /// hosts a mock ledger itself.
    pub ledger: Option<String>,
    /// The ledger URL to suggest to users, if they reach the ledger somewhere else.
    pub advertise_ledger: Option<String>,
    /// The record store, fixed at the first start.
    #[serde(deserialize_with = "some_parsed")]
    pub records: Option<Engine>,
    /// The capacity that one token buys, fixed at the first start; 64 MiB if unset.
    pub token_bytes: Option<u64>,
    /// The largest object, padding included.
    pub max_object_bytes: u64,
    /// The proof of work for a request, in bits, when the server is calm.
    pub work_bits: u8,
    /// The proof of work for a batch of tokens, in bits.
    pub token_work_bits: u8,
    /// Work gets harder above this many calls a second.
    pub calm_calls_per_second: u32,
    /// How long replaced content stays readable for the reads under way.
    #[serde(deserialize_with = "duration")]
    pub grace: Duration,
    /// How long an untouched upload is kept.
    #[serde(deserialize_with = "duration")]
    pub staging_expiry: Duration,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            listen: SocketAddr::from((Ipv4Addr::LOCALHOST, 7400)).into(),
            advertise: None,
            onion: false,
            bridges: Vec::new(),
            tor_config: None,
            tor_timeout: TorSettings::default().timeout,
            allow_plaintext: false,
            epoch: Duration::from_secs(15 * 60),
            ledger: None,
            advertise_ledger: None,
            records: None,
            token_bytes: None,
            max_object_bytes: MAX_CONTENT_BYTES,
            work_bits: 12,
            token_work_bits: 21,
            calm_calls_per_second: 2000,
            grace: Duration::from_secs(3600),
            staging_expiry: Duration::from_secs(24 * 3600),
        }
    }
}

impl Settings {
    /// Reads a TOML file. A key that is left out keeps its default; an unknown one is an error.
    pub fn from_file(path: &Path) -> Result<Self, Error> {
        let text = files::read_text(path)?;
        Ok(toml::from_str(&text).map_err(|error| files::invalid(path, error))?)
    }

    pub(crate) fn validate(&self) -> Result<(), Error> {
        let require = |holds: bool, rule: &str| match holds {
            true => Ok(()),
            false => Err(Error::setup(format!("bad setting: {rule}"))),
        };
        let durations = [self.epoch, self.grace, self.staging_expiry, self.tor_timeout];
        require(self.epoch >= Duration::from_millis(100), "`epoch` must be 100ms or more")?;
        require(durations.iter().all(|d| *d <= LONGEST_DURATION), "no duration may exceed a year")?;
        require(!self.onion || self.advertise.is_none(), "`advertise` does not go with `onion`")?;
        self.advertise_ledger.as_deref().map(ghostor_ledger::endpoint_of).transpose()?;
        let bits = self.work_bits.max(self.token_work_bits);
        require(bits <= MAX_WORK_BITS, "`work_bits` and `token_work_bits` must be 32 or less")?;
        let fits = (1..=MAX_CONTENT_BYTES).contains(&self.max_object_bytes);
        require(fits, "`max_object_bytes` must be from 1 to 274877906944 (256 GiB)")?;
        let buys_a_part = self.token_bytes.is_none_or(|bytes| bytes >= PART_BYTES as u64);
        require(buys_a_part, "`token_bytes` must be 4194304 (4 MiB) or more")?;
        require(self.calm_calls_per_second > 0, "`calm_calls_per_second` must be above 0")
    }

    pub(crate) fn tor(&self) -> std::io::Result<TorSettings> {
        let config = self.tor_config.as_ref().map(std::path::absolute).transpose()?;
        Ok(TorSettings { bridges: self.bridges.clone(), config, timeout: self.tor_timeout })
    }

    pub(crate) fn suggested_ledger(&self) -> Option<String> {
        self.advertise_ledger.clone().or_else(|| self.ledger.clone())
    }

    pub(crate) fn policy(&self) -> Policy {
        Policy {
            epoch_seconds: self.epoch.as_secs().max(1),
            retention_epochs: None,
            max_object_bytes: self.max_object_bytes,
            max_slots: MAX_SLOTS as u32,
            prices: vec![Price::Work { bits: self.token_work_bits }],
        }
    }
}

/// An embedded record store.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
#[non_exhaustive]
pub enum Engine {
    /// `fjall`, which is faster and smaller on disk.
    #[default]
    Fjall,
    /// `sled`, which calls itself beta and may change its format.
    Sled,
}

impl FromStr for Engine {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        match text.trim().to_ascii_lowercase().as_str() {
            "fjall" => Ok(Self::Fjall),
            "sled" => Ok(Self::Sled),
            _ => Err(Error::setup("the record store must be `fjall` or `sled`")),
        }
    }
}

fn parsed<'de, D: Deserializer<'de>, T: FromStr<Err: Display>>(from: D) -> Result<T, D::Error> {
    <String as Deserialize>::deserialize(from)?.trim().parse().map_err(serde::de::Error::custom)
}

fn some_parsed<'de, D: Deserializer<'de>, T: FromStr<Err: Display>>(
    from: D,
) -> Result<Option<T>, D::Error> {
    parsed(from).map(Some)
}

fn duration<'de, D: Deserializer<'de>>(from: D) -> Result<Duration, D::Error> {
    parsed::<D, humantime::Duration>(from).map(Into::into)
}
