//! The commands and their help.

mod agent;
mod folder;
mod init;
mod mount;
mod server;
mod sync;
mod tokens;

use std::ffi::OsString;
use std::num::NonZeroU16;
use std::ops::RangeInclusive;
use std::path::PathBuf;
use std::time::Duration;

use clap::{Args, Parser, Subcommand};
use ghostor_sdk::{Endpoint, Linkability};
use humantime::parse_duration;

pub use agent::AgentCommand;
pub use folder::{At, FolderCommand, Named, Place};
pub use init::{Init, Reach};
pub use mount::{Level, MountArgs};
pub use server::{Folder, LedgerCommand, MemberCommand, ServerCommand, ServerRun, Stores, Way};
pub use sync::{CatalogCommand, SyncArgs};
pub use tokens::TokensCommand;

const AFTER_HELP: &str = "\
An ADDRESS, ID, LINK or CODE may be given as @FILE, to read it from that file.

Exit codes:
  0  done; for `verify`, everything verified
  1  error
  2  wrong usage
  3  the server misbehaved, and there is a proof
  4  not verified: pending or unverifiable; for `folder check`, something is damaged
  5  a condition failed (--if-version, --if-absent)";

/// An object store that its users need not trust. Try `ghostor demo`.
#[derive(Parser)]
#[command(name = "ghostor", version, after_help = AFTER_HELP)]
pub struct Cli {
    #[command(subcommand)]
    pub command: Command,
    #[command(flatten)]
    pub global: Global,
}

#[derive(Args)]
#[command(next_help_heading = "Global options")]
pub struct Global {
    /// Print the result as JSON
    #[arg(long, global = true)]
    pub json: bool,
    /// The user's folder [default: `ghostor` in the platform's data directory]
    #[arg(long, global = true, env = "GHOSTOR_HOME", value_name = "DIR", hide_env_values = true)]
    pub home: Option<PathBuf>,
    /// Go on with a server that has been caught lying, to carry data away; with `server run`,
    /// serve reads only, even from an old copy
    #[arg(long, global = true)]
    pub salvage: bool,
    /// Which calls the server may see as one client's, for speed: per-call (none), per-object, or
    /// pseudonym:NAME
    #[arg(long, global = true, env = "GHOSTOR_LINKABILITY", hide_env_values = true)]
    #[arg(value_name = "WHICH", default_value = "per-call", value_parser = parse_linkability)]
    pub linkability: Linkability,
}

#[derive(Subcommand)]
pub enum Command {
    /// Show the whole job on loopback, in a temporary folder
    Demo {
        /// The record to store [default: a made-up one]
        file: Option<PathBuf>,
    },
    /// Make a user, or restore one, and pin the server
    Init(Init),
    /// Make a home from a backup and its user's phrase
    Restore {
        /// What `ghostor backup` wrote
        file: PathBuf,
        /// The file with the recovery phrase (`-` for standard input)
        #[arg(long, value_name = "FILE", alias = "phrase")]
        recover: PathBuf,
    },
    /// Copy your objects, folders and ACLs to another server, move this home there, and print the links
    Migrate {
        /// The new server's address: ghostor://HOST:PORT/SERVER-ID
        address: OsString,
        /// Read the new server's ledger here, instead of where it suggests
        #[arg(long, value_name = "URL")]
        ledger: Option<String>,
    },
    #[command(flatten)]
    User(UserCommand),
    /// Check that the server was honest about every object of this home
    Verify {
        /// First wait until all that this home has done is in a final epoch
        #[arg(long)]
        wait: bool,
        #[command(flatten)]
        limits: VerifyLimits,
    },
    /// Verify one object, and show when it was read, written and re-shared
    History {
        /// The object's name
        name: String,
        /// Show this many entries at most, the latest ones
        #[arg(long, value_name = "N", default_value_t = 1000)]
        last: usize,
    },
    /// Verify every night, and see and acknowledge what has been found
    #[command(subcommand)]
    Verifier(VerifierCommand),
    /// Keep Tor started and circuits ready, so that calls need not wait for them
    #[command(subcommand)]
    Agent(AgentCommand),
    /// Check a proof of misbehaviour
    #[command(subcommand)]
    Proof(ProofCommand),
    /// Host a server
    #[command(subcommand)]
    Server(ServerCommand),
    /// Put a server's ledger on an EVM chain, and see how it stands
    #[command(subcommand)]
    Ledger(LedgerCommand),
    /// Measure a running server, with a throwaway user whose objects are deleted afterwards
    Bench(Bench),
    /// Print a script that makes a shell complete these commands
    Completions {
        /// The shell
        shell: clap_complete::Shell,
    },
    /// Run a small stand-alone ledger, for development and tests
    LedgerMock {
        /// The ledger's folder; its URL is written to DIR/address once it is ready
        #[arg(long, value_name = "DIR")]
        data: PathBuf,
        /// Where to listen
        #[arg(long, value_name = "HOST:PORT")]
        listen: Endpoint,
    },
}

#[derive(Args)]
pub struct Bench {
    /// The server's address: ghostor://HOST:PORT/SERVER-ID
    pub address: OsString,
    /// The size of each object
    #[arg(long, value_name = "BYTES", default_value_t = 1024)]
    pub size: usize,
    /// How many objects to start with; each costs a token
    #[arg(long, value_name = "N", default_value = "64")]
    pub objects: NonZeroU16,
    /// How many calls are under way at once
    #[arg(long, value_name = "N", default_value = "8")]
    pub callers: NonZeroU16,
    /// How many calls a workload makes in each run
    #[arg(long, value_name = "N", default_value = "200")]
    pub operations: NonZeroU16,
    /// How often each workload is run
    #[arg(long, value_name = "N", default_value = "3")]
    pub runs: NonZeroU16,
    /// Wait for the epoch to end, so that the whole run is verified
    #[arg(long)]
    pub wait: bool,
    #[command(flatten)]
    pub reach: Reach,
}

#[derive(Subcommand)]
pub enum UserCommand {
    /// Print the id that others share to
    Id,
    /// Print the recovery phrase; whoever has it owns your objects
    Phrase,
    /// Create an object, or replace its content
    Put(Put),
    /// Read an object
    Get {
        /// The object's name
        name: String,
        /// Where to put it, whole or not at all [default: standard output]
        file: Option<PathBuf>,
        /// Read only these bytes, counted from 0, both ends included; `FIRST-` reads to the end
        #[arg(long, value_name = "FIRST-LAST", value_parser = parse_range)]
        range: Option<RangeInclusive<u64>>,
    },
    /// Show an object's version, size and metadata
    Stat {
        /// The object's name
        name: String,
    },
    /// List the names that this home knows
    Ls {
        /// Only those that start with this
        prefix: Option<String>,
    },
    /// Delete an object that you own
    Rm {
        /// The object's name
        name: String,
    },
    /// Let another user read an object, and print the link to give them
    Share {
        /// The object's name
        name: String,
        /// What `ghostor id` prints for them
        id: OsString,
        /// Let them write it too
        #[arg(long)]
        write: bool,
    },
    /// End another user's access to an object
    Revoke {
        /// The object's name
        name: String,
        /// Their id
        id: OsString,
    },
    /// Show who has access to an object that you own
    Acl {
        /// The object's name
        name: String,
    },
    /// Give an object that was shared with you a name in this home
    Add {
        /// The name to use for it
        name: String,
        /// What `ghostor share` printed for its owner
        link: OsString,
    },
    /// Drop the name of an object that was shared with you
    Forget {
        /// The name given with `add`
        name: String,
    },
    /// Keep whole trees of files, with snapshots
    #[command(subcommand)]
    Folder(FolderCommand),
    /// Keep a directory and a folder the same
    Sync(SyncArgs),
    /// Show a folder as a file system
    Mount(MountArgs),
    /// Keep your names on the server, so that every device and the phrase alone have them
    #[command(subcommand)]
    Catalog(CatalogCommand),
    /// Write every object and folder that this home lists as plain files
    Export {
        /// The folder, which is made if need be
        #[arg(value_name = "DIR")]
        folder: PathBuf,
    },
    /// Write the names, the wallet and the evidence to one file that only the phrase opens
    Backup {
        /// The file, which appears whole or not at all
        file: PathBuf,
    },
    /// Serve your objects or folders as S3, until SIGTERM or Ctrl-C
    #[command(
        after_help = "The credentials are $GHOSTOR_S3_ACCESS_KEY and $GHOSTOR_S3_SECRET_KEY, or are made up and shown."
    )]
    S3 {
        /// Where to listen
        #[arg(long, value_name = "HOST:PORT", default_value = "127.0.0.1:7402")]
        listen: Endpoint,
        /// Make each bucket the folder of that name, instead of a prefix of objects' names
        #[arg(long)]
        folders: bool,
    },
    /// Show how many tokens have been spent on an object, or spend more
    Credit {
        /// The object's name
        name: String,
        /// Spend this many tokens on it
        #[arg(long, value_name = "N")]
        add: Option<u64>,
    },
    /// Get, count and move the tokens that pay for storage
    #[command(subcommand)]
    Tokens(TokensCommand),
}

#[derive(Args)]
pub struct Put {
    /// The object's name: up to 1,024 bytes of any text
    pub name: String,
    /// The content (`-` for standard input)
    pub file: PathBuf,
    /// Write only if the object is at this version, as `stat` shows it
    #[arg(long, value_name = "V")]
    pub if_version: Option<u64>,
    /// Write only if the object does not exist
    #[arg(long, conflicts_with = "if_version")]
    pub if_absent: bool,
    /// Store a pair of metadata, encrypted with the content; may be repeated
    #[arg(long, value_name = "KEY=VALUE", value_parser = parse_pair)]
    pub meta: Vec<(String, String)>,
}

#[derive(Args)]
pub struct VerifyLimits {
    /// Raise an alarm when an epoch is not final, or the server is away, for this long
    #[arg(long, value_name = "TIME", default_value = "24h", value_parser = parse_duration)]
    pub deadline: Duration,
    /// Give up on one object's history, until the next pass, after this long
    #[arg(long, value_name = "TIME", default_value = "10m", value_parser = parse_duration)]
    pub time_per_object: Duration,
    /// Check every object in every epoch, and not only where the server lists a change
    #[arg(long)]
    pub full: bool,
}

#[derive(Subcommand)]
pub enum VerifierCommand {
    /// Verify again and again until SIGTERM or Ctrl-C; never loads a secret key
    Run(VerifierRun),
    /// Show each object's last verified epoch, what is pending, and the alarms
    Status,
    /// Say that you have seen an alarm
    Ack {
        /// The alarm's number, as `verifier status` shows it
        #[arg(required_unless_present = "all")]
        alarm: Option<u64>,
        /// Acknowledge every alarm
        #[arg(long, conflicts_with = "alarm")]
        all: bool,
    },
}

#[derive(Args)]
pub struct VerifierRun {
    /// The time between passes, give or take a tenth
    #[arg(long, value_name = "TIME", default_value = "24h", value_parser = parse_duration)]
    pub every: Duration,
    /// Have the shell run this for each alarm, with the alarm as JSON on standard input
    #[arg(long, value_name = "COMMAND", env = "GHOSTOR_ON_ALARM", hide_env_values = true)]
    pub on_alarm: Option<String>,
    /// Serve Prometheus metrics at http://HOST:PORT/metrics
    #[arg(long, value_name = "HOST:PORT")]
    pub metrics: Option<Endpoint>,
    /// Ask about each object at its own random time within this long [default: a quarter of
    /// --every, and 1h at most]
    #[arg(long, value_name = "TIME", value_parser = parse_duration)]
    pub spread: Option<Duration>,
    /// Make one pass and end, for a timer; exits 3 or 4 only if an alarm is open
    #[arg(long, conflicts_with = "metrics")]
    pub once: bool,
    #[command(flatten)]
    pub limits: VerifyLimits,
}

#[derive(Subcommand)]
pub enum ProofCommand {
    /// Tell what a proof shows (exit 3), or why it shows nothing (exit 1); needs no home or network
    Check {
        /// The proof file
        file: PathBuf,
    },
}

fn parse_range(text: &str) -> Result<RangeInclusive<u64>, &'static str> {
    let ends = text.split_once('-').and_then(|(first, last)| {
        let last = if last.trim().is_empty() { u64::MAX } else { last.trim().parse().ok()? };
        Some(first.trim().parse().ok()?..=last)
    });
    ends.filter(|range| !range.is_empty())
        .ok_or("expected two byte positions in order, such as 0-99")
}

fn parse_linkability(text: &str) -> Result<Linkability, &'static str> {
    match (text, text.strip_prefix("pseudonym:")) {
        ("per-call" | "", _) => Ok(Linkability::PerCall),
        ("per-object", _) => Ok(Linkability::PerObject),
        (_, Some(name)) if !name.is_empty() => Ok(Linkability::Pseudonym(name.into())),
        _ => Err("expected per-call, per-object or pseudonym:NAME"),
    }
}

fn parse_pair(text: &str) -> Result<(String, String), &'static str> {
    text.split_once('=').map(|(key, value)| (key.into(), value.into())).ok_or("expected KEY=VALUE")
}
