//! The operator's commands and their help.

use std::path::PathBuf;
use std::time::Duration;

use clap::{ArgGroup, Args, Subcommand};
use ghostor_sdk::Endpoint;
use ghostor_server::{LogFormat, Retention};
use humantime::parse_duration;

#[derive(Subcommand)]
pub enum ServerCommand {
    /// Serve until SIGTERM or Ctrl-C; the first start sets DIR up, and DIR/address says where
    Run(ServerRun),
    /// Check the settings and the folder as `run` would, without starting anything
    Check(ServerRun),
    /// Show how the running server is doing; exits 1 if it is not ready
    Status(Folder),
    /// Wait until a server that is starting is ready, and print its address
    Wait {
        #[command(flatten)]
        folder: Folder,
        /// When to give up
        #[arg(long, value_name = "TIME", default_value = "5m", value_parser = parse_duration)]
        timeout: Duration,
    },
    /// Make the running server checkpoint now, and wait until the ledger has it
    CloseEpoch(Folder),
    /// Check chains, map and content, running or not, and name what is damaged
    Scrub(Folder),
    /// Write the whole server, running or not, to one file; it holds the secret keys
    Backup {
        #[command(flatten)]
        folder: Folder,
        /// The file, which appears whole or not at all (`-` for standard output)
        file: PathBuf,
    },
    /// Fill a new folder from a backup; users can prove the loss of whatever came after it
    Restore {
        #[command(flatten)]
        folder: Folder,
        /// The backup (`-` for standard input)
        file: PathBuf,
    },
    /// Move the stopped server to other stores, which must be empty; nobody is alarmed
    #[command(group(ArgGroup::new("to").required(true).multiple(true).args(["records", "blobs"])))]
    Copy {
        #[command(flatten)]
        folder: Folder,
        #[command(flatten)]
        to: Stores,
    },
    /// Have the running server mint a voucher, and print its code
    Voucher {
        #[command(flatten)]
        folder: Folder,
        /// What it is worth
        #[arg(long, value_name = "N")]
        tokens: u32,
    },
    /// Give members an allowance of tokens, on the running server
    #[command(subcommand)]
    Member(MemberCommand),
}

#[derive(Subcommand)]
pub enum MemberCommand {
    /// Enrol a member, and print the code to give them
    Add {
        #[command(flatten)]
        folder: Folder,
        /// Your name for them
        name: String,
        /// What they may draw in each period
        #[arg(long, value_name = "N")]
        tokens: u64,
        /// The period, which starts now
        #[arg(long, value_name = "TIME", default_value = "30d", value_parser = parse_duration)]
        every: Duration,
    },
    /// End a membership; the tokens that were drawn stay good
    End {
        #[command(flatten)]
        folder: Folder,
        /// Your name for them
        name: String,
    },
    /// List the members, and what each has left
    List(Folder),
}

#[derive(Subcommand)]
pub enum LedgerCommand {
    /// Before a server's first start: deploy its contract, and print the URL for --ledger
    Deploy {
        #[command(flatten)]
        folder: Folder,
        /// The chain's JSON-RPC endpoint
        #[arg(long, value_name = "URL")]
        rpc: String,
        /// A file with the hex key of an account that has funds, and that nothing else uses
        #[arg(long, value_name = "FILE")]
        key: PathBuf,
        /// The server's settings, for `max_fee_gwei` and Tor
        #[arg(long, value_name = "FILE", env = "GHOSTOR_SERVER_CONFIG", hide_env_values = true)]
        config: Option<PathBuf>,
        #[command(flatten)]
        way: Way,
    },
    /// Show the chain, the account and the last epochs of a server's ledger, or without --data a home's
    Status {
        /// The server's folder
        #[arg(long, value_name = "DIR", env = "GHOSTOR_SERVER_DATA", hide_env_values = true)]
        data: Option<PathBuf>,
        /// The server's settings, for Tor
        #[arg(long, value_name = "FILE", env = "GHOSTOR_SERVER_CONFIG", hide_env_values = true)]
        config: Option<PathBuf>,
        #[command(flatten)]
        way: Way,
    },
    /// Have the running server move the payments for tokens to its account
    Collect(Folder),
}

/// How a server's ledger is reached, if not as its settings and its folder say.
#[derive(Args)]
pub struct Way {
    /// Go through Tor, as the ledger of an onion server must; after `deploy`, the folder remembers it
    #[arg(long, alias = "onion", requires = "data")]
    pub tor: bool,
    /// Go without Tor even for an onion server, which shows the endpoint this machine's IP address
    #[arg(long, conflicts_with = "tor", requires = "data")]
    pub direct: bool,
}

#[derive(Args)]
pub struct Folder {
    /// The server's folder
    #[arg(long, value_name = "DIR", env = "GHOSTOR_SERVER_DATA", hide_env_values = true)]
    pub data: PathBuf,
}

// Plain text, since an error in parsing would quote the password.
#[derive(Args)]
pub struct Stores {
    /// The record store: fjall, sled or postgres://… [default: as before, at first fjall]
    #[arg(long, value_name = "URL")]
    pub records: Option<String>,
    /// The store for large content: s3://… or file://… [default: as before, at first in DIR]
    #[arg(long, value_name = "URL")]
    pub blobs: Option<String>,
}

#[derive(Args)]
#[command(
    after_help = "Flags win over GHOSTOR_SERVER_KEY variables, and those over the file's keys."
)]
pub struct ServerRun {
    #[command(flatten)]
    pub folder: Folder,
    /// A TOML file of settings
    #[arg(long, value_name = "FILE", env = "GHOSTOR_SERVER_CONFIG", hide_env_values = true)]
    pub config: Option<PathBuf>,
    /// Where to listen [default: 127.0.0.1:7400]
    #[arg(long, value_name = "HOST:PORT")]
    pub listen: Option<Endpoint>,
    /// Where users reach the server, if not there
    #[arg(long, value_name = "HOST:PORT", conflicts_with = "onion")]
    pub advertise: Option<Endpoint>,
    /// Publish an onion service too, and make that the server's address
    #[arg(long)]
    pub onion: bool,
    /// The time between checkpoints [default: 15m]
    #[arg(long, value_name = "TIME", value_parser = parse_duration)]
    pub epoch: Option<Duration>,
    /// How long history is kept: a time, `N epochs` or `forever` [default: 90d]
    #[arg(long, value_name = "TIME")]
    pub retention: Option<Retention>,
    /// The ledger to publish to [default: a mock inside the server, which is no independent check]
    #[arg(long, value_name = "URL")]
    pub ledger: Option<String>,
    #[command(flatten)]
    pub stores: Stores,
    /// Serve Prometheus metrics at http://HOST:PORT/metrics
    #[arg(long, value_name = "HOST:PORT")]
    pub metrics: Option<Endpoint>,
    /// text or json [default: text]
    #[arg(long, value_name = "FORMAT")]
    pub log_format: Option<LogFormat>,
}
