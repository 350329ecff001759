//! What a round tells its caller.

use ghostor_folders::{FolderPath, SnapshotId};

/// What a round of a sync has done, or in a dry run would do.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
#[must_use]
pub struct Report {
    /// The folder's newest snapshot at the round's end.
    pub snapshot: SnapshotId,
    /// Each change to the directory or the folder.
    pub steps: Vec<Step>,
    /// Paths that both sides had changed. Both versions are kept.
    pub conflicts: Vec<Conflict>,
    /// What is not in step. The next round tries it again.
    pub left_out: Vec<LeftOut>,
}

/// One change that a sync makes.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Step {
    /// What is done.
    pub action: Action,
    /// From the top of the directory, and of the folder.
    pub path: FolderPath,
    /// Whether that is a directory.
    pub is_directory: bool,
    /// Of a file that is sent or received, whether or not its content had to travel.
    pub size: u64,
}

/// Which way a change goes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Action {
    /// Something new or changed goes to the folder.
    Send,
    /// Something new or changed comes to the directory.
    Receive,
    /// Something that has gone from the directory is removed from the folder.
    RemoveFromFolder,
    /// Something that has gone from the folder is removed from the directory.
    RemoveFromDirectory,
}

/// The folder's version has kept the name, and the directory's has got another.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Conflict {
    /// The name.
    pub path: FolderPath,
    /// Where the directory's version is now.
    pub copy: FolderPath,
}

/// Something that was left as it is, on both sides.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct LeftOut {
    /// A file, or a directory with all that is in it.
    pub path: FolderPath,
    /// Why.
    pub reason: String,
}
