//! Content on its way out: read, padded and sealed, one part at a time.

use std::io::{self, Cursor};
use std::os::unix::fs::MetadataExt;

use ghostor_io::blocking;
use ghostor_proto::Hash;
use ghostor_proto::content::{
    CHUNK_BYTES, ContentId, MAX_CONTENT_BYTES, PART_BYTES, SEALED_CHUNK_BYTES, padded_len,
    seal_part,
};
use ghostor_proto::crypto::Secret;
use tokio::fs::File;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncSeekExt};

use crate::error::{Error, Result};

pub enum Input<'a> {
    Bytes(Cursor<&'a [u8]>),
    /// With a hash of what would show that the file has been touched.
    File(File, Hash),
    Stream(Box<dyn AsyncRead + Send + Unpin + 'a>),
}

impl<'a> Input<'a> {
    pub fn bytes(content: &'a [u8]) -> Self {
        Self::Bytes(Cursor::new(content))
    }

    pub fn file(file: File, status: &std::fs::Metadata) -> Self {
        let place = [status.dev(), status.ino(), status.size()].map(u64::to_le_bytes);
        let times = [status.mtime(), status.mtime_nsec(), status.ctime(), status.ctime_nsec()];
        let times = times.map(i64::to_le_bytes);
        Self::File(file, Hash::of("source-file", &[place.as_flattened(), times.as_flattened()]))
    }
}

pub struct Source<'a> {
    input: Input<'a>,
    /// Read ahead of `offset`. A whole part and one byte more tells whether the part is the last.
    ahead: Vec<u8>,
    /// The padded bytes sealed so far.
    offset: u64,
    /// The true length, once the end has been seen.
    len: Option<u64>,
}

pub struct SealedPart {
    pub index: u64,
    pub id: ContentId,
    pub ciphertext: Vec<u8>,
}

impl SealedPart {
    pub fn new(data_key: &Secret, index: u64, padded: &[u8], buffer: Vec<u8>) -> Self {
        let ciphertext = seal_part(data_key, index, padded, buffer);
        Self { index, id: ContentId::of_part(&ciphertext).0, ciphertext }
    }
}

impl<'a> Source<'a> {
    pub fn new(input: Input<'a>) -> Self {
        Self { input, ahead: Vec::new(), offset: 0, len: None }
    }

    /// The true length, once all parts have been taken.
    pub fn len(&self) -> u64 {
        self.len.unwrap_or(self.offset)
    }

    /// The same for the same content in a later process; `None` for a stream.
    pub fn fingerprint(&self) -> Option<Hash> {
        match &self.input {
            Input::Bytes(content) => Some(Hash::of("source-bytes", &[content.get_ref()])),
            Input::File(_, fingerprint) => Some(*fingerprint),
            Input::Stream(_) => None,
        }
    }

    pub async fn rewind(&mut self) -> io::Result<()> {
        (self.ahead, self.offset, self.len) = (Vec::new(), 0, None);
        match &mut self.input {
            Input::Bytes(content) => content.rewind().await.map(drop),
            Input::File(file, _) => file.rewind().await.map(drop),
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
        buffer.clear();
        buffer.reserve_exact(part.len().div_ceil(CHUNK_BYTES) * SEALED_CHUNK_BYTES);
        let (sealed, part) =
            blocking(move || (SealedPart::new(&data_key, index, &part, buffer), part)).await;
        self.ahead = part;
        self.ahead.clear();
        self.ahead.extend(next_byte);
        Ok(Some(sealed))
    }

    async fn read_ahead(&mut self) -> io::Result<()> {
        if self.len.is_some() {
            return Ok(());
        }
        let input: &mut (dyn AsyncRead + Send + Unpin) = match &mut self.input {
            Input::Bytes(input) => input,
            Input::File(input, _) => input,
            Input::Stream(input) => input,
        };
        let missing = PART_BYTES + 1 - self.ahead.len();
        input.take(missing as u64).read_to_end(&mut self.ahead).await?;
        if self.ahead.len() <= PART_BYTES {
            self.len = Some(self.offset + self.ahead.len() as u64);
        }
        Ok(())
    }
}
