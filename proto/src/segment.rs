//! Segments: immutable ciphertext that belongs to one object.

use std::collections::HashSet;
use std::fmt;

use borsh::{BorshDeserialize, BorshSerialize};

use crate::content::ContentId;
use crate::crypto::random;

/// Segments are stored and read in whole blocks, so that a read does not show where a piece lies.
pub const BLOCK_BYTES: usize = 16 << 10;
pub const MAX_SEGMENT_BYTES: usize = 4 << 20;
/// The most segments that one COMMIT adds and drops, together.
pub const MAX_LISTED_SEGMENTS: usize = 16_384;
pub const MAX_RANGES_PER_READ: usize = 512;
/// The most blocks that one read asks for, over all its ranges.
pub const MAX_BLOCKS_PER_READ: usize = 512;

/// Chosen by the client, and never used again.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, BorshSerialize, BorshDeserialize)]
pub struct SegmentName(pub [u8; 32]);

impl SegmentName {
    pub fn generate() -> Self {
        Self(random())
    }
}

impl fmt::Display for SegmentName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&hex::encode(self.0))
    }
}

impl fmt::Debug for SegmentName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Segment({})", hex::encode(&self.0[..6]))
    }
}

/// A run of one segment's blocks.
#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Blocks {
    pub segment: SegmentName,
    pub first: u32,
    pub count: u32,
}

impl Blocks {
    pub fn byte_len(&self) -> u64 {
        u64::from(self.count) * BLOCK_BYTES as u64
    }

    /// Whether one read may ask for these: none is empty, and all are within the limits.
    pub fn fit_one_read(ranges: &[Self]) -> bool {
        ranges.len() <= MAX_RANGES_PER_READ
            && ranges.iter().all(|range| range.count > 0)
            && ranges.iter().map(|range| u64::from(range.count)).sum::<u64>()
                <= MAX_BLOCKS_PER_READ as u64
    }
}

/// Whether a segment may have so many bytes.
pub fn is_segment_len(len: u64) -> bool {
    (1..=MAX_SEGMENT_BYTES as u64).contains(&len) && len.is_multiple_of(BLOCK_BYTES as u64)
}

/// A segment's length and hash. It is hashed as a part is, so a server can do that as it comes in.
pub fn segment_id(bytes: &[u8]) -> ContentId {
    ContentId::of_part(bytes).0
}

/// What a conditional COMMIT does to a folder's segments, if it applies.
#[derive(Clone, Debug, Default, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct SegmentList {
    /// Loose segments, to be held. One that is held already is passed over.
    pub add: Vec<SegmentName>,
    /// Held segments, and loose ones to be discarded. Any other name is passed over.
    pub drop: Vec<SegmentName>,
}

crate::formats!(SegmentList = "segment-list");

impl SegmentList {
    /// Whether it is within the limit, and has no name twice.
    pub fn is_possible(&self) -> bool {
        let mut seen = HashSet::new();
        self.add.len() + self.drop.len() <= MAX_LISTED_SEGMENTS
            && self.add.iter().chain(&self.drop).all(|name| seen.insert(name))
    }
}

/// Which room an upload may take.
#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub enum Room {
    /// The held and loose segments, with this one, must fit the credit.
    Paid,
    /// They may go over it by the allowance.
    Allowance,
}

/// The bytes in a folder's segments. Dropped ones do not count.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Usage {
    pub held: u64,
    pub loose: u64,
}

/// What a server grants every folder.
#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct SegmentTerms {
    /// The allowance is this, and a 256th of the credit.
    pub base_allowance_bytes: u64,
    /// How long a loose segment stays after its last upload.
    pub loose_seconds: u64,
    /// How long a dropped segment can be read.
    pub grace_seconds: u64,
}

const CREDIT_PER_ALLOWANCE: u64 = 256;

impl SegmentTerms {
    /// The least credit, in bytes, under which held and loose segments may come to `bytes`.
    pub fn credit_for(&self, bytes: u64, room: Room) -> u64 {
        match room {
            Room::Paid => bytes,
            Room::Allowance => {
                let over = bytes.saturating_sub(self.base_allowance_bytes);
                over - over / (CREDIT_PER_ALLOWANCE + 1)
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_credit_asked_for_is_the_least_whose_allowance_is_enough() {
        let terms = SegmentTerms { base_allowance_bytes: 99, loose_seconds: 0, grace_seconds: 0 };
        let room = |credit: u64| credit + 99 + credit / 256;
        for bytes in (0..2000).chain([10 << 40]) {
            let credit = terms.credit_for(bytes, Room::Allowance);
            assert!(room(credit) >= bytes && (credit == 0 || room(credit - 1) < bytes), "{bytes}");
        }
    }
}
