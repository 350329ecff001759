//! Large content. Each part is one blob, written once under a random name and never changed.

mod files;
#[cfg(feature = "s3")]
mod s3;

use std::ops::Range;
use std::sync::Arc;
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

impl BlobId {
    /// Holds the store's mark, and no content.
    pub const MARK: Self = Self([0; 16]);

    /// The blob that has this name in the folder of `shard`.
    fn in_shard(shard: u8, name: &[u8]) -> Option<Self> {
        let mut id = [shard; 16];
        hex::decode_to_slice(name, &mut id[1..]).ok()?;
        Some(Self(id)).filter(|blob| *blob != Self::MARK)
    }
}

/// Its path among the blobs.
impl fmt::Display for BlobId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{}", hex::encode(&self.0[..1]), hex::encode(&self.0[1..]))
    }
}

/// An error of the kind `NotConnected` means that the store is away, and may come back.
#[async_trait]
pub trait Blobs: Send + Sync {
    /// Stores `pieces` end to end, and returns only once they would survive a power cut.
    async fn put(&self, blob: BlobId, pieces: Vec<Bytes>) -> io::Result<()>;

    async fn read(&self, blob: BlobId, range: Range<usize>) -> io::Result<Bytes>;

    /// The blobs whose ids start with `shard`, if they were written at least `age` ago. Never the mark.
    async fn list(&self, shard: u8, age: Duration) -> io::Result<Vec<BlobId>>;

    /// Succeeds if the blob is gone already.
    async fn delete(&self, blob: BlobId) -> io::Result<()>;

    async fn is_empty(&self) -> io::Result<bool> {
        for shard in 0..=u8::MAX {
            if !self.list(shard, Duration::ZERO).await?.is_empty() {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// False if only [`Self::probe`] can tell.
    fn is_known_reachable(&self) -> bool {
        true
    }

    /// Fails if the store refuses writes. One that it took within `age` may stand for a new try.
    async fn try_writing(&self, _age: Duration) -> io::Result<()> {
        Ok(())
    }

    /// What the writes so far have shown that an operator should know.
    fn warning(&self) -> Option<String> {
        None
    }

    /// Fails if the store is away.
    async fn probe(&self) -> io::Result<()> {
        if self.is_known_reachable() {
            Ok(())
        } else {
            self.read(BlobId::MARK, 0..1).await.map(drop)
        }
    }
}

fn refuses_writes(cause: impl fmt::Display) -> io::Error {
    io::Error::other(format!("content cannot be stored: {cause}"))
}

#[cfg(feature = "s3")]
pub fn connect(url: &str) -> io::Result<Arc<dyn Blobs>> {
    Ok(Arc::new(s3::S3Blobs::open(url)?))
}

#[cfg(not(feature = "s3"))]
pub fn connect(_: &str) -> io::Result<Arc<dyn Blobs>> {
    Err(io::Error::other("this program was built without the `s3` feature"))
}
