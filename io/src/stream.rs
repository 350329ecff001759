//! Reads exact amounts from an HTTP body, in bounded time and memory.

use std::fmt::Display;
use std::time::Duration;

use bytes::{Bytes, BytesMut};
use ghostor_proto::wire::MAX_FRAME_BYTES;
use http_body_util::BodyExt;
use hyper::body::Body;

/// A peer may be this slow to start, and then this slow to go on.
const PATIENCE: Duration = Duration::from_secs(60);
const SLOWEST_BYTES_PER_SECOND: u64 = 4096;

pub(crate) fn time_allowed_for(bytes: usize) -> Duration {
    PATIENCE + Duration::from_secs(bytes as u64 / SLOWEST_BYTES_PER_SECOND)
}

#[derive(Debug, thiserror::Error)]
pub enum ReadError {
    #[error("the message ends early")]
    Truncated,
    #[error("the message goes on past its end")]
    Trailing,
    #[error("the message is over the limit of {MAX_FRAME_BYTES} bytes")]
    TooLarge,
    #[error("the connection failed: {0}")]
    Broken(String),
}

pub struct BodyReader<B> {
    body: B,
    unread: Bytes,
}

impl<B: Body<Data = Bytes, Error: Display> + Unpin> BodyReader<B> {
    pub fn new(body: B) -> Self {
        Self { body, unread: Bytes::new() }
    }

    pub async fn frame(&mut self) -> Result<Bytes, ReadError> {
        let len = self.frame_len().await?;
        self.exactly(len).await
    }

    pub async fn frame_len(&mut self) -> Result<usize, ReadError> {
        let prefix = self.exactly(4).await?;
        match u32::from_le_bytes(std::array::from_fn(|at| prefix[at])) as usize {
            len if len > MAX_FRAME_BYTES => Err(ReadError::TooLarge),
            len => Ok(len),
        }
    }

    /// The caller bounds `len`. Memory grows only as bytes arrive.
    pub async fn exactly(&mut self, len: usize) -> Result<Bytes, ReadError> {
        within(len, async {
            let mut gathered = BytesMut::new();
            while gathered.len() < len {
                if !self.fill().await? {
                    return Err(ReadError::Truncated);
                }
                let piece = self.unread.split_to(self.unread.len().min(len - gathered.len()));
                if piece.len() == len {
                    return Ok(piece);
                }
                gathered.extend_from_slice(&piece);
            }
            Ok(gathered.freeze())
        })
        .await
    }

    /// Reads to the end, which must come within `most` bytes, and keeps nothing.
    pub async fn finish(&mut self, mut most: usize) -> Result<(), ReadError> {
        within(most, async {
            while self.fill().await? {
                most = most.checked_sub(self.unread.len()).ok_or(ReadError::Trailing)?;
                self.unread.clear();
            }
            Ok(())
        })
        .await
    }

    /// Returns false at the end of the body.
    async fn fill(&mut self) -> Result<bool, ReadError> {
        while self.unread.is_empty() {
            let Some(frame) = self.body.frame().await else { return Ok(false) };
            let frame = frame.map_err(|error| ReadError::Broken(error.to_string()))?;
            self.unread = frame.into_data().unwrap_or_default();
        }
        Ok(true)
    }
}

async fn within<T>(
    bytes: usize,
    read: impl Future<Output = Result<T, ReadError>>,
) -> Result<T, ReadError> {
    let timed = tokio::time::timeout(time_allowed_for(bytes), read).await;
    timed.unwrap_or_else(|_| Err(ReadError::Broken("the peer is too slow".into())))
}
