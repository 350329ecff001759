//! Content on its way in. No byte is handed over before it is checked against the signed root.

use std::fmt;
use std::ops::Range;
use std::path::Path;

use bytes::Bytes;
use futures_util::{StreamExt, stream};
use ghostor_proto::content::{CHUNK_BYTES, ContentError};
use ghostor_proto::wire::{Submit, SubmitReply, Transfer};
use ghostor_proto::{CheckedHeader, Entry, WriteTime};
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt};
use tokio_util::io::StreamReader;

use super::chunks::{Chunks, Failure};
use super::destination::Destination;
use super::read::OpenedManifest;
use super::{Call, Standing};
use crate::error::{Error, Result};
use crate::options::Progress;
use crate::{GetOptions, ObjectInfo, Stamp, Stamped};

const CHUNK: u64 = CHUNK_BYTES as u64;

/// A read in progress. It sees one version throughout, and goes on by itself after a broken
/// connection.
pub struct Download {
    call: Call,
    sent: Submit,
    read_at: Box<(Entry, CheckedHeader)>,
    info: Stamped<ObjectInfo>,
    chunks: Chunks,
    /// The bytes still to hand over.
    wanted: Range<u64>,
    handed_over: u64,
    progress: Progress,
}

impl Download {
    pub(super) async fn start(mut call: Call, options: GetOptions) -> Result<Self> {
        let wanted = options.range.clone().unwrap_or(0..u64::MAX);
        if wanted.start > wanted.end {
            return Err(Error::InvalidInput("the range ends before it starts".into()));
        }
        let indices = wanted.start / CHUNK..wanted.end.div_ceil(CHUNK);
        let read = call.read(Transfer::Fetch(indices.clone())).await;
        let (OpenedManifest { info, secrets }, read) = match read.and_then(|r| Ok((r.open()?, r))) {
            Ok(opened) => opened,
            Err(error) => return call.end(Err(error)).await,
        };
        call.save_notes().await?;

        let (content, size) = (read.manifest.content(), info.size);
        let past_end = (options.range.is_some() && wanted.start >= size).then_some(size);
        let failure = call.failure().or(past_end.map(|size| Error::RangePastEnd { size }));
        let mut download = Self {
            chunks: Chunks::new(read.entered.body, content, secrets.data_key, indices),
            sent: read.entered.sent,
            read_at: Box::new((read.entered.entry, read.header)),
            wanted: wanted.start.min(size)..wanted.end.min(size),
            handed_over: 0,
            progress: options.progress,
            call,
            info,
        };
        let Some(failure) = failure else { return Ok(download) };
        // Hanging up early would tell the server what this client knows.
        while let Ok(Some(_)) = download.next_plaintext().await {}
        Err(failure)
    }

    pub(super) fn standing(&self) -> Result<Standing> {
        self.call.standing_after(
            &self.read_at.0,
            &self.read_at.1,
            self.info.modified.and_then(WriteTime::new),
        )
    }

    /// The object that is being read.
    pub fn info(&self) -> &ObjectInfo {
        &self.info
    }

    /// For [`User::verdict`](crate::User::verdict).
    pub fn stamp(&self) -> Stamp {
        self.info.stamp()
    }

    /// How many bytes are still to come.
    pub fn remaining(&self) -> u64 {
        self.wanted.end - self.wanted.start
    }

    /// The next piece, of 64 KiB at most, or `None` at the end. Read on until `None`: stopping at
    /// the last byte would show the server where the padding starts.
    pub async fn next_chunk(&mut self) -> Result<Option<Vec<u8>>> {
        while let Some((index, mut plaintext)) = self.next_plaintext().await? {
            let offset = index * CHUNK;
            plaintext.truncate(self.wanted.end.saturating_sub(offset).min(CHUNK) as usize);
            let skipped = self.wanted.start.saturating_sub(offset).min(plaintext.len() as u64);
            plaintext.drain(..skipped as usize);
            if !plaintext.is_empty() {
                self.wanted.start += plaintext.len() as u64;
                self.handed_over += plaintext.len() as u64;
                self.progress.report(self.handed_over);
                return Ok(Some(plaintext));
            }
        }
        Ok(None)
    }

    /// Writes the rest to `writer`. After an error, what was written is genuine but incomplete.
    pub async fn write_to(&mut self, writer: &mut (impl AsyncWrite + Unpin)) -> Result<()> {
        while let Some(chunk) = self.next_chunk().await? {
            writer.write_all(&chunk).await?;
        }
        Ok(writer.flush().await?)
    }

    /// The rest as a reader, say for [`User::put_stream`](crate::User::put_stream).
    pub fn into_reader(self) -> impl AsyncRead + Send + Unpin {
        let next = |mut download: Self| async move {
            let chunk = download.next_chunk().await.map_err(std::io::Error::other)?;
            Ok::<_, std::io::Error>(chunk.map(|chunk| (Bytes::from(chunk), download)))
        };
        StreamReader::new(stream::try_unfold(self, next).fuse().boxed())
    }

    /// Writes the rest to a file, which appears whole or not at all. A new file has mode 0600, and
    /// one that is replaced keeps its own. A device or a pipe is written to directly.
    pub async fn save(&mut self, path: impl AsRef<Path>) -> Result<()> {
        let mut file = Destination::open(path.as_ref().to_owned()).await?;
        while let Some(chunk) = self.next_chunk().await? {
            file.write(chunk).await?;
        }
        Ok(file.finish().await?)
    }

    async fn next_plaintext(&mut self) -> Result<Option<(u64, Vec<u8>)>> {
        self.call.next_plaintext(&mut self.chunks, &mut self.sent).await
    }
}

impl Call {
    /// `sent` is the GET that `chunks` answer.
    pub(super) async fn next_plaintext(
        &mut self,
        chunks: &mut Chunks,
        sent: &mut Submit,
    ) -> Result<Option<(u64, Vec<u8>)>> {
        let mut backoff = self.line.backoff();
        loop {
            match chunks.next().await {
                Ok(chunk) => return Ok(chunk),
                Err(Failure::Content(altered @ ContentError::Altered)) => {
                    return Err(Error::bad_reply(altered));
                }
                Err(Failure::Content(other)) => return Err(Error::Unreadable(other.to_string())),
                Err(Failure::Read(lost)) => {
                    self.line.wait_to_retry(lost.into(), &mut backoff).await?
                }
            }
            // The same request gets the same entry again, and every chunk is checked against the
            // root that the first answer gave.
            sent.content = Transfer::Fetch(chunks.unread());
            let (SubmitReply::Entered { manifest: Some(_), .. }, body) =
                self.line.exchange(sent, &Bytes::new()).await?
            else {
                return Err(Error::Contended);
            };
            chunks.resume_with(body);
        }
    }
}

impl fmt::Debug for Download {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Download").field("info", self.info()).finish_non_exhaustive()
    }
}
