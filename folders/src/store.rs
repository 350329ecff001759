//! All that a folder needs of the place where it is kept.

use async_trait::async_trait;
use bytes::Bytes;
use ghostor_proto::segment::{Blocks, SegmentName};

/// A root that can be swapped on a condition, and segments. The store keeps the root secret and
/// vouches for it. Segments are ciphertext, and are checked by whoever reads them.
///
/// Calls may run at the same time.
#[async_trait]
pub trait Store: Send + Sync + 'static {
    async fn read_root(&self) -> Result<StoredRoot, StoreError>;

    /// Makes all of the swap or none of it. Returns `None` if the root is no longer the expected
    /// one, and only if this swap can then never take effect.
    async fn swap_root(&self, swap: Swap) -> Result<Option<RootVersion>, StoreError>;

    /// `bytes` is whole blocks. The segment is loose until a swap adds it: it can be read, and the
    /// store sees to it that it is there for that swap.
    async fn put_segment(
        &self,
        name: SegmentName,
        bytes: Bytes,
        room: Room,
    ) -> Result<(), StoreError>;

    /// Answers each range in turn, with `None` for one that is withheld or lost. The ranges are
    /// within the limits of one read.
    async fn read_segments(&self, ranges: &[Blocks]) -> Result<Vec<Option<Bytes>>, StoreError>;

    /// No swap will add these loose segments, so nothing need be kept for one.
    fn abandon(&self, segments: &[SegmentName]);
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct RootVersion(pub u64);

#[derive(Clone, Debug)]
pub struct StoredRoot {
    pub version: RootVersion,
    pub bytes: Bytes,
}

#[derive(Clone, Debug)]
pub struct Swap {
    pub expected: RootVersion,
    pub root: Bytes,
    /// Loose segments, to be held from now on.
    pub add: Vec<SegmentName>,
    /// Held segments, and loose ones that were not needed after all. Other names are passed over.
    pub drop: Vec<SegmentName>,
    /// By how many bytes the held segments may grow, for a store that has to pay ahead.
    pub growth: i64,
}

/// Which room a loose segment takes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Room {
    /// Only what is paid for, so that a failed upload leaves the allowance alone.
    Paid,
    /// Also the allowance, with which a full folder can still be emptied and pruned.
    Allowance,
}

#[derive(Debug, thiserror::Error)]
pub enum StoreError {
    /// There is no room, and no more can be had. Nothing was changed.
    #[error("the folder is full")]
    Full(#[source] Cause),
    #[error(transparent)]
    Failed(Cause),
}

/// The store's own error, for its caller to take out again.
pub type Cause = Box<dyn std::error::Error + Send + Sync>;
