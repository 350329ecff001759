//! The server's unsigned errors. They change nothing, and they settle nothing.

use borsh::{BorshDeserialize, BorshSerialize};

use crate::payment::PaymentProblem;
use crate::segment::SegmentName;
use crate::text::Inert;
use crate::work::Challenge;

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error, BorshSerialize, BorshDeserialize)]
#[non_exhaustive]
pub enum Rejection {
    #[error("the message is malformed: {}", Inert(.0))]
    Malformed(String),
    #[error("the message or the object is over the limit of {limit} bytes")]
    TooLarge { limit: u64 },
    #[error("the proof of work is {problem}")]
    Work { problem: WorkProblem, challenge: Challenge },
    #[error("the request is not signed with the key that it needs")]
    WrongKey,
    #[error("the request comes without its sender's ticket")]
    WrongTicket,
    #[error("the request breaks the rules: {}", Inert(.0))]
    Invalid(String),
    #[error("token {index} is forged")]
    TokenForged { index: u32 },
    #[error("token {index} was spent on another object")]
    TokenSpent { index: u32 },
    #[error("the object needs {tokens} more tokens of credit")]
    NeedsCredit { tokens: u64 },
    #[error("the server holds only {parts} parts of the upload")]
    StagingIncomplete { parts: u64 },
    #[error("the server does not have that history")]
    NoHistory,
    #[error("the server is busy")]
    Busy,
    #[error("the server is out of service: {}", Inert(.0))]
    Unavailable(String),
    #[error(transparent)]
    Payment(#[from] PaymentProblem),
    #[error("the server cannot reach its storage; try again later")]
    StorageAway,
    #[error("the object is not a folder, or has been deleted")]
    NotAFolder,
    /// All that a COMMIT would add and the server lacks. Upload them, and send the same COMMIT again.
    #[error("the server lacks {} of the segments that the change adds", names.len())]
    SegmentsMissing { names: Vec<SegmentName> },
    #[error("the segment's name is taken by other bytes")]
    SegmentTaken,
    #[error("the segment has been dropped, and cannot come back")]
    SegmentDropped,
}

crate::formats!(Rejection = "rejection");

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error, BorshSerialize, BorshDeserialize)]
pub enum WorkProblem {
    #[error("missing")]
    Missing,
    #[error("for a challenge that is expired, too easy or not this server's")]
    Stale,
    #[error("wrong")]
    Wrong,
    #[error("used up")]
    Reused,
}
