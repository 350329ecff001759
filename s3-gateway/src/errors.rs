//! The SDK's errors in S3's words.

use std::io;

use ghostor_sdk::{Error, Rejection};
use s3s::{S3Error, S3ErrorCode};

pub fn from_sdk(error: Error) -> S3Error {
    let code = match error {
        Error::Io(io) => return from_io(io),
        Error::NotFound(_) => S3ErrorCode::NoSuchKey,
        Error::ConditionFailed { .. } => S3ErrorCode::PreconditionFailed,
        Error::RangePastEnd { .. } => S3ErrorCode::InvalidRange,
        Error::InvalidInput(_) => S3ErrorCode::InvalidArgument,
        Error::Rejected(Rejection::TooLarge { .. }) => S3ErrorCode::EntityTooLarge,
        // Clients do not retry this, and nothing here would pass with a retry.
        Error::NoAccess(_)
        | Error::ReadOnly(_)
        | Error::NotOwner(_)
        | Error::NoTokens
        | Error::FolderFull
        | Error::NoFolders
        | Error::Contradiction(_)
        | Error::ServerMisbehaved { .. } => S3ErrorCode::AccessDenied,
        Error::Contended | Error::Rejected(Rejection::Busy) | Error::Payment(_) => {
            S3ErrorCode::SlowDown
        }
        Error::Unreachable { .. } | Error::Proxy { .. } | Error::Tor(_) | Error::Ledger(_) => {
            S3ErrorCode::ServiceUnavailable
        }
        _ => S3ErrorCode::InternalError,
    };
    S3Error::with_message(code, error.to_string())
}

/// A body that fails its checks does so as a reader, with the S3 error inside.
pub fn from_io(error: io::Error) -> S3Error {
    let internal =
        |error: io::Error| S3Error::with_message(S3ErrorCode::InternalError, error.to_string());
    error.downcast().unwrap_or_else(internal)
}
