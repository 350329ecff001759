//! The commands on folders.

use std::ffi::OsString;
use std::num::NonZeroU64;
use std::ops::RangeInclusive;
use std::path::PathBuf;
use std::time::Duration;

use clap::{Args, Subcommand};
use ghostor_sdk::folder::SnapshotId;
use humantime::parse_duration;

use super::parse_range;

#[derive(Subcommand)]
#[command(
    after_help = "A PATH is relative to the folder's top, which is `.`, with `/` between its steps."
)]
pub enum FolderCommand {
    /// Make an empty folder
    Create(Named),
    /// Delete a folder that you own, with all its files and snapshots
    Delete(Named),
    /// List the folders that this home knows
    List,
    /// List a directory
    Ls {
        #[command(flatten)]
        of: Named,
        /// The directory [default: the top]
        path: Option<PathBuf>,
        /// List all that lies under it
        #[arg(long, short)]
        recursive: bool,
        #[command(flatten)]
        at: At,
    },
    /// Read a file, or a directory with all that is in it
    Get {
        #[command(flatten)]
        place: Place,
        /// Where to put it [default: standard output]
        file: Option<PathBuf>,
        #[command(flatten)]
        at: At,
        /// Read only these bytes, counted from 0, both ends included; `FIRST-` reads to the end
        #[arg(long, value_name = "FIRST-LAST", value_parser = parse_range)]
        range: Option<RangeInclusive<u64>>,
    },
    /// Store a file or a directory, and make its parents
    Put {
        #[command(flatten)]
        place: Place,
        /// The file or directory (`-` for standard input)
        file: PathBuf,
        /// Upload even what the folder seems to have, to mend files that are damaged
        #[arg(long)]
        afresh: bool,
    },
    /// Make a directory, and its parents
    Mkdir(Place),
    /// Remove a file or a directory; snapshots keep it until they are pruned
    Rm {
        #[command(flatten)]
        place: Place,
        /// Remove a directory with all that is in it
        #[arg(long, short)]
        recursive: bool,
    },
    /// Rename or move a file or a directory
    Mv {
        #[command(flatten)]
        of: Named,
        /// Its path
        from: PathBuf,
        /// Its new path
        to: PathBuf,
    },
    /// Put a link to another folder or object into the tree
    Link {
        #[command(flatten)]
        place: Place,
        /// What `share` printed for it
        link: OsString,
    },
    /// List the snapshots, newest first
    Log {
        #[command(flatten)]
        of: Named,
        /// Only those in which this changed
        path: Option<PathBuf>,
    },
    /// Bring a file or a directory back, as a new change
    Restore {
        #[command(flatten)]
        place: Place,
        /// The snapshot that has it, as `log` shows it
        #[arg(long, value_name = "SNAPSHOT")]
        at: SnapshotId,
    },
    /// Thin the snapshots, and free their room
    Prune {
        #[command(flatten)]
        of: Named,
        /// Keep only the newest N, whatever the folder's rule says
        #[arg(long, value_name = "N")]
        keep_last: Option<NonZeroU64>,
        /// Also free what uploads that broke off have left; one that is still running fails
        #[arg(long)]
        unfinished: bool,
    },
    /// Show which snapshots `prune` keeps, or change that
    Retention {
        #[command(flatten)]
        of: Named,
        /// Keep every snapshot for this long
        #[arg(long, value_name = "TIME", value_parser = parse_duration)]
        all: Option<Duration>,
        /// Keep one snapshot a day for this many days
        #[arg(long, value_name = "DAYS")]
        daily: Option<u32>,
    },
    /// Show how much a folder holds
    Stat(Named),
    /// Read everything, and name the files that are damaged (exit 4)
    Check(Named),
    /// Show how many tokens have been spent on a folder, or spend more
    Credit {
        #[command(flatten)]
        of: Named,
        /// Spend this many tokens on it
        #[arg(long, value_name = "N")]
        add: Option<u64>,
    },
    /// Let another user read a folder, and print the link to give them
    Share {
        #[command(flatten)]
        of: Named,
        /// What `ghostor id` prints for them
        id: OsString,
        /// Let them write it too
        #[arg(long)]
        write: bool,
    },
    /// End another user's access to a folder
    Revoke {
        #[command(flatten)]
        of: Named,
        /// Their id
        id: OsString,
    },
    /// Show who has access to a folder that you own
    Acl(Named),
    /// Give a folder that was shared with you a name in this home
    Add {
        #[command(flatten)]
        of: Named,
        /// What `ghostor folder share` printed for its owner
        link: OsString,
    },
    /// Drop the name of a folder that was shared with you
    Forget(Named),
}

#[derive(Args)]
pub struct Named {
    /// The folder's name
    pub folder: String,
}

#[derive(Args)]
pub struct Place {
    /// The folder's name
    pub folder: String,
    /// The path in the folder
    pub path: PathBuf,
}

#[derive(Args)]
pub struct At {
    /// As it was in this snapshot, which `log` shows
    #[arg(long = "at", value_name = "SNAPSHOT")]
    pub snapshot: Option<SnapshotId>,
}
