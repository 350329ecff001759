//! Streams the chunks of a GET, each after the hashes that prove it.

use std::io;
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use futures_util::stream::{self, BoxStream, StreamExt};
use ghostor_proto::content::{ContentId, PART_CHUNKS};

use crate::blobs::{BlobId, Blobs};
use crate::store::rows::{Content, Part};

/// Chunks read at a time, and so the most that a slow reader keeps in the server's memory.
const CHUNKS_PER_READ: u64 = 8;

pub struct Download {
    pub id: ContentId,
    pub content: Content,
    pub chunks: Range<u64>,
}

impl Download {
    pub fn into_stream(self, blobs: Arc<dyn Blobs>) -> BoxStream<'static, io::Result<Bytes>> {
        let (id, chunks) = (self.id, self.id.clamp(self.chunks));
        let parts = match self.content {
            _ if chunks.is_empty() => return stream::empty().boxed(),
            // A lone chunk's leaf is also its part's root and the content's.
            Content::Inline(chunk) => {
                let bytes = [&id.root.0[..], &id.root.0, &chunk].concat();
                return stream::iter([Ok(bytes.into())]).boxed();
            }
            Content::Parts(parts) => parts,
        };
        let roots: Bytes = parts.iter().flat_map(|part| part.id.root.0).collect();
        let reads = parts.into_iter().zip(0..).flat_map(move |(part, index): (Part, u64)| {
            let first = index * PART_CHUNKS;
            reads(part, chunks.start.saturating_sub(first)..chunks.end.saturating_sub(first))
        });
        let pieces = stream::iter(reads).then(move |(blob, range)| {
            let blobs = blobs.clone();
            async move {
                let piece = blobs.read(blob, range).await;
                piece.inspect_err(|error| tracing::error!("cannot read stored content: {error}"))
            }
        });
        stream::iter([Ok(roots)]).chain(pieces).boxed()
    }
}

/// Where in its blob a part has its leaves, and then `chunks`, counted from the part's start.
fn reads(part: Part, chunks: Range<u64>) -> Vec<(BlobId, Range<usize>)> {
    let chunks = part.id.clamp(chunks);
    let offset = |chunk| part.id.chunk_count() as usize * 32 + part.id.sealed_len(0..chunk);
    let leaves = (!chunks.is_empty()).then(|| 0..offset(0));
    let runs = chunks.clone().step_by(CHUNKS_PER_READ as usize);
    let runs = runs.map(|start| offset(start)..offset((start + CHUNKS_PER_READ).min(chunks.end)));
    leaves.into_iter().chain(runs).map(|range| (part.blob, range)).collect()
}
