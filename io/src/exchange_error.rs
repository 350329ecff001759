//! How a round trip fails.

use ghostor_proto::Rejection;

use crate::{DialError, ReadError};

#[derive(Debug, thiserror::Error)]
pub enum ExchangeError {
    #[error("{0}")]
    Dial(DialError),
    /// The call may have been carried out.
    #[error("{0}")]
    Lost(String),
    #[error("{0}")]
    Rejected(Rejection),
    #[error("{0}")]
    Garbled(String),
}

impl From<ReadError> for ExchangeError {
    fn from(error: ReadError) -> Self {
        match error {
            ReadError::Broken(_) | ReadError::Truncated => Self::Lost(error.to_string()),
            ReadError::Trailing | ReadError::TooLarge => Self::Garbled(error.to_string()),
        }
    }
}
