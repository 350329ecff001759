//! How storage fails, and what a client is told of it.

use std::fmt::Display;
use std::io;

use ghostor_proto::Rejection;

use super::log_seldom;

#[derive(Clone, Debug, thiserror::Error)]
pub struct StoreError {
    cause: String,
    kind: Kind,
}

#[derive(Clone, Copy, Debug)]
enum Kind {
    Failed,
    Away,
    Unconfirmed,
    Damaged,
    Undecodable,
}

impl Display for StoreError {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self.kind {
            Kind::Damaged => write!(
                f,
                "the records are damaged: {}. See \"Damaged records\" in docs/operating.md",
                self.cause
            ),
            _ => write!(f, "storage failed: {}", self.cause),
        }
    }
}

impl From<io::Error> for StoreError {
    fn from(error: io::Error) -> Self {
        Self::new(error)
    }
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
    pub(crate) fn unconfirmed(cause: impl Display) -> Self {
        Self { cause: cause.to_string(), kind: Kind::Unconfirmed }
    }

    /// The store does not hold what was written to it.
    pub(crate) fn damaged(cause: impl Display) -> Self {
        Self { cause: cause.to_string(), kind: Kind::Damaged }
    }

    /// One row is not what its key implies, or is of a newer release.
    pub(crate) fn undecodable(cause: impl Display) -> Self {
        Self { cause: cause.to_string(), kind: Kind::Undecodable }
    }

    pub(crate) fn is_undecodable(&self) -> bool {
        matches!(self.kind, Kind::Undecodable)
    }

    /// What is damaged, if that is the trouble.
    pub fn damage(&self) -> Option<&str> {
        matches!(self.kind, Kind::Damaged).then_some(&self.cause)
    }

    pub fn is_away(&self) -> bool {
        matches!(self.kind, Kind::Away)
    }

    /// For the errors of a content store.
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
            Kind::Failed | Kind::Damaged | Kind::Undecodable => log_seldom(&error),
            Kind::Unconfirmed => {}
        }
        Self::Unavailable("its storage failed".into())
    }
}
