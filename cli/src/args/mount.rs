//! Mounting a folder.

use std::path::PathBuf;
use std::time::Duration;

use clap::{Args, ValueEnum};
use ghostor_sdk::folder::SnapshotId;
use humantime::parse_duration;

#[derive(Args)]
#[command(after_help = "\
Stays in the foreground, and unmounts on SIGTERM or Ctrl-C. It exits 1 if changes then wait in the home.
The next mount sends them.")]
pub struct MountArgs {
    /// The folder's name
    pub folder: String,
    /// Where to show it, which is made if need be
    #[arg(value_name = "DIR", required_unless_present = "status")]
    pub directory: Option<PathBuf>,
    /// What to promise of other devices' changes, and of this one's
    #[arg(long, value_name = "LEVEL", default_value = "eventual")]
    pub consistency: Level,
    /// Have each read and write follow the level, and not only each open and close
    #[arg(long)]
    pub no_close_to_open: bool,
    /// How old a look-up's answer may be, unless the level is linearizable
    #[arg(long, value_name = "TIME", default_value = "5s", value_parser = parse_duration)]
    pub refresh: Duration,
    /// Refuse every change
    #[arg(long)]
    pub read_only: bool,
    /// Show this snapshot, which `folder log` lists, for reading only
    #[arg(long, value_name = "SNAPSHOT")]
    pub at: Option<SnapshotId>,
    /// The most ciphertext to keep in the home, in MiB
    #[arg(long, value_name = "N", default_value_t = 1024)]
    pub cache_mib: u32,
    /// Take the folder even if it did not grow from the one that was last mounted
    #[arg(long)]
    pub afresh: bool,
    /// Only list the changes that are not sent yet
    #[arg(long, conflicts_with = "directory")]
    pub status: bool,
}

#[derive(Clone, Copy, ValueEnum)]
pub enum Level {
    /// Each look-up asks the server, and each change is committed at once
    Linearizable,
    /// Look-ups may lag, and each change is committed at once
    Sequential,
    /// Changes are durable in the home and merged later, so work goes on without the server
    Eventual,
}
