//! The body of a GET's answer, as checked and decrypted chunks. Other threads check batches of them
//! while the next ones arrive.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;

use futures_util::FutureExt;
use futures_util::future::{self, BoxFuture};
use ghostor_io::{ReadError, cores, start_blocking};
use ghostor_proto::content::{
    CheckedHashes, ContentError, ContentId, PART_CHUNKS, SEALED_CHUNK_BYTES,
};
use ghostor_proto::crypto::Secret;

use crate::transport::Body;

/// It divides a part, so that a batch has one part's leaves.
const BATCH_CHUNKS: u64 = 8;
const MOST_BATCHES: usize = 8;

/// Chunks with their numbers.
type Batch = VecDeque<(u64, Vec<u8>)>;

pub struct Chunks {
    body: Body,
    content: ContentId,
    data_key: Secret,
    unread: Range<u64>,
    parts: Option<CheckedHashes>,
    /// The part that is being read, and its leaves.
    leaves: Option<(u64, Arc<CheckedHashes>)>,
    checking: VecDeque<BoxFuture<'static, Result<Batch, ContentError>>>,
    /// An error stays, so that a caller who reads on gets nothing from beyond the gap.
    ready: Result<Batch, ContentError>,
}

#[derive(Debug, thiserror::Error)]
#[error(transparent)]
pub enum Failure {
    Read(#[from] ReadError),
    Content(#[from] ContentError),
}

impl Chunks {
    pub fn new(body: Body, content: ContentId, data_key: Secret, wanted: Range<u64>) -> Self {
        let (unread, checking, ready) = (content.clamp(wanted), VecDeque::new(), Ok(Batch::new()));
        Self { body, content, data_key, unread, parts: None, leaves: None, checking, ready }
    }

    pub fn unread(&self) -> Range<u64> {
        self.unread.clone()
    }

    /// `body` answers a request for the chunks that are unread.
    pub fn resume_with(&mut self, body: Body) {
        (self.body, self.parts, self.leaves) = (body, None, None);
    }

    pub async fn next(&mut self) -> Result<Option<(u64, Vec<u8>)>, Failure> {
        loop {
            if let Some(chunk) = self.ready.as_mut().map_err(|error| *error)?.pop_front() {
                return Ok(Some(chunk));
            }
            let has_room = self.checking.len() <= cores().min(MOST_BATCHES);
            let may_read = has_room && !self.unread.is_empty();
            let checked = match self.checking.front_mut() {
                Some(oldest) if may_read => oldest.now_or_never(),
                Some(oldest) => Some(oldest.await),
                None if may_read => None,
                None => return Ok(None),
            };
            match checked {
                Some(batch) => {
                    self.checking.pop_front();
                    self.ready = batch;
                }
                None => self.read_batch().await?,
            }
        }
    }

    async fn read_batch(&mut self) -> Result<(), Failure> {
        let first = self.unread.start;
        let indices = first..(first + 1).next_multiple_of(BATCH_CHUNKS).min(self.unread.end);
        let (leaves, data_key) =
            (self.leaves_of(first / PART_CHUNKS).await?, self.data_key.clone());
        let len = self.content.sealed_len(indices.clone());
        let mut sealed = Vec::with_capacity(len);
        self.body.append_to(&mut sealed, len).await?;
        self.unread.start = indices.end;
        let check = move || {
            let open = |(index, chunk)| Ok((index, leaves.open_chunk(&data_key, index, chunk)?));
            indices.zip(sealed.chunks(SEALED_CHUNK_BYTES)).map(open).collect()
        };
        self.checking.push_back(match len {
            ..=SEALED_CHUNK_BYTES => future::ready(check()).boxed(),
            _ => start_blocking(check).boxed(),
        });
        Ok(())
    }

    async fn leaves_of(&mut self, part: u64) -> Result<Arc<CheckedHashes>, Failure> {
        if let Some((_, leaves)) = self.leaves.as_ref().filter(|(known, _)| *known == part) {
            return Ok(leaves.clone());
        }
        let content = &self.content;
        let parts = match &mut self.parts {
            Some(parts) => parts,
            unread => {
                let roots = self.body.exactly(content.part_count() as usize * 32).await?;
                unread.insert(CheckedHashes::parts(content, &roots)?)
            }
        };
        let bytes = self.body.exactly(content.chunks_of_part(part).count() * 32).await?;
        let leaves = Arc::new(parts.leaves(content, part, &bytes)?);
        Ok(self.leaves.insert((part, leaves)).1.clone())
    }
}
