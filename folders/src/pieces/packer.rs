//! Fills segments with pieces, and uploads each as it is closed.

use std::collections::VecDeque;
use std::sync::Arc;

use aws_lc_rs::aead::{Aad, LessSafeKey};
use borsh::{BorshDeserialize, BorshSerialize};
use bytes::Bytes;
use ghostor_proto::Hash;
use ghostor_proto::content::padded_len;
use ghostor_proto::crypto::random;
use ghostor_proto::segment::{BLOCK_BYTES, MAX_SEGMENT_BYTES, SegmentName};

use super::{Compressed, Compressor, Piece, Place, Reference, SegmentKey, TAG_BYTES, nonce};
use crate::error::{Error, Result};
use crate::store::{Room, Store};
use crate::task::Task;

const UPLOADS_IN_FLIGHT: usize = 4;

/// What a segment holds. Each is packed apart, so that a listing fetches no content.
#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub enum Cargo {
    Content,
    /// Directories, and files' lists of pieces.
    Tree,
    /// The root's own tables. No snapshot refers to them.
    Books,
}

/// A segment that has been uploaded.
#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Packed {
    pub name: SegmentName,
    pub cargo: Cargo,
    pub size: u32,
    /// The bytes in use when it was written, or last pruned.
    pub live: u32,
    /// Of the ciphertext, for copying it unopened.
    pub hash: Hash,
}

pub struct Packer {
    store: Arc<dyn Store>,
    room: Room,
    compressor: Compressor,
    open: [Option<Pack>; 3],
    uploads: VecDeque<Task<Result<Packed>>>,
    uploaded: Vec<Packed>,
    /// Every segment that was sent, whatever came of it.
    sent: Vec<SegmentName>,
    sent_bytes: u64,
    /// References to a segment that never arrived have been handed out.
    is_broken: bool,
}

impl Packer {
    pub fn new(store: Arc<dyn Store>, room: Room) -> Self {
        Self {
            store,
            room,
            compressor: Compressor::default(),
            open: Default::default(),
            uploads: VecDeque::new(),
            uploaded: Vec::new(),
            sent: Vec::new(),
            sent_bytes: 0,
            is_broken: false,
        }
    }

    /// For a small piece, since it is compressed on this thread.
    pub async fn add_plain(&mut self, cargo: Cargo, piece: Piece) -> Result<Reference> {
        let compressed = self.compressor.compress(piece);
        self.add(cargo, &compressed).await
    }

    /// The reference can be followed after the next [`Packer::flush`].
    pub async fn add(&mut self, cargo: Cargo, piece: &Compressed) -> Result<Reference> {
        if self.open[cargo as usize].as_ref().is_some_and(|pack| !pack.has_room_for(piece)) {
            self.close(cargo);
            self.wait_until_in_flight(UPLOADS_IN_FLIGHT).await?;
        }
        let place = self.open[cargo as usize].get_or_insert_with(Pack::new).seal(&piece.bytes);
        Ok(Reference { place, len: piece.len, hash: piece.hash })
    }

    /// Starts the upload. A commit shows the key to all who are members then, so nothing may be
    /// added to the segment later.
    pub fn close(&mut self, cargo: Cargo) {
        let Some(pack) = self.open[cargo as usize].take() else { return };
        let (store, room, name) = (self.store.clone(), self.room, pack.name);
        let live = pack.bytes.len() as u32;
        self.sent.push(name);
        self.sent_bytes += padded_size(live.into());
        self.uploads.push_back(Task::start(async move {
            let (bytes, hash) = Task::blocking(|| pack.finish()).await;
            let size = bytes.len() as u32;
            store.put_segment(name, bytes, room).await?;
            Ok(Packed { name, cargo, size, live, hash })
        }));
    }

    /// Uploads all that has been added, and returns the segments that no commit holds yet.
    pub async fn flush(&mut self) -> Result<Vec<Packed>> {
        [Cargo::Content, Cargo::Tree, Cargo::Books].into_iter().for_each(|cargo| self.close(cargo));
        self.wait_until_in_flight(0).await?;
        Ok(self.uploaded.clone())
    }

    pub fn uncommitted_bytes(&self) -> u64 {
        self.sent_bytes
    }

    /// A commit has added all that was flushed.
    pub fn committed(&mut self) {
        self.uploaded.clear();
        self.sent.clear();
        self.sent_bytes = 0;
    }

    /// Gives up all that is not committed, and returns the segments that may be lying loose.
    pub async fn abandon(&mut self) -> Vec<SegmentName> {
        // One that arrived after it was dropped would take up room until it expires.
        while let Some(upload) = self.uploads.pop_front() {
            let _ = upload.await;
        }
        let names = std::mem::take(&mut self.sent);
        self.store.abandon(&names);
        *self = Self::new(self.store.clone(), self.room);
        names
    }

    async fn wait_until_in_flight(&mut self, most: usize) -> Result<()> {
        while self.uploads.len() > most
            && let Some(upload) = self.uploads.front_mut()
        {
            let result = upload.await;
            self.uploads.pop_front();
            self.is_broken |= result.is_err();
            self.uploaded.push(result?);
        }
        if self.is_broken { Err(Error::Broken) } else { Ok(()) }
    }
}

impl Drop for Packer {
    fn drop(&mut self) {
        self.store.abandon(&self.sent);
    }
}

/// Whole blocks, and coarser still for a large segment, so that its size does not show the cuts.
pub fn padded_size(live: u64) -> u64 {
    padded_len(live + TAG_BYTES as u64).next_multiple_of(BLOCK_BYTES as u64)
}

pub fn segment_hash(ciphertext: &[u8]) -> Hash {
    Hash::of("folder-segment", &[ciphertext])
}

struct Pack {
    name: SegmentName,
    key: SegmentKey,
    cipher: LessSafeKey,
    bytes: Vec<u8>,
}

impl Pack {
    fn new() -> Self {
        let key = SegmentKey(random());
        Self { name: SegmentName::generate(), cipher: key.cipher(), key, bytes: Vec::new() }
    }

    /// The padding takes a tag too.
    fn has_room_for(&self, piece: &Compressed) -> bool {
        self.bytes.len() + piece.bytes.len() + 2 * TAG_BYTES <= MAX_SEGMENT_BYTES
    }

    fn seal(&mut self, plaintext: &[u8]) -> Place {
        let (start, end) = (self.bytes.len(), self.bytes.len() + plaintext.len() + TAG_BYTES);
        if end > BLOCK_BYTES {
            self.bytes.reserve_exact(MAX_SEGMENT_BYTES - start);
        }
        self.bytes.extend_from_slice(plaintext);
        let (offset, body) = (start as u32, &mut self.bytes[start..]);
        #[expect(clippy::expect_used, reason = "it fails only on many gigabytes")]
        let tag = (self.cipher.seal_in_place_separate_tag(nonce(offset), Aad::empty(), body))
            .expect("a piece of a few megabytes");
        self.bytes.extend_from_slice(tag.as_ref());
        Place { segment: self.name, key: self.key, offset, stored: (end - start) as u32 }
    }

    /// The padding is sealed zeros, which the server cannot tell from a piece.
    fn finish(mut self) -> (Bytes, Hash) {
        let live = self.bytes.len();
        self.seal(&vec![0; padded_size(live as u64) as usize - live - TAG_BYTES]);
        let hash = segment_hash(&self.bytes);
        (self.bytes.into(), hash)
    }
}
