//! `settings.toml`: the part of a home that a user may edit, say when the server moves.

use std::io;
use std::path::{Path, PathBuf};

use ghostor_io::{TorSettings, files};
use ghostor_proto::Address;
use serde::{Deserialize, Serialize};

use crate::options::Transport;

const FORMAT: i64 = 1;
/// About half a minute of one core.
pub const DEFAULT_MAX_WORK_BITS: u8 = 28;

pub struct Settings {
    pub server: Address,
    /// `None` if the server hosts the ledger.
    pub ledger: Option<String>,
    pub transport: Transport,
    pub max_work_bits: u8,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct File {
    format: i64,
    server: String,
    ledger: Option<String>,
    socks: Option<String>,
    /// Left out unless set, so that the first release still opens the home.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    socks_without_login: bool,
    #[serde(default)]
    direct: bool,
    ipv6_prefix: Option<String>,
    #[serde(default)]
    bridges: Vec<String>,
    tor_config: Option<PathBuf>,
    tor_timeout: Option<String>,
    max_work_bits: Option<u8>,
}

impl Settings {
    pub fn load(path: &Path) -> io::Result<Self> {
        Self::parse(&files::read_settings(path)?).map_err(|problem| files::invalid(path, problem))
    }

    pub fn save(&self, path: &Path) -> io::Result<()> {
        let Transport { socks, socks_without_login, direct, ipv6_prefix, tor } =
            self.transport.clone();
        let file = File {
            format: FORMAT,
            server: self.server.to_string(),
            ledger: self.ledger.clone(),
            socks: socks.map(|proxy| proxy.to_string()),
            socks_without_login,
            direct,
            ipv6_prefix: ipv6_prefix.map(|prefix| prefix.to_string()),
            bridges: tor.bridges,
            tor_config: tor.config,
            tor_timeout: Some(humantime::format_duration(tor.timeout).to_string()),
            max_work_bits: Some(self.max_work_bits),
        };
        files::write(path, toml::to_string(&file).map_err(io::Error::other)?.as_bytes())
    }

    fn parse(text: &str) -> Result<Self, Box<dyn std::error::Error>> {
        // The version first, or a newer file would be blamed for its unknown keys.
        let format = text.parse::<toml::Table>()?.get("format").and_then(toml::Value::as_integer);
        if let Some(newer) = format.filter(|format| *format > FORMAT) {
            return Err(format!("this home has format version {newer}; upgrade Ghostor").into());
        }
        let file: File = toml::from_str(text)?;
        let timeout = file.tor_timeout.map(|text| humantime::parse_duration(text.trim()));
        let timeout = timeout.transpose().map_err(|error| format!("`tor_timeout`: {error}"))?;
        let transport = Transport {
            socks: file.socks.map(|proxy| proxy.parse()).transpose()?,
            socks_without_login: file.socks_without_login,
            direct: file.direct,
            ipv6_prefix: file.ipv6_prefix.map(|prefix| prefix.parse()).transpose()?,
            tor: TorSettings {
                bridges: file.bridges,
                config: file.tor_config,
                timeout: timeout.unwrap_or(TorSettings::default().timeout),
            },
        };
        transport.validate()?;
        Ok(Self {
            server: file.server.parse()?,
            ledger: file.ledger,
            transport,
            max_work_bits: file.max_work_bits.unwrap_or(DEFAULT_MAX_WORK_BITS),
        })
    }
}
