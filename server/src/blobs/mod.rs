//! Large content. Each part is one blob, written once under a random name and never changed.

mod files;

use std::ops::Range;
use std::time::Duration;
use std::{fmt, io};

use async_trait::async_trait;
use borsh::{BorshDeserialize, BorshSerialize};
use bytes::Bytes;

pub use files::FileBlobs;

#[derive(
    Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, BorshSerialize, BorshDeserialize,
)]
pub struct BlobId(pub [u8; 16]);

/// Its path among the blobs.
impl fmt::Display for BlobId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{}", hex::encode(&self.0[..1]), hex::encode(&self.0[1..]))
    }
}

#[async_trait]
pub trait Blobs: Send + Sync {
    /// Stores `pieces` end to end, and returns only once they would survive a power cut.
    async fn put(&self, blob: BlobId, pieces: Vec<Bytes>) -> io::Result<()>;

    async fn read(&self, blob: BlobId, range: Range<usize>) -> io::Result<Bytes>;

    /// The blobs whose ids start with `shard`, if they were written at least `age` ago.
    async fn list(&self, shard: u8, age: Duration) -> io::Result<Vec<BlobId>>;

    /// Succeeds if the blob is gone already.
    async fn delete(&self, blob: BlobId) -> io::Result<()>;
}
