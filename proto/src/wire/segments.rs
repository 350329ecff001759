//! The calls on a folder's segments. They make no entry, and their answers are not signed.

use borsh::{BorshDeserialize, BorshSerialize};

use super::Credit;
use crate::content::ContentId;
use crate::crypto::Signed;
use crate::segment::{Blocks, Room, SegmentName, SegmentTerms, Usage};
use crate::token::Token;
use crate::{Format, HeaderId, ObjectId, ServerId};

crate::formats! {
    SegmentOrder = "segment-order",
    ReadOrder = "read-order",
    SegmentTerms = "segment-terms",
}

/// Version 2 of `describe`, and like it free of work unless the server is under load. A server
/// without folders rejects it as `Malformed`, so ask this before making one.
#[derive(Clone, Debug, BorshSerialize, BorshDeserialize)]
pub struct DescribeSegments;

impl Format for DescribeSegments {
    const LABEL: &'static str = "describe-call";
    const VERSION: u8 = 2;
}

/// Uploads a loose segment into a folder that exists. Its bytes follow the frame.
///
/// Uploads may come in any order, and again: a repeat takes no room, and starts a loose segment's
/// time anew. `NeedsCredit` counts the tokens that are lacking besides those that came along.
#[derive(Clone, Debug, BorshSerialize, BorshDeserialize)]
pub struct PutSegment {
    /// Signed with the current WSK, or with PSK. After `WrongKey`, open the folder again.
    pub order: Signed<SegmentOrder>,
    /// Spent if, and only if, the call succeeds.
    pub tokens: Vec<Token>,
}

#[derive(Clone, Debug, BorshSerialize, BorshDeserialize)]
pub struct SegmentOrder {
    pub server: ServerId,
    pub object: ObjectId,
    pub name: SegmentName,
    /// From [`segment_id`](crate::segment::segment_id).
    pub content: ContentId,
    pub room: Room,
}

/// The segment is durable. The figures include it.
#[derive(Clone, Debug, BorshSerialize, BorshDeserialize)]
pub struct SegmentStored {
    pub usage: Usage,
    pub credit: Credit,
}

/// Reads loose, held and lately dropped segments.
#[derive(Clone, Debug, BorshSerialize, BorshDeserialize)]
pub struct ReadSegments {
    /// Signed with the current RSK. After `WrongKey`, open the folder again.
    pub order: Signed<ReadOrder>,
}

/// It is never recorded, so history holds nothing to replay, and it ends with its header.
#[derive(Clone, Debug, BorshSerialize, BorshDeserialize)]
pub struct ReadOrder {
    pub server: ServerId,
    pub object: ObjectId,
    pub header: HeaderId,
    /// They must [fit one read](Blocks::fit_one_read).
    pub ranges: Vec<Blocks>,
}

/// The bytes of the ranges that are present follow the frame, in order.
#[derive(Clone, Debug, BorshSerialize, BorshDeserialize)]
pub struct SegmentsRead {
    /// One for each range: false if its segment is unknown, gone, lost or too short.
    pub present: Vec<bool>,
}
