use std::io;

use rustix::io::Errno;

pub type Result<T, E = Error> = std::result::Result<T, E>;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// What any file system would answer. It needs no word in the log.
    #[error(transparent)]
    Refused(#[from] Errno),
    #[error(transparent)]
    Folder(#[from] ghostor_folders::Error),
    /// Of the home's disk, or of mounting.
    #[error(transparent)]
    Local(#[from] io::Error),
}

impl From<ghostor_proto::ParseError> for Error {
    /// The kernel passes on no other fault of a name.
    fn from(_: ghostor_proto::ParseError) -> Self {
        Errno::NAMETOOLONG.into()
    }
}
