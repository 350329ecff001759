//! How storage fails, and what a client is told of it.

use std::fmt::Display;
use std::io;

use ghostor_proto::Rejection;

use crate::problems::log_seldom;

#[derive(Clone, Debug, thiserror::Error)]
#[error("storage failed: {cause}")]
pub struct StoreError {
    cause: String,
    kind: Kind,
}

#[derive(Clone, Copy, Debug)]
enum Kind {
    Failed,
    Away,
    Unconfirmed,
}

impl StoreError {
    pub fn new(cause: impl Display) -> Self {
        Self { cause: cause.to_string(), kind: Kind::Failed }
    }

    /// A service does not answer as it should, which may pass by itself.
    pub fn away(cause: impl Display) -> Self {
        Self { cause: cause.to_string(), kind: Kind::Away }
    }

    /// It may be the cache's doing and not the store's, so it is not logged.
    pub(super) fn unconfirmed(cause: impl Display) -> Self {
        Self { cause: cause.to_string(), kind: Kind::Unconfirmed }
    }

    pub fn is_away(&self) -> bool {
        matches!(self.kind, Kind::Away)
    }

    /// For the errors of [`crate::blobs::Blobs`].
    pub fn of_content(error: io::Error) -> Self {
        if error.kind() == io::ErrorKind::NotConnected {
            Self::away(error)
        } else {
            Self::new(error)
        }
    }
}

impl From<StoreError> for Rejection {
    /// The cause goes to the operator's log. A client has no use for the server's paths.
    fn from(error: StoreError) -> Self {
        match error.kind {
            Kind::Away => {
                log_seldom(&error);
                return Self::StorageAway;
            }
            Kind::Failed => log_seldom(&error),
            Kind::Unconfirmed => {}
        }
        Self::Unavailable("its storage failed".into())
    }
}
