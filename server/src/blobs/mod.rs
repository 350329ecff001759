//! Large content. Each part is one blob, written once under a random name and never changed.

mod files;

use std::io;
use std::ops::Range;

use async_trait::async_trait;
use borsh::{BorshDeserialize, BorshSerialize};
use bytes::Bytes;

pub use files::FileBlobs;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, BorshSerialize, BorshDeserialize)]
pub struct BlobId(pub [u8; 16]);

#[async_trait]
pub trait Blobs: Send + Sync {
    /// Stores `pieces` end to end, and returns only once they would survive a power cut.
    async fn put(&self, blob: BlobId, pieces: Vec<Bytes>) -> io::Result<()>;

    async fn read(&self, blob: BlobId, range: Range<usize>) -> io::Result<Bytes>;

    /// Succeeds if the blob is gone already.
    async fn delete(&self, blob: BlobId) -> io::Result<()>;
}
