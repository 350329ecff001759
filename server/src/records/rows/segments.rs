//! The rows of a folder. A segment's bytes are a [`Content`](super::Content) row of their own, so
//! that a COMMIT never touches them, and whatever copies content copies them too.

use std::ops::Range;

use borsh::{BorshDeserialize, BorshSerialize};
use ghostor_proto::content::ContentId;
use ghostor_proto::segment::{SegmentName, Usage};
use ghostor_proto::{ObjectId, Version};

use crate::blobs::BlobId;

/// A folder that is deleted and made anew is another, and starts with no segments.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, BorshSerialize, BorshDeserialize)]
pub struct FolderId {
    pub object: ObjectId,
    /// The version that its CREATE made.
    pub born: Version,
}

#[derive(Clone, Debug, BorshSerialize, BorshDeserialize)]
pub struct Folder {
    pub id: FolderId,
    /// It then stays for the reads under way.
    pub is_deleted: bool,
    pub usage: Usage,
    /// The numbers of its [`Dropped`] rows, the oldest first.
    pub dropped: Range<u64>,
    pub dropped_bytes: u64,
}

#[derive(Clone, Copy, Debug, BorshSerialize, BorshDeserialize)]
pub struct Segment {
    pub id: ContentId,
    /// `None` if its bytes are in the records.
    pub blob: Option<BlobId>,
    pub standing: Standing,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub enum Standing {
    Loose { until: u64 },
    Held,
    Dropped,
}

/// Segments that were dropped together, in their grace period.
#[derive(Clone, Debug, BorshSerialize, BorshDeserialize)]
pub struct Dropped {
    pub names: Vec<SegmentName>,
    pub due: u64,
}
