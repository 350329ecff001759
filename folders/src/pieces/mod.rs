//! Pieces: compressed, sealed, and packed into segments.

mod fetch;
mod packer;

use aws_lc_rs::aead::{AES_256_GCM, Aad, LessSafeKey, Nonce, UnboundKey};
use borsh::{BorshDeserialize, BorshSerialize};
use bytes::Bytes;
use ghostor_proto::Hash;
use ghostor_proto::segment::{MAX_SEGMENT_BYTES, SegmentName};

use crate::error::Problem;
pub use fetch::fetch;
pub use packer::{Cargo, Packed, Packer, padded_size, segment_hash};

pub const MAX_PIECE_BYTES: usize = 2 << 20;
pub const TAG_BYTES: usize = 16;
const ZSTD_LEVEL: i32 = 3;

/// All that is needed to fetch, open and check one piece.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, BorshSerialize, BorshDeserialize)]
pub struct Reference {
    pub place: Place,
    pub len: u32,
    /// Of the plaintext. Every member knows the key, so only this vouches for the piece.
    pub hash: Hash,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, BorshSerialize, BorshDeserialize)]
pub struct Place {
    pub segment: SegmentName,
    pub key: SegmentKey,
    pub offset: u32,
    pub stored: u32,
}

#[derive(Clone, Copy, PartialEq, Eq, Hash, BorshSerialize, BorshDeserialize)]
pub struct SegmentKey(pub [u8; 32]);

impl Reference {
    pub fn check(&self) -> Result<(), &'static str> {
        let (len, stored) = (self.len as usize, self.place.stored as usize);
        let is_possible = (1..=MAX_PIECE_BYTES).contains(&len)
            && (TAG_BYTES + 1..=TAG_BYTES + len).contains(&stored)
            && u64::from(self.place.offset) + stored as u64 <= MAX_SEGMENT_BYTES as u64;
        is_possible.then_some(()).ok_or("a piece has an impossible size or place")
    }
}

impl SegmentKey {
    fn cipher(&self) -> LessSafeKey {
        #[expect(clippy::expect_used, reason = "it fails only on a key of another length")]
        LessSafeKey::new(UnboundKey::new(&AES_256_GCM, &self.0).expect("a key of 32 bytes"))
    }
}

impl std::fmt::Debug for SegmentKey {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("SegmentKey(..)")
    }
}

/// A key seals one segment, in which no two pieces start at one offset.
fn nonce(offset: u32) -> Nonce {
    let mut nonce = [0; 12];
    nonce[..4].copy_from_slice(&offset.to_le_bytes());
    Nonce::assume_unique_for_key(nonce)
}

/// Plaintext, with its hash.
#[derive(Clone)]
pub struct Piece {
    pub hash: Hash,
    pub bytes: Bytes,
}

impl Piece {
    pub fn new(bytes: Bytes) -> Self {
        Self { hash: piece_hash(&bytes), bytes }
    }
}

fn piece_hash(plaintext: &[u8]) -> Hash {
    Hash::of("folder-piece", &[plaintext])
}

/// A piece as it is sealed: compressed if that makes it shorter, and otherwise as it was.
pub struct Compressed {
    pub hash: Hash,
    pub len: u32,
    pub bytes: Bytes,
}

#[derive(Default)]
pub struct Compressor(Option<zstd::bulk::Compressor<'static>>);

impl Compressor {
    pub fn compress(&mut self, Piece { hash, bytes }: Piece) -> Compressed {
        if self.0.is_none() {
            self.0 = zstd::bulk::Compressor::new(ZSTD_LEVEL).ok();
        }
        let len = bytes.len() as u32;
        let shorter = self.0.as_mut().and_then(|zstd| zstd.compress(&bytes).ok());
        let shorter = shorter.filter(|shorter| shorter.len() < bytes.len());
        Compressed { hash, len, bytes: shorter.map_or(bytes, Bytes::from) }
    }
}

#[derive(Default)]
struct Opener {
    zstd: zstd::bulk::Decompressor<'static>,
    cipher: Option<(SegmentKey, LessSafeKey)>,
}

impl Opener {
    fn open(&mut self, reference: &Reference, sealed: &[u8]) -> Result<Bytes, Problem> {
        let Place { segment, key, offset, .. } = reference.place;
        self.cipher.take_if(|(last, _)| *last != key);
        let (_, cipher) = self.cipher.get_or_insert_with(|| (key, key.cipher()));
        let mut bytes = sealed.to_vec();
        let opened = cipher.open_in_place(nonce(offset), Aad::empty(), &mut bytes);
        let opened_len = opened.map_err(|_| Problem::Spoiled(segment))?.len();
        bytes.truncate(opened_len);

        let len = reference.len as usize;
        if bytes.len() != len {
            // It fails when this is full, whatever size the frame claims.
            let mut expanded = Vec::with_capacity(len);
            let result = self.zstd.decompress_to_buffer(&bytes, &mut expanded);
            result.map_err(|_| Problem::Spoiled(segment))?;
            bytes = expanded;
        }
        let is_genuine = bytes.len() == len && piece_hash(&bytes) == reference.hash;
        is_genuine.then(|| bytes.into()).ok_or(Problem::Spoiled(segment))
    }
}
