//! What an operator can choose.

mod load;
mod values;

use std::net::{Ipv4Addr, SocketAddr};
use std::path::PathBuf;
use std::time::Duration;

use ghostor_io::{TorSettings, WebUrl};
use ghostor_proto::content::{MAX_CONTENT_BYTES, PART_BYTES};
use ghostor_proto::segment::MAX_SEGMENT_BYTES;
use ghostor_proto::{Endpoint, MAX_SLOTS, Policy, Price};
use serde::Deserialize;

pub use values::{LogFormat, PaymentKind, Retention};

use super::StoreUrl;
use crate::error::Error;
use values::{duration, list, parsed, quotable, some_parsed, some_quotable};

const DEFAULT_RETENTION: Retention = Retention::Time(Duration::from_secs(90 * 24 * 3600));
/// For a server with long epochs, or whose operator closes them by hand.
const LEAST_DEFAULT_RETENTION_EPOCHS: u64 = 1024;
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
    #[serde(deserialize_with = "quotable")]
    pub onion: bool,
    /// Bridges for the built-in Tor, as Tor's bridge service gives them.
    pub bridges: Vec<String>,
    /// A file of further settings for the built-in Tor, in Arti's format.
    pub tor_config: Option<PathBuf>,
    /// How long the built-in Tor may take over a connection, or make no progress in starting.
    #[serde(deserialize_with = "duration")]
    pub tor_timeout: Duration,
    /// Lets other machines connect without TLS, for a stand-alone `tor` in another container.
    #[serde(deserialize_with = "quotable")]
    pub allow_plaintext: bool,
    /// The time between checkpoints.
    #[serde(deserialize_with = "duration")]
    pub epoch: Duration,
    /// The ledger's URL, remembered from one start to the next; for a chain, JSON-RPC endpoints with
    /// commas between them. A server first started without one hosts a mock ledger itself.
    pub ledger: Option<String>,
    /// The ledger URL to suggest to users, if they reach the ledger somewhere else.
    pub advertise_ledger: Option<String>,
    /// Whether the ledger is reached through Tor. If unset, it is once the server or its folder has
    /// had an onion address, or this has been true.
    #[serde(deserialize_with = "some_quotable")]
    pub ledger_over_tor: Option<bool>,
    /// The most that a transaction on the ledger's chain offers for a unit of gas.
    #[serde(deserialize_with = "quotable")]
    pub max_fee_gwei: u64,
    /// The ways in which tokens can be paid for.
    #[serde(deserialize_with = "list")]
    pub payments: Vec<PaymentKind>,
    /// How many tokens the whole server gives for work in an hour.
    #[serde(deserialize_with = "quotable")]
    pub work_tokens_per_hour: u32,
    /// What a token costs on the ledger's chain.
    #[serde(deserialize_with = "quotable")]
    pub token_price_gwei: u64,
    /// The record store, remembered from one start to the next; `fjall` if unset. Only
    /// [`copy`](crate::copy) moves a server to another.
    pub records: Option<StoreUrl>,
    /// The store for large content, likewise; the data folder if unset.
    pub blobs: Option<StoreUrl>,
    /// How long the process that checkpoints may be silent before another takes over.
    #[serde(deserialize_with = "duration")]
    pub takeover: Duration,
    /// The capacity that one token buys, fixed at the first start; 64 MiB if unset.
    #[serde(deserialize_with = "some_quotable")]
    pub token_bytes: Option<u64>,
    /// The largest object, padding included. Of a folder, only the root counts.
    #[serde(deserialize_with = "quotable")]
    pub max_object_bytes: u64,
    /// How far a folder's loose segments may go over its credit, besides a 256th of that credit.
    #[serde(deserialize_with = "quotable")]
    pub segment_allowance_bytes: u64,
    /// The proof of work for a request, in bits, when the server is calm.
    #[serde(deserialize_with = "quotable")]
    pub work_bits: u8,
    /// The proof of work for a batch of tokens, in bits.
    #[serde(deserialize_with = "quotable")]
    pub token_work_bits: u8,
    /// Work gets harder above this many calls a second.
    #[serde(deserialize_with = "quotable")]
    pub calm_calls_per_second: u32,
    /// How long replaced content and dropped segments stay readable for the reads under way.
    #[serde(deserialize_with = "duration")]
    pub grace: Duration,
    /// How long an untouched upload, or a loose segment, is kept.
    #[serde(deserialize_with = "duration")]
    pub staging_expiry: Duration,
    /// How long history is kept for verifiers. If unset, 90 days, and 1,024 epochs at least.
    #[serde(deserialize_with = "some_parsed")]
    pub retention: Option<Retention>,
    /// New content is refused when the disk has less room than this. If unset, a fiftieth of the
    /// disk, and 1 GiB at most.
    #[serde(deserialize_with = "some_quotable")]
    pub min_free_bytes: Option<u64>,
    /// Past this many connections, the one that has been silent longest is closed.
    #[serde(deserialize_with = "quotable")]
    pub max_connections: u64,
    /// The memory for all the content that is on its way in.
    #[serde(deserialize_with = "quotable")]
    pub upload_memory_bytes: u32,
    /// Where to serve Prometheus metrics. Nothing guards them, so keep that place private.
    #[serde(deserialize_with = "some_parsed")]
    pub metrics: Option<Endpoint>,
    /// How `ghostor server run` writes its log.
    #[serde(deserialize_with = "parsed")]
    pub log_format: LogFormat,
    /// Serves reads and nothing else, even from a folder that is behind its ledger, so that users
    /// can carry their data away. No file can set this.
    #[serde(skip)]
    pub salvage: bool,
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
            ledger_over_tor: None,
            max_fee_gwei: 100,
            payments: vec![PaymentKind::Work, PaymentKind::Vouchers, PaymentKind::Allowances],
            work_tokens_per_hour: 100_000,
            token_price_gwei: 0,
            records: None,
            blobs: None,
            takeover: Duration::from_secs(10),
            token_bytes: None,
            max_object_bytes: MAX_CONTENT_BYTES,
            segment_allowance_bytes: 64 << 20,
            work_bits: 12,
            token_work_bits: 21,
            calm_calls_per_second: 2000,
            grace: Duration::from_secs(3600),
            staging_expiry: Duration::from_secs(24 * 3600),
            retention: None,
            min_free_bytes: None,
            max_connections: 2048,
            upload_memory_bytes: 64 << 20,
            metrics: None,
            log_format: LogFormat::Text,
            salvage: false,
        }
    }
}

impl Settings {
    pub(crate) fn validate(&self) -> Result<(), Error> {
        let require = |holds: bool, rule: &str| match holds {
            true => Ok(()),
            false => Err(Error::setup(format!("bad setting: {rule}"))),
        };
        let durations =
            [self.epoch, self.grace, self.staging_expiry, self.tor_timeout, self.takeover];
        require(self.epoch >= Duration::from_millis(100), "`epoch` must be 100ms or more")?;
        require(self.takeover >= Duration::from_millis(100), "`takeover` must be 100ms or more")?;
        self.records.as_ref().map(StoreUrl::records).transpose()?;
        self.blobs.as_ref().map(StoreUrl::blobs).transpose()?;
        require(durations.iter().all(|d| *d <= LONGEST_DURATION), "no duration may exceed a year")?;
        require(!self.onion || self.advertise.is_none(), "`advertise` does not go with `onion`")?;
        for url in self.ledger.iter().chain(&self.advertise_ledger) {
            ghostor_ledger::urls_in(url)?;
        }
        let is_priced = self.payments.contains(&PaymentKind::Chain) == (self.token_price_gwei > 0);
        require(is_priced, "`token_price_gwei` and \"chain\" in `payments` go together")?;
        let is_repeated = |(at, kind)| self.payments[..at].contains(kind);
        require(
            !self.payments.iter().enumerate().any(is_repeated),
            "`payments` names one way twice",
        )?;
        require(self.work_tokens_per_hour >= 16, "`work_tokens_per_hour` must be 16 or more")?;
        require(self.max_fee_gwei > 0, "`max_fee_gwei` must be above 0")?;
        let bits = self.work_bits.max(self.token_work_bits);
        require(bits <= MAX_WORK_BITS, "`work_bits` and `token_work_bits` must be 32 or less")?;
        let fits = (1..=MAX_CONTENT_BYTES).contains(&self.max_object_bytes);
        require(fits, "`max_object_bytes` must be from 1 to 274877906944 (256 GiB)")?;
        let buys_a_part = self.token_bytes.is_none_or(|bytes| bytes >= PART_BYTES as u64);
        require(buys_a_part, "`token_bytes` must be 4194304 (4 MiB) or more")?;
        let allows_a_segment = self.segment_allowance_bytes >= MAX_SEGMENT_BYTES as u64;
        require(allows_a_segment, "`segment_allowance_bytes` must be 4194304 (4 MiB) or more")?;
        require(self.policy().retention_epochs != Some(0), "`retention` must be above 0")?;
        require(self.max_connections > 0, "`max_connections` must be above 0")?;
        let holds_a_part = self.upload_memory_bytes >= 5 << 20;
        require(holds_a_part, "`upload_memory_bytes` must be 5242880 (5 MiB) or more")?;
        require(self.calm_calls_per_second > 0, "`calm_calls_per_second` must be above 0")
    }

    pub(crate) fn tor(&self) -> std::io::Result<TorSettings> {
        let config = self.tor_config.as_ref().map(std::path::absolute).transpose()?;
        Ok(TorSettings { bridges: self.bridges.clone(), config, timeout: self.tor_timeout })
    }

    /// Never the server's own URL if that has a path, which is often an API key.
    pub(crate) fn suggested_ledger(&self) -> Option<String> {
        let is_bare = |url: &String| {
            ghostor_ledger::urls_in(url).is_ok_and(|all| !all.iter().any(WebUrl::has_path))
        };
        self.advertise_ledger.clone().or_else(|| self.ledger.clone().filter(is_bare))
    }

    pub(crate) fn policy(&self) -> Policy {
        Policy {
            epoch_seconds: self.epoch.as_secs().max(1),
            retention_epochs: match self.retention {
                Some(retention) => retention.epochs(self.epoch),
                None => {
                    DEFAULT_RETENTION.epochs(self.epoch).max(Some(LEAST_DEFAULT_RETENTION_EPOCHS))
                }
            },
            max_object_bytes: self.max_object_bytes,
            max_slots: MAX_SLOTS as u32,
            prices: self.payments.iter().map(|kind| self.price(*kind)).collect(),
        }
    }

    fn price(&self, kind: PaymentKind) -> Price {
        match kind {
            PaymentKind::Work => Price::Work { bits: self.token_work_bits },
            PaymentKind::Vouchers => Price::Voucher,
            PaymentKind::Allowances => Price::Allowance,
            PaymentKind::Chain => Price::Chain { gwei: self.token_price_gwei },
        }
    }
}
