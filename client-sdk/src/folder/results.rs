//! What the calls on a folder take and return.

use std::num::NonZeroU64;
use std::time::{Duration, SystemTime};

use ghostor_folders::{self as tree, FolderPath, SnapshotId};
use ghostor_proto::{Access, Hash};

use crate::error::{Error, Result};

/// One thing in a folder.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Entry {
    /// From the folder's top.
    pub path: FolderPath,
    /// What it is.
    pub kind: Kind,
    /// Of a file, or of all the files under a directory.
    pub size: u64,
    /// As its writer gave it. `None` if this system has no such time.
    pub modified: Option<SystemTime>,
    pub(super) id: Hash,
}

/// What an entry is.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Kind {
    /// A file.
    File {
        /// Its owner's execute bit.
        is_executable: bool,
    },
    /// A directory.
    Directory,
    /// A symbolic link, with its target. It is never followed.
    Symlink(Vec<u8>),
    /// Stands for another folder or object, which has an ACL of its own. To follow it, parse this as
    /// a [`Link`](crate::Link) and add that.
    Link(String),
}

/// The folder as one change left it.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Snapshot {
    /// Its number.
    pub id: SnapshotId,
    /// When it was made, by its writer's clock.
    pub time: Option<SystemTime>,
    /// How many files it has under the path that was asked about.
    pub files: u64,
    /// Their size.
    pub size: u64,
}

/// How much a folder holds.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Stat {
    /// The newest snapshot.
    pub snapshot: SnapshotId,
    /// How many files that has.
    pub files: u64,
    /// Their size.
    pub size: u64,
    /// How many snapshots are kept, with the newest.
    pub snapshots: u64,
    /// The room that all of them take on the server, which is what the credit has to cover.
    pub stored_bytes: u64,
    /// The folder's rule for pruning.
    pub retention: Retention,
    /// What this user may do.
    pub access: Access,
}

/// Which snapshots pruning keeps, besides the newest.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Retention {
    /// Every one that was the newest within this time. A day by default.
    pub all: Duration,
    /// The last of each day by UTC, for this many days. 30 by default.
    pub daily: u32,
}

/// What to prune beyond the folder's rule.
#[derive(Clone, Copy, Debug, Default)]
pub struct PruneOptions {
    pub(super) keep_last: Option<NonZeroU64>,
    pub(super) unfinished: bool,
}

/// What pruning did.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Pruned {
    /// How many snapshots it removed.
    pub snapshots: u64,
    /// How much room it freed.
    pub freed_bytes: u64,
}

/// How work on many files went. One that fails does not stop the others, so look at `failed`.
#[derive(Debug)]
#[non_exhaustive]
#[must_use]
pub struct Transferred {
    /// The snapshot that was read or made.
    pub snapshot: SnapshotId,
    /// How many files went through.
    pub files: u64,
    /// Their size.
    pub bytes: u64,
    /// How many entries have no like on the other side: devices, pipes and sockets, or links to
    /// other folders and objects.
    pub passed_over: u64,
    /// How many files or directories failed.
    pub failed: u64,
    /// Why, each with its path. After very many, only `failed` goes on counting.
    pub failures: Vec<Error>,
}

/// How far a transfer has come.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Progress {
    /// The files that are done.
    pub files: u64,
    /// The bytes that are done.
    pub bytes: u64,
    /// Of how many, if that is known.
    pub total_bytes: Option<u64>,
}

impl Retention {
    /// A rule from its two parts.
    pub fn new(all: Duration, daily: u32) -> Self {
        Self { all, daily }
    }

    pub(super) fn to_stored(self) -> Result<tree::Retention> {
        let too_long =
            |_| Error::InvalidInput("snapshots can be kept for 136 years at most".into());
        let all_for_seconds = self.all.as_secs().try_into().map_err(too_long)?;
        Ok(tree::Retention { all_for_seconds, daily_for_days: self.daily })
    }
}

impl PruneOptions {
    /// Keeps only the newest `count` snapshots, whatever the rule says.
    pub fn keep_last(self, count: NonZeroU64) -> Self {
        Self { keep_last: Some(count), ..self }
    }

    /// Also frees what long uploads have stored in the last hour and not finished. One that is still
    /// running then fails.
    pub fn unfinished(self, unfinished: bool) -> Self {
        Self { unfinished, ..self }
    }
}

impl Entry {
    pub(super) fn of(tree::Entry { path, kind, size, modified, id }: tree::Entry) -> Self {
        let kind = match kind {
            tree::Kind::File { is_executable } => Kind::File { is_executable },
            tree::Kind::Directory => Kind::Directory,
            tree::Kind::Symlink(target) => Kind::Symlink(target),
            tree::Kind::Link(link) => Kind::Link(link),
        };
        Self { path, kind, size, modified: modified.time(), id }
    }
}

impl Snapshot {
    pub(super) fn of(tree::SnapshotInfo { id, time, files, size }: tree::SnapshotInfo) -> Self {
        Self { id, time: time.time(), files, size }
    }
}

impl Stat {
    pub(super) fn of(stat: tree::Stat, access: Access) -> Self {
        let tree::Stat { current, snapshots, stored_bytes, retention, .. } = stat;
        let all = Duration::from_secs(retention.all_for_seconds.into());
        let retention = Retention { all, daily: retention.daily_for_days };
        let tree::SnapshotInfo { id: snapshot, files, size, .. } = current;
        Self { snapshot, files, size, snapshots, stored_bytes, retention, access }
    }
}

impl Transferred {
    pub(super) fn of(snapshot: SnapshotId, outcome: tree::Outcome) -> Self {
        let tree::Outcome { files, bytes, passed_over, failed, failures, .. } = outcome;
        let failures = failures.into_iter().map(Error::from).collect();
        Self { snapshot, files, bytes, passed_over, failed, failures }
    }

    pub(super) fn one_file(snapshot: SnapshotId, bytes: u64) -> Self {
        Self { snapshot, files: 1, bytes, passed_over: 0, failed: 0, failures: Vec::new() }
    }

    /// Fails with the first failure, if there was any.
    pub fn require_all(mut self) -> Result<Self> {
        if self.failures.is_empty() { Ok(self) } else { Err(self.failures.swap_remove(0)) }
    }
}
