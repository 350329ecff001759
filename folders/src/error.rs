use std::io;
use std::path::{Path, PathBuf};

use ghostor_proto::segment::SegmentName;
use ghostor_proto::text::Inert;
use ghostor_proto::{DecodeError, ParseError};

use crate::path::FolderPath;
use crate::store::{Cause, StoreError};

pub type Result<T, E = Error> = std::result::Result<T, E>;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    InvalidPath(#[from] ParseError),
    /// The caller asked for what cannot be, or what is over a limit.
    #[error("{0}")]
    Invalid(String),
    #[error("there is no `{0}` in the folder")]
    NotFound(FolderPath),
    #[error("`{0}` exists already")]
    Exists(FolderPath),
    #[error("`{0}` is not a directory")]
    NotADirectory(FolderPath),
    #[error("`{0}` is a directory")]
    IsADirectory(FolderPath),
    #[error("`{0}` is a link, and has no content of its own")]
    IsALink(FolderPath),
    #[error("the directory `{0}` is not empty")]
    NotEmpty(FolderPath),
    #[error("`{0}` is not as the change expected, so nothing was changed")]
    ConditionFailed(FolderPath),
    #[error("the folder has no snapshot {0}; `ghostor folder log` lists those that are kept")]
    NoSnapshot(u64),
    #[error("the range starts past the end of the file, which has {size} bytes")]
    RangePastEnd { size: u64 },
    /// Without a path, it is the folder's root or its own records.
    #[error("{} cannot be read: {problem}", describe(.path))]
    Unreadable { path: Option<FolderPath>, problem: Problem },
    #[error("the folder kept changing, and this change was not made; try again")]
    Contended,
    #[error("the folder was deleted and made anew while this change was under way")]
    Replaced,
    #[error("the folder's root did not grow from the one that was last used")]
    Forked,
    #[error("the folder was pruned while `{0}` was uploaded; put it again")]
    PrunedMeanwhile(FolderPath),
    #[error("an earlier step of this change failed; begin a new one")]
    Broken,
    #[error("the folder is full: {0}")]
    Full(Cause),
    #[error(transparent)]
    Store(Cause),
    #[error("{}: {cause}", Inert(&.path.to_string_lossy()))]
    Local { path: PathBuf, cause: io::Error },
    /// The caller's own reader failed.
    #[error(transparent)]
    Input(io::Error),
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Problem {
    #[error("the server has lost or withholds segment {0}")]
    Withheld(SegmentName),
    #[error("segment {0} is spoiled")]
    Spoiled(SegmentName),
    /// A writer is at fault, and not the server.
    #[error("its writer broke a rule: {0}")]
    Malformed(&'static str),
    #[error(transparent)]
    Undecodable(#[from] DecodeError),
}

fn describe(path: &Option<FolderPath>) -> String {
    path.as_ref().map_or("the folder".into(), |path| format!("`{path}`"))
}

impl Error {
    /// Says what could not be read, unless that is known already.
    pub fn at(self, path: &FolderPath) -> Self {
        match self {
            Self::Unreadable { path: None, problem } => {
                Self::Unreadable { path: Some(path.clone()), problem }
            }
            other => other,
        }
    }

    pub(crate) fn local(path: &Path, cause: io::Error) -> Self {
        Self::Local { path: path.into(), cause }
    }

    pub(crate) fn is_unreadable(&self) -> bool {
        matches!(self, Self::Unreadable { .. })
    }
}

impl From<Problem> for Error {
    fn from(problem: Problem) -> Self {
        Self::Unreadable { path: None, problem }
    }
}

impl From<StoreError> for Error {
    fn from(error: StoreError) -> Self {
        match error {
            StoreError::Full(cause) => Self::Full(cause),
            StoreError::Failed(cause) => Self::Store(cause),
        }
    }
}
