use std::io;
use std::path::PathBuf;

use ghostor_folders::FolderPath;
use ghostor_proto::text::Inert;

pub type Result<T, E = Error> = std::result::Result<T, E>;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Stopped(#[from] Stop),
    #[error(transparent)]
    Folder(ghostor_folders::Error),
    #[error(transparent)]
    Io(#[from] io::Error),
}

/// Why a sync will not go on until a person has looked at it.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Stop {
    /// The directory has been synced before, and its marker is not there.
    #[error(
        "{} has been synced before, and its marker `.ghostor` is missing. Is its disk mounted? \
         To begin again with a first sync, which deletes nothing, use --afresh",
        Inert(&.0.to_string_lossy())
    )]
    MarkerMissing(PathBuf),
    /// Most of the files have gone from the directory.
    #[error(
        "{gone} of {files} files have gone from the directory, so nothing was synced. To remove them \
         from the folder too, use --allow-mass-delete; to get them back, use --afresh"
    )]
    #[non_exhaustive]
    MassDelete {
        /// How many would be removed from the folder.
        gone: u64,
        /// How many there were.
        files: u64,
    },
    /// The folder has the name of the one that was synced, and another past.
    #[error(
        "the folder was deleted and made anew, perhaps with other members, so no file was changed. \
         To begin again with a first sync, which deletes nothing and uploads all, use --afresh"
    )]
    MadeAnew,
    /// A `.ghostorignore` cannot be used. Going on could upload what it is meant to keep back.
    #[error("`{path}` cannot be used: {}", Inert(.problem))]
    #[non_exhaustive]
    BadRules {
        /// The file.
        path: FolderPath,
        /// What is wrong with it.
        problem: String,
    },
    /// The directory cannot be synced, or what its marker holds cannot be used.
    #[error("{}", Inert(.0))]
    Unfit(String),
}

impl From<ghostor_folders::Error> for Error {
    fn from(error: ghostor_folders::Error) -> Self {
        match error {
            ghostor_folders::Error::Replaced => Stop::MadeAnew.into(),
            other => Self::Folder(other),
        }
    }
}
