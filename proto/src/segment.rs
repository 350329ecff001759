//! Segments: immutable ciphertext that belongs to one object.

use std::fmt;

use borsh::{BorshDeserialize, BorshSerialize};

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
