//! What can go wrong, and how the operator and a client are told.

mod report;
mod store;

use std::io;

use ghostor_ledger::LedgerError;
use ghostor_proto::Epoch;

pub use report::log_seldom;
#[cfg(any(feature = "postgres", feature = "s3"))]
pub use report::root_cause;
pub use store::StoreError;

/// Why the server could not start, or do what its operator asked.
#[derive(Debug, thiserror::Error)]
#[error(transparent)]
pub struct Error(Problem);

#[derive(Debug, thiserror::Error)]
pub enum Problem {
    #[error(transparent)]
    Io(#[from] io::Error),
    #[error(transparent)]
    Store(#[from] StoreError),
    #[error(transparent)]
    Ledger(#[from] LedgerError),
    #[error(
        "the ledger holds a checkpoint for epoch {0} that this data folder did not make. The \
         folder is an old copy, or a copy of it is running too. Serving from it would be a \
         provable rollback or fork; \
         put the newest folder back, or let users carry their data away with --salvage and start a \
         new server"
    )]
    BehindLedger(Epoch),
    #[error("{0}")]
    Setup(String),
}

impl<T: Into<Problem>> From<T> for Error {
    fn from(problem: T) -> Self {
        Self(problem.into())
    }
}

impl Error {
    pub(crate) fn setup(message: impl Into<String>) -> Self {
        Self(Problem::Setup(message.into()))
    }

    /// Whether the ledger has a trouble that is no reason not to serve.
    pub(crate) fn is_ledger_unreachable(&self) -> bool {
        matches!(self.0, Problem::Ledger(LedgerError::Unreachable(_)))
    }

    pub(crate) fn is_ledger_away(&self) -> bool {
        use LedgerError::{Disagreement, NoCheckpoint, NotMined, OverLimit, Unfunded, Unreachable};
        matches!(
            self.0,
            Problem::Ledger(
                Unreachable(_)
                    | NotMined(_)
                    | OverLimit(_)
                    | Unfunded { .. }
                    | Disagreement(_)
                    | NoCheckpoint(_)
            )
        )
    }

    /// What is damaged in the records, if that is the trouble.
    pub(crate) fn damage(&self) -> Option<&str> {
        if let Problem::Store(error) = &self.0 { error.damage() } else { None }
    }

    /// The epoch for which the ledger holds a checkpoint that is not this store's, if that is the trouble.
    pub(crate) fn rival_epoch(&self) -> Option<Epoch> {
        if let Problem::BehindLedger(epoch) = self.0 { Some(epoch) } else { None }
    }

    pub(crate) fn is_not_mined(&self) -> bool {
        matches!(self.0, Problem::Ledger(LedgerError::NotMined(_)))
    }
}
