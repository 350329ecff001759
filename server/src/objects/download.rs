//! Streams the chunks of a GET, each after the hashes that prove it.

use std::collections::VecDeque;
use std::io;
use std::iter::Peekable;
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use futures_util::stream::{self, BoxStream, StreamExt};
use ghostor_proto::content::{ContentId, PART_CHUNKS, SEALED_CHUNK_BYTES};
use tokio::task::JoinHandle;

use super::Objects;
use crate::blobs::{BlobId, Blobs};
use crate::gate::{Budget, FREE_BYTES, Held};
use crate::records::rows::{Content, Part};

/// A quarter of a part, with its leaves.
const READ_AHEAD_BYTES: usize = 16 * SEALED_CHUNK_BYTES + 32 * PART_CHUNKS as usize;
/// Reads under way beside the piece that is being sent.
const READS_AHEAD: usize = 4;

type Spans = Box<dyn Iterator<Item = (BlobId, Range<usize>)> + Send>;
pub type Pieces = BoxStream<'static, io::Result<Bytes>>;

pub struct Download {
    pub id: ContentId,
    pub content: Content,
    pub chunks: Range<u64>,
}

impl Download {
    /// What it keeps in memory from start to end.
    pub fn resident_bytes(&self) -> usize {
        match &self.content {
            Content::Inline(chunk) => chunk.len(),
            Content::Parts(parts) => parts.len() * (size_of::<Part>() + 32),
        }
    }

    pub fn needs_blobs(&self) -> bool {
        matches!(self.content, Content::Parts(_)) && !self.id.clamp(self.chunks.clone()).is_empty()
    }

    fn into_stream(self, blobs: Arc<dyn Blobs>, held: Held, read_ahead: Budget) -> Pieces {
        let (id, chunks) = (self.id, self.id.clamp(self.chunks));
        let parts = match self.content {
            _ if chunks.is_empty() => return stream::empty().boxed(),
            // A lone chunk's leaf is also its part's root and the content's.
            Content::Inline(chunk) => {
                let bytes = [&id.root.0[..], &id.root.0, &chunk].concat();
                return stream::iter([Ok(held.until_sent(bytes))]).boxed();
            }
            Content::Parts(parts) => parts,
        };
        let roots =
            held.until_sent(parts.iter().flat_map(|part| part.id.root.0).collect::<Bytes>());
        let spans = parts.into_iter().zip(0..).flat_map(move |(part, index): (Part, u64)| {
            let (first, _while_parts_are_kept) = (index * PART_CHUNKS, &held);
            spans(part, chunks.start.saturating_sub(first)..chunks.end.saturating_sub(first))
        });
        let spans = (Box::new(spans) as Spans).peekable();
        let reader = Reader { blobs, budget: read_ahead, spans, ahead: VecDeque::new() };
        stream::iter([Ok(roots)]).chain(stream::try_unfold(reader, Reader::next)).boxed()
    }
}

impl Objects {
    /// `held` covers [`Download::resident_bytes`], and is given back with the last piece.
    pub fn stream(&self, download: Download, held: Held, read_ahead: Budget) -> Pieces {
        download.into_stream(self.blobs.clone(), held, read_ahead)
    }
}

/// Where in its blob a part has its leaves, and then `chunks`, counted from the part's start.
fn spans(part: Part, chunks: Range<u64>) -> Vec<(BlobId, Range<usize>)> {
    let chunks = part.id.clamp(chunks);
    let offset = |chunk| part.offset_of(chunk);
    match chunks.start {
        _ if chunks.is_empty() => Vec::new(),
        0 => vec![(part.blob, 0..offset(chunks.end))],
        _ => vec![(part.blob, 0..offset(0)), (part.blob, offset(chunks.start)..offset(chunks.end))],
    }
}

struct Reader {
    blobs: Arc<dyn Blobs>,
    budget: Budget,
    /// What no read has begun on.
    spans: Peekable<Spans>,
    ahead: VecDeque<JoinHandle<io::Result<Bytes>>>,
}

impl Reader {
    async fn next(mut self) -> io::Result<Option<(Bytes, Self)>> {
        let piece = match self.ahead.pop_front() {
            Some(begun) => {
                self.read_ahead();
                begun.await?
            }
            None => {
                let held = self.next_len().and_then(|len| self.budget.take(len).ok());
                let Some(read) = self.read(held) else { return Ok(None) };
                self.read_ahead();
                read.await
            }
        };
        let piece = piece.inspect_err(|error| {
            crate::error::log_seldom(format_args!("cannot read stored content: {error}"));
        })?;
        Ok(Some((piece, self)))
    }

    fn read_ahead(&mut self) {
        while self.ahead.len() < READS_AHEAD
            && let Some(held) = self.next_len().and_then(|len| self.budget.take_spare(len))
            && let Some(read) = self.read(Some(held))
        {
            self.ahead.push_back(tokio::spawn(read));
        }
    }

    fn next_len(&mut self) -> Option<usize> {
        self.spans.peek().map(|(_, span)| span.len().min(READ_AHEAD_BYTES))
    }

    /// Takes the next piece off the spans. Without room, that is a small one.
    fn read(
        &mut self,
        held: Option<Held>,
    ) -> Option<impl Future<Output = io::Result<Bytes>> + Send + use<>> {
        let (blob, span) = self.spans.peek_mut()?;
        let step = if held.is_some() { READ_AHEAD_BYTES } else { FREE_BYTES };
        let (blobs, blob) = (self.blobs.clone(), *blob);
        let range = span.start..span.end.min(span.start + step);
        span.start = range.end;
        self.spans.next_if(|(_, span)| span.is_empty());
        Some(async move {
            let piece = blobs.read(blob, range).await?;
            Ok(held.map_or(piece.clone(), |held| held.until_sent(piece)))
        })
    }
}
