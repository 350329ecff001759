//! Content on its way out: read, padded and sealed, one part at a time.

use std::io::{self, Cursor, Read};
use std::sync::Arc;

use bytes::Bytes;
use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use ghostor_io::{blocking, in_parallel, start_blocking};
use ghostor_proto::Hash;
use ghostor_proto::content::{
    CHUNK_BYTES, ContentId, MAX_CONTENT_BYTES, PART_BYTES, leaf, padded_len, part_chunks,
    sealed_len,
};
use ghostor_proto::crypto::Secret;
use tokio::io::{AsyncRead, AsyncReadExt};

use super::steady_file::SteadyFile;
use crate::error::{Error, Result};

pub enum Input<'a> {
    Bytes(Cursor<&'a [u8]>),
    File(Arc<SteadyFile>),
    Stream(Box<dyn AsyncRead + Send + Unpin + 'a>),
}

impl<'a> Input<'a> {
    pub fn bytes(content: &'a [u8]) -> Self {
        Self::Bytes(Cursor::new(content))
    }
}

pub struct Source<'a> {
    input: Input<'a>,
    /// Read ahead of `offset`. A whole part and one byte more tells whether the part is the last.
    ahead: Vec<u8>,
    /// What will be `ahead`: a file's next part is read while the one before is sealed.
    reading: Option<BoxFuture<'static, io::Result<Vec<u8>>>>,
    /// The buffer for that.
    spare: Vec<u8>,
    /// The padded bytes sealed so far.
    offset: u64,
    /// The true length, once the end has been seen.
    len: Option<u64>,
}

pub struct SealedPart {
    pub index: u64,
    pub id: ContentId,
    pub ciphertext: Bytes,
}

impl SealedPart {
    pub fn new(data_key: &Secret, index: u64, padded: &[u8], mut buffer: Vec<u8>) -> Self {
        buffer.resize(sealed_len(padded.len()), 0);
        let chunks = part_chunks(index, padded, &mut buffer);
        // A thread for each half MiB. A chunk is hashed while it is still in the cache.
        let leaves = in_parallel(padded.len() >> 19, chunks, |chunk| leaf(chunk.seal(data_key)));
        Self { index, id: ContentId::of_leaves(buffer.len(), &leaves), ciphertext: buffer.into() }
    }
}

impl<'a> Source<'a> {
    pub fn new(input: Input<'a>) -> Self {
        Self { input, ahead: Vec::new(), reading: None, spare: Vec::new(), offset: 0, len: None }
    }

    /// The true length, once all parts have been taken.
    pub fn len(&self) -> u64 {
        self.len.unwrap_or(self.offset)
    }

    /// The same for the same content in a later process; `None` for a stream.
    pub fn fingerprint(&self) -> Option<Hash> {
        match &self.input {
            Input::Bytes(content) => Some(Hash::of("source-bytes", &[content.get_ref()])),
            Input::File(file) => Some(file.fingerprint()),
            Input::Stream(_) => None,
        }
    }

    pub fn rewind(&mut self) -> io::Result<()> {
        (self.ahead, self.reading, self.offset, self.len) = (Vec::new(), None, 0, None);
        self.spare = Vec::new();
        match &mut self.input {
            Input::Bytes(content) => io::Seek::rewind(content),
            Input::File(_) => Ok(()),
            Input::Stream(_) => Err(io::Error::other(
                "the server dropped the upload, and a stream cannot be reread",
            )),
        }
    }

    /// To be asked before the first part is taken.
    pub async fn is_one_part(&mut self) -> io::Result<bool> {
        self.read_ahead().await?;
        Ok(self.len.is_some())
    }

    /// The ciphertext goes into `buffer`. Parts are large, and allocating each one afresh on
    /// whichever thread seals it would leave the allocator holding many times their size.
    pub async fn next_part(
        &mut self,
        data_key: &Secret,
        mut buffer: Vec<u8>,
    ) -> Result<Option<SealedPart>> {
        self.read_ahead().await?;
        let left = self.len.map_or(u64::MAX, |len| padded_len(len) - self.offset);
        if left == 0 {
            return Ok(None);
        }
        if self.offset >= MAX_CONTENT_BYTES {
            return Err(Error::InvalidInput("the content is over the limit of 256 GiB".into()));
        }
        let next_byte = self.ahead.get(PART_BYTES).copied();
        let mut part = std::mem::take(&mut self.ahead);
        part.resize(left.min(PART_BYTES as u64) as usize, 0);
        let (data_key, index) = (data_key.clone(), self.offset / PART_BYTES as u64);
        self.offset += part.len() as u64;
        buffer.reserve_exact(sealed_len(part.len()).saturating_sub(buffer.len()));
        let is_small = part.len() <= CHUNK_BYTES;
        let seal = move || (SealedPart::new(&data_key, index, &part, buffer), part);
        if let (Input::File(file), Some(next_byte)) = (&self.input, next_byte) {
            self.spare.push(next_byte);
            self.reading = Some(fill(file, std::mem::take(&mut self.spare), self.offset));
        }
        let (sealed, mut part) = if is_small { seal() } else { blocking(seal).await };
        part.clear();
        if self.reading.is_some() {
            self.spare = part;
        } else {
            self.ahead = part;
            self.ahead.extend(next_byte);
        }
        Ok(Some(sealed))
    }

    async fn read_ahead(&mut self) -> io::Result<()> {
        if self.len.is_some() {
            return Ok(());
        }
        let missing = (PART_BYTES + 1 - self.ahead.len()) as u64;
        match &mut self.input {
            Input::Bytes(input) => {
                Read::read_to_end(&mut Read::take(input, missing), &mut self.ahead)
            }
            Input::Stream(input) => input.take(missing).read_to_end(&mut self.ahead).await,
            Input::File(file) => {
                let now = || fill(file, std::mem::take(&mut self.ahead), self.offset);
                self.ahead = self.reading.take().unwrap_or_else(now).await?;
                Ok(self.ahead.len())
            }
        }?;
        if self.ahead.len() <= PART_BYTES {
            self.len = Some(self.offset + self.ahead.len() as u64);
        }
        Ok(())
    }
}

/// Starts filling `ahead`, which begins at `offset` in the file, up to a part and one byte.
fn fill(
    file: &Arc<SteadyFile>,
    mut ahead: Vec<u8>,
    offset: u64,
) -> BoxFuture<'static, io::Result<Vec<u8>>> {
    let (file, have) = (file.clone(), ahead.len() as u64);
    let missing = PART_BYTES as u64 + 1 - have;
    start_blocking(move || file.read_onto(&mut ahead, offset + have, missing).map(|_| ahead))
        .boxed()
}
