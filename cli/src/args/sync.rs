//! Syncing a directory, and the catalog.

use std::path::PathBuf;

use clap::{Args, Subcommand};

#[derive(Args)]
#[command(after_help = "\
Exits 0 if all is in step, conflicts included, and 1 if anything was left out.
What a `.ghostorignore` matches is neither sent, received nor removed. It has git's syntax.")]
pub struct SyncArgs {
    /// The folder's name
    pub folder: String,
    /// The directory, which is made if it has never been synced
    #[arg(value_name = "DIR")]
    pub directory: PathBuf,
    /// Keep syncing, until SIGTERM or Ctrl-C
    #[arg(long)]
    pub watch: bool,
    /// Only show what would be done
    #[arg(long, conflicts_with = "watch")]
    pub dry_run: bool,
    /// Go on even if more than half of the files have gone from DIR
    #[arg(long)]
    pub allow_mass_delete: bool,
    /// Begin again with a first sync, which makes the union of both sides and deletes nothing
    #[arg(long)]
    pub afresh: bool,
}

#[derive(Subcommand)]
pub enum CatalogCommand {
    /// Merge this home's names, folders and added links with those of your other devices
    Sync,
}
