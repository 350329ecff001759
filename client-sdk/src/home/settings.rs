//! `settings.toml`: the part of a home that a user may edit, say when the server moves.

use std::io;
use std::path::Path;

use ghostor_io::{Route, files};
use ghostor_proto::Address;
use serde::{Deserialize, Serialize};

const FORMAT: i64 = 1;
/// About half a minute of one core.
pub const DEFAULT_MAX_WORK_BITS: u8 = 28;

pub struct Settings {
    pub server: Address,
    /// `None` if the server hosts the ledger.
    pub ledger: Option<String>,
    pub route: Route,
    pub max_work_bits: u8,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct File {
    format: i64,
    server: String,
    ledger: Option<String>,
    socks: Option<String>,
    #[serde(default)]
    direct: bool,
    max_work_bits: Option<u8>,
}

impl Settings {
    pub fn load(path: &Path) -> io::Result<Self> {
        Self::parse(&files::read_text(path)?).map_err(|problem| files::invalid(path, problem))
    }

    pub fn save(&self, path: &Path) -> io::Result<()> {
        let file = File {
            format: FORMAT,
            server: self.server.to_string(),
            ledger: self.ledger.clone(),
            socks: match &self.route {
                Route::Socks(proxy) => Some(proxy.to_string()),
                _ => None,
            },
            direct: self.route == Route::Direct,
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
        Ok(Self {
            server: file.server.parse()?,
            ledger: file.ledger,
            route: route(file.socks.map(|proxy| proxy.parse()).transpose()?, file.direct),
            max_work_bits: file.max_work_bits.unwrap_or(DEFAULT_MAX_WORK_BITS),
        })
    }
}

/// A proxy wins: given both, the safe choice is the one to make.
pub fn route(socks: Option<ghostor_proto::Endpoint>, direct: bool) -> Route {
    socks.map_or(if direct { Route::Direct } else { Route::LoopbackOnly }, Route::Socks)
}
