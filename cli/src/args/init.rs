//! Making a home.

use std::ffi::OsString;
use std::path::PathBuf;
use std::time::Duration;

use clap::Args;
use ghostor_sdk::{Endpoint, Ipv6Prefix};
use humantime::parse_duration;

#[derive(Args)]
pub struct Init {
    /// The server's address: ghostor://HOST:PORT/SERVER-ID
    pub address: OsString,
    /// Restore the user whose recovery phrase is in FILE (`-` for standard input)
    #[arg(long, value_name = "FILE")]
    pub recover: Option<PathBuf>,
    #[command(flatten)]
    pub reach: Reach,
}

/// How a new home reaches its server and its ledger.
#[derive(Args)]
pub struct Reach {
    /// Read the ledger here, instead of where the server suggests; for a chain, several endpoints
    /// with commas between them must agree
    #[arg(long, value_name = "URL")]
    pub ledger: Option<String>,
    /// Send all of this home's traffic through a SOCKS5 proxy, instead of the built-in Tor
    #[arg(long, value_name = "HOST:PORT")]
    pub socks: Option<Endpoint>,
    /// Accept a proxy that takes no login, although calls then share circuits and can be linked
    #[arg(long, requires = "socks")]
    pub socks_without_login: bool,
    /// Connect to other machines without Tor, which shows them your IP address
    #[arg(long, conflicts_with = "socks")]
    pub direct: bool,
    /// With --direct, give each call or pseudonym its own source address in this prefix
    #[arg(long, value_name = "ADDRESS/LENGTH", requires = "direct")]
    pub ipv6_prefix: Option<Ipv6Prefix>,
    /// Enter Tor through this bridge, where Tor is blocked; may be repeated
    #[arg(long, value_name = "LINE", conflicts_with_all = ["socks", "direct"])]
    pub bridge: Vec<String>,
    /// Further settings for the built-in Tor, in Arti's format
    #[arg(long, value_name = "FILE", env = "GHOSTOR_TOR_CONFIG", hide_env_values = true)]
    pub tor_config: Option<PathBuf>,
    /// How long Tor may take over a connection, or make no progress in starting [default: 90s]
    #[arg(long, value_name = "TIME", value_parser = parse_duration)]
    pub tor_timeout: Option<Duration>,
}
