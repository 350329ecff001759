//! Reads exact amounts from an HTTP body, in bounded time and memory.

use std::fmt::Display;
use std::time::Duration;

use bytes::Bytes;
use ghostor_proto::wire::MAX_FRAME_BYTES;
use http_body_util::BodyExt;
use hyper::body::Body;
use tokio::time::{Instant, timeout_at};

/// A peer may be this slow to start, and then this slow to go on.
const PATIENCE: Duration = Duration::from_secs(60);
const SLOWEST_BYTES_PER_SECOND: u64 = 4096;

pub fn time_allowed_for(bytes: usize) -> Duration {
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
        if self.unread.is_empty() && len > 0 {
            self.fill_in_time(Instant::now(), 0).await?;
        }
        if len <= self.unread.len() {
            return Ok(self.unread.split_to(len));
        }
        let mut gathered = Vec::new();
        self.append_to(&mut gathered, len).await.map(|()| gathered.into())
    }

    /// Like [`Self::exactly`], onto the end of the caller's buffer.
    pub async fn append_to(&mut self, buffer: &mut Vec<u8>, len: usize) -> Result<(), ReadError> {
        let (start, mut read) = (Instant::now(), 0);
        while read < len {
            if !self.fill_in_time(start, read).await? {
                return Err(ReadError::Truncated);
            }
            let piece = self.unread.split_to(self.unread.len().min(len - read));
            buffer.extend_from_slice(&piece);
            read += piece.len();
        }
        Ok(())
    }

    /// All that is left, if that is `most` bytes or less.
    pub async fn rest(&mut self, most: usize) -> Result<Vec<u8>, ReadError> {
        let mut rest = Vec::new();
        match self.append_to(&mut rest, most + 1).await {
            Ok(()) => Err(ReadError::TooLarge),
            Err(ReadError::Truncated) => Ok(rest),
            Err(error) => Err(error),
        }
    }

    /// Reads to the end, which must come within `most` bytes, and keeps nothing.
    pub async fn finish(&mut self, most: usize) -> Result<(), ReadError> {
        let (start, mut read) = (Instant::now(), 0);
        while self.fill_in_time(start, read).await? {
            read += std::mem::take(&mut self.unread).len();
            if read > most {
                return Err(ReadError::Trailing);
            }
        }
        Ok(())
    }

    /// Time is earned by sending, so a peer gains none by announcing much.
    async fn fill_in_time(&mut self, start: Instant, read: usize) -> Result<bool, ReadError> {
        let timed = timeout_at(start + time_allowed_for(read), self.fill()).await;
        timed.unwrap_or_else(|_| Err(ReadError::Broken("the peer is too slow".into())))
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

#[cfg(test)]
mod tests {
    use futures_util::{StreamExt, stream};
    use http_body_util::StreamBody;
    use hyper::body::Frame;

    use super::*;

    #[tokio::test(start_paused = true)]
    async fn a_peer_must_keep_up_the_slowest_rate() {
        for (bytes_per_second, keeps_up) in [(4096, true), (3000, false)] {
            let trickle = stream::repeat(()).then(|()| async move {
                tokio::time::sleep(Duration::from_secs(1)).await;
                Ok::<_, ReadError>(Frame::data(Bytes::from(vec![0; bytes_per_second])))
            });
            let read = BodyReader::new(StreamBody::new(trickle.boxed())).exactly(1 << 20).await;
            assert_eq!(read.is_ok(), keeps_up);
        }
    }
}
