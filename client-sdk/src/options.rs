//! Choices that most calls leave at their defaults.

use std::ops::{Bound, Range, RangeBounds};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use ghostor_io::{Dialer, Ipv6Prefix, TorSettings};
use ghostor_proto::{Endpoint, Metadata, Version};
use zeroize::Zeroizing;

use crate::ObjectInfo;

const LONGEST_TIMEOUT_SECONDS: u64 = 3600;

/// How a home is used, for as long as it is open.
#[derive(Clone)]
pub struct Options {
    pub(crate) patience: Duration,
    pub(crate) salvage: bool,
    pub(crate) dialer: Option<Arc<dyn Dialer>>,
}

impl Default for Options {
    fn default() -> Self {
        Self { patience: Duration::from_secs(30), salvage: false, dialer: None }
    }
}

impl Options {
    /// How long a call keeps trying after a lost reply or a busy server. 30 seconds by default.
    pub fn patience(self, patience: Duration) -> Self {
        Self { patience, ..self }
    }

    /// Lets calls through to a server that has contradicted itself or is proven to have misbehaved,
    /// to carry data away. What comes back is still a writer's own, but may be out of date.
    pub fn salvage(self, salvage: bool) -> Self {
        Self { salvage, ..self }
    }

    /// Replaces the home's route. Not a stable interface.
    #[doc(hidden)]
    pub fn dialer(self, dialer: Arc<dyn Dialer>) -> Self {
        Self { dialer: Some(dialer), ..self }
    }
}

/// What a new home is set up with. By default, it reaches other machines through the built-in Tor.
#[derive(Clone, Default)]
pub struct InitOptions {
    pub(crate) phrase: Option<Zeroizing<String>>,
    pub(crate) ledger: Option<String>,
    pub(crate) transport: Transport,
    pub(crate) options: Options,
}

impl InitOptions {
    /// Restores the user with this recovery phrase, instead of making a new one.
    pub fn recover(self, phrase: &str) -> Self {
        Self { phrase: Some(Zeroizing::new(phrase.into())), ..self }
    }

    /// Reads the ledger at this URL, instead of the one that the server suggests.
    pub fn ledger(self, url: &str) -> Self {
        Self { ledger: Some(url.into()), ..self }
    }

    /// Sends all of the home's traffic through this SOCKS5 proxy, usually Tor's.
    pub fn socks(mut self, proxy: Endpoint) -> Self {
        self.transport.socks = Some(proxy);
        self
    }

    /// Accepts a proxy that takes no login. Its Tor then puts many calls on one circuit, and the
    /// server can tell that they are one client's.
    pub fn socks_without_login(mut self, accepted: bool) -> Self {
        self.transport.socks_without_login = accepted;
        self
    }

    /// Connects without Tor to all but onion addresses. The server then sees this machine's IP
    /// address, and can tell from it who does what.
    pub fn direct(mut self, direct: bool) -> Self {
        self.transport.direct = direct;
        self
    }

    /// Has direct connections come from random addresses in this prefix, one wherever Tor would use
    /// one circuit. The server still sees the prefix.
    pub fn ipv6_prefix(mut self, prefix: Ipv6Prefix) -> Self {
        self.transport.ipv6_prefix = Some(prefix);
        self
    }

    /// Adds a bridge, for a network that blocks Tor. `line` is as Tor's bridge service gives it.
    pub fn bridge(mut self, line: &str) -> Self {
        self.transport.tor.bridges.push(line.into());
        self
    }

    /// Has the built-in Tor read further settings from this file, in Arti's format.
    pub fn tor_config(mut self, file: impl Into<PathBuf>) -> Self {
        self.transport.tor.config = Some(file.into());
        self
    }

    /// How long Tor may take over a connection, or make no progress in starting. 90 seconds by
    /// default.
    pub fn tor_timeout(mut self, timeout: Duration) -> Self {
        self.transport.tor.timeout = timeout;
        self
    }

    /// The options to open the new home with.
    pub fn options(self, options: Options) -> Self {
        Self { options, ..self }
    }
}

/// Embedded Tor, unless something else is set.
#[derive(Clone, Default)]
pub(crate) struct Transport {
    /// Wins over `direct`: given both, the safe choice is the one to make.
    pub socks: Option<Endpoint>,
    pub socks_without_login: bool,
    pub direct: bool,
    pub ipv6_prefix: Option<Ipv6Prefix>,
    pub tor: TorSettings,
}

impl Transport {
    /// A user who set something for safety's sake must learn that it would do nothing.
    pub fn validate(&self) -> Result<(), &'static str> {
        if !self.tor.bridges.is_empty() && (self.direct || self.socks.is_some()) {
            Err("`bridges` are for the built-in Tor, and do not go with `socks` or `direct`")
        } else if self.ipv6_prefix.is_some() && (!self.direct || self.socks.is_some()) {
            Err("`ipv6_prefix` is only for `direct` connections")
        } else if self.socks_without_login && self.socks.is_none() {
            Err("`socks_without_login` goes only with `socks`")
        } else if !(1..=LONGEST_TIMEOUT_SECONDS).contains(&self.tor.timeout.as_secs()) {
            Err("`tor_timeout` must be from 1s to 1h")
        } else {
            Ok(())
        }
    }
}

#[derive(Clone, Default)]
pub(crate) struct Progress(Option<Arc<dyn Fn(u64) + Send + Sync>>);

impl Progress {
    pub fn report(&self, bytes: u64) {
        if let Some(callback) = &self.0 {
            callback(bytes);
        }
    }
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) enum Condition {
    #[default]
    None,
    Absent,
    Version(Version),
}

impl Condition {
    /// `current` is the content's version, or `None` if there is no content.
    pub fn holds(self, current: Option<Version>) -> bool {
        match self {
            Self::None => true,
            Self::Absent => current.is_none(),
            Self::Version(expected) => current == Some(expected),
        }
    }
}

/// A write's condition and metadata.
#[derive(Clone, Default)]
pub struct PutOptions {
    pub(crate) condition: Condition,
    pub(crate) metadata: Metadata,
    pub(crate) late_metadata: Option<Arc<dyn Fn() -> Metadata + Send + Sync>>,
    /// For a copy: the `modified` of its original, to record in place of the present.
    pub(crate) kept_time: Option<Option<SystemTime>>,
    pub(crate) progress: Progress,
}

impl PutOptions {
    /// For a copy of this object.
    pub(crate) fn like(original: &ObjectInfo) -> Self {
        let (metadata, kept_time) = (original.metadata.clone(), Some(original.modified));
        Self { metadata, kept_time, ..Self::default() }
    }

    /// Writes only if the content is at this version. Replaces any earlier condition.
    pub fn if_version(self, version: Version) -> Self {
        Self { condition: Condition::Version(version), ..self }
    }

    /// Writes only if the object has no content. Replaces any earlier condition.
    pub fn if_absent(self) -> Self {
        Self { condition: Condition::Absent, ..self }
    }

    /// Adds one pair of metadata, encrypted with the content. Each write replaces all of it, and
    /// the pairs may take 8,000 bytes together, counting 8 for each.
    pub fn metadata(mut self, key: impl Into<String>, value: impl Into<String>) -> Self {
        self.metadata.insert(key.into(), value.into());
        self
    }

    /// Adds the pairs that `more` gives once all of the content has been read, such as its hash.
    pub fn metadata_at_end(self, more: impl Fn() -> Metadata + Send + Sync + 'static) -> Self {
        Self { late_metadata: Some(Arc::new(more)), ..self }
    }

    /// Calls `report` with the number of bytes uploaded so far.
    pub fn progress(self, report: impl Fn(u64) + Send + Sync + 'static) -> Self {
        Self { progress: Progress(Some(Arc::new(report))), ..self }
    }
}

/// Which part of an object to read.
#[derive(Clone, Default)]
pub struct GetOptions {
    pub(crate) range: Option<Range<u64>>,
    pub(crate) progress: Progress,
}

impl GetOptions {
    /// Reads these bytes only. The range may run past the end, but not start there. The server sees
    /// which 64 KiB chunks it covers.
    pub fn range(self, range: impl RangeBounds<u64>) -> Self {
        Self { range: Some(half_open(range)), ..self }
    }

    /// Calls `report` with the number of bytes checked and handed over so far.
    pub fn progress(self, report: impl Fn(u64) + Send + Sync + 'static) -> Self {
        Self { progress: Progress(Some(Arc::new(report))), ..self }
    }
}

pub(crate) fn half_open(range: impl RangeBounds<u64>) -> Range<u64> {
    let start = match range.start_bound() {
        Bound::Included(&first) => first,
        Bound::Excluded(&before) => before.saturating_add(1),
        Bound::Unbounded => 0,
    };
    let end = match range.end_bound() {
        Bound::Included(&last) => last.saturating_add(1),
        Bound::Excluded(&end) => end,
        Bound::Unbounded => u64::MAX,
    };
    start..end
}
