//! Calls in, and answers out.

use axum::body::Body;
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use ghostor_proto::wire::{MAX_FRAME_BYTES, frame};
use ghostor_proto::{Format, Rejection};

use crate::ReadError;

pub fn decode<T: Format>(bytes: &[u8]) -> Result<T, Rejection> {
    T::decode(bytes).map_err(|error| Rejection::Malformed(error.to_string()))
}

impl From<ReadError> for Rejection {
    fn from(error: ReadError) -> Self {
        match error {
            ReadError::TooLarge => Self::TooLarge { limit: MAX_FRAME_BYTES as u64 },
            other => Self::Malformed(other.to_string()),
        }
    }
}

pub fn answer(reply: &impl Format) -> Response {
    Body::from(frame(reply)).into_response()
}

/// Clients read the frame. The status is for proxies and people.
pub fn reject(rejection: Rejection) -> Response {
    use Rejection::*;
    let status = match rejection {
        TooLarge { .. } => StatusCode::PAYLOAD_TOO_LARGE,
        Work { .. } => StatusCode::PRECONDITION_REQUIRED,
        WrongKey | WrongTicket => StatusCode::FORBIDDEN,
        TokenForged { .. } | TokenSpent { .. } | NeedsCredit { .. } | Payment(_) => {
            StatusCode::PAYMENT_REQUIRED
        }
        Invalid(_) | StagingIncomplete { .. } => StatusCode::CONFLICT,
        NotAFolder | SegmentsMissing { .. } | SegmentTaken | SegmentDropped => StatusCode::CONFLICT,
        NoHistory => StatusCode::NOT_FOUND,
        Busy | Unavailable(_) | StorageAway => StatusCode::SERVICE_UNAVAILABLE,
        _ => StatusCode::BAD_REQUEST,
    };
    (status, answer(&rejection)).into_response()
}
