//! Content: padded, encrypted in chunks, and bound to one Merkle root.
//!
//! 64 chunks make a part, the unit of uploading and storing. A part is a whole subtree of the chunk
//! tree, so a reader checks the parts' roots against the content's root, then one part's leaves
//! against its root, then each chunk against its leaf, and never holds the whole tree.

use std::ops::Range;

use borsh::{BorshDeserialize, BorshSerialize};
use dryoc::classic::crypto_secretbox::{crypto_secretbox_easy, crypto_secretbox_open_detached};
use rs_merkle::{Hasher, MerkleTree};

use crate::Hash;
use crate::crypto::{Secret, TAG_BYTES};

pub const CHUNK_BYTES: usize = 64 * 1024;
pub const SEALED_CHUNK_BYTES: usize = CHUNK_BYTES + TAG_BYTES;
pub const PART_CHUNKS: u64 = 64;
pub const PART_BYTES: usize = CHUNK_BYTES * PART_CHUNKS as usize;
pub const SEALED_PART_BYTES: usize = SEALED_CHUNK_BYTES * PART_CHUNKS as usize;
pub const MAX_CONTENT_BYTES: u64 = 256 << 30;
/// Padmé hides little at very small sizes, where "yes" and "no" would differ.
const MIN_PADDED_BYTES: u64 = 256;

/// The length after Padmé padding, which adds at most 12% and far less to large content.
pub fn padded_len(len: u64) -> u64 {
    let len = len.max(MIN_PADDED_BYTES);
    let exponent = len.ilog2();
    let low_bits = (1 << (exponent - exponent.ilog2() - 1)) - 1;
    len.saturating_add(low_bits) & !low_bits
}

/// The ciphertext's length and the root of its chunk tree. The root alone does not fix the number
/// of leaves, so every count here comes from the length.
#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct ContentId {
    pub len: u64,
    pub root: Hash,
}

impl ContentId {
    /// Whether some content within the size limit has this length.
    pub fn is_possible(&self) -> bool {
        let last_chunk = self.len % SEALED_CHUNK_BYTES as u64;
        (last_chunk == 0 || last_chunk > TAG_BYTES as u64)
            && (1..=MAX_CONTENT_BYTES).contains(&self.padded_len())
    }

    pub fn padded_len(&self) -> u64 {
        self.len.saturating_sub(self.chunk_count() * TAG_BYTES as u64)
    }

    pub fn chunk_count(&self) -> u64 {
        self.len.div_ceil(SEALED_CHUNK_BYTES as u64)
    }

    pub fn part_count(&self) -> u64 {
        self.chunk_count().div_ceil(PART_CHUNKS)
    }

    /// The chunks of one part.
    pub fn chunks_of_part(&self, part: u64) -> Range<u64> {
        self.clamp(part * PART_CHUNKS..(part + 1) * PART_CHUNKS)
    }

    /// Those of `chunks` that exist.
    pub fn clamp(&self, chunks: Range<u64>) -> Range<u64> {
        let end = chunks.end.min(self.chunk_count());
        chunks.start.min(end)..end
    }

    /// The ciphertext bytes in `chunks`, which must exist.
    pub fn sealed_len(&self, chunks: Range<u64>) -> usize {
        let offset = |chunk: u64| (chunk * SEALED_CHUNK_BYTES as u64).min(self.len);
        (offset(chunks.end) - offset(chunks.start)) as usize
    }

    /// Joins parts into the content that they make.
    pub fn of_parts(parts: &[Self]) -> Self {
        let roots: Vec<Hash> = parts.iter().map(|part| part.root).collect();
        Self { len: parts.iter().map(|part| part.len).sum(), root: root(&roots) }
    }

    /// Hashes the ciphertext of one part, and returns its leaves too.
    pub fn of_part(ciphertext: &[u8]) -> (Self, Vec<Hash>) {
        let leaves: Vec<Hash> = ciphertext.chunks(SEALED_CHUNK_BYTES).map(leaf).collect();
        (Self::of_leaves(ciphertext.len(), &leaves), leaves)
    }

    pub fn of_leaves(ciphertext_len: usize, leaves: &[Hash]) -> Self {
        Self { len: ciphertext_len as u64, root: root(leaves) }
    }
}

/// The length of the ciphertext of so many padded bytes.
pub fn sealed_len(padded_len: usize) -> usize {
    padded_len + padded_len.div_ceil(CHUNK_BYTES) * TAG_BYTES
}

/// Encrypts part number `part`, already padded. A key must never seal two plaintexts at one place.
pub fn seal_part(data_key: &Secret, part: u64, plaintext: &[u8]) -> Vec<u8> {
    let mut ciphertext = vec![0; sealed_len(plaintext.len())];
    part_chunks(part, plaintext, &mut ciphertext).for_each(|chunk| _ = chunk.seal(data_key));
    ciphertext
}

/// The same work in pieces that can go to several threads. `ciphertext` has [`sealed_len`] bytes.
pub fn part_chunks<'a>(
    part: u64,
    plaintext: &'a [u8],
    ciphertext: &'a mut [u8],
) -> impl Iterator<Item = UnsealedChunk<'a>> {
    let places = ciphertext.chunks_mut(SEALED_CHUNK_BYTES).zip(part * PART_CHUNKS..);
    let chunks = plaintext.chunks(CHUNK_BYTES).zip(places);
    chunks.map(|(plaintext, (sealed, index))| UnsealedChunk { index, plaintext, sealed })
}

pub struct UnsealedChunk<'a> {
    index: u64,
    plaintext: &'a [u8],
    sealed: &'a mut [u8],
}

impl<'a> UnsealedChunk<'a> {
    pub fn seal(self, data_key: &Secret) -> &'a [u8] {
        #[expect(clippy::expect_used, reason = "it fails only if the room is too small")]
        crypto_secretbox_easy(self.sealed, self.plaintext, &nonce(self.index), data_key.expose())
            .expect("room for the chunk and its tag");
        self.sealed
    }
}

/// The hashes at one level under a root that the writer signed.
#[derive(Debug)]
pub struct CheckedHashes(Vec<Hash>);

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum ContentError {
    #[error("the content is not what its writer signed")]
    Altered,
    #[error("the content does not decrypt with the key that its writer left")]
    Undecryptable,
}

impl CheckedHashes {
    pub fn parts(content: &ContentId, bytes: &[u8]) -> Result<Self, ContentError> {
        Self::new(Some(&content.root), content.part_count(), bytes)
    }

    /// Given the checked roots of the parts, checks the leaves of one.
    pub fn leaves(
        &self,
        content: &ContentId,
        part: u64,
        bytes: &[u8],
    ) -> Result<Self, ContentError> {
        let chunks = content.chunks_of_part(part);
        Self::new(self.0.get(part as usize), chunks.end - chunks.start, bytes)
    }

    /// Given the checked leaves of its part, checks and decrypts chunk number `index`. Readers know
    /// the data key too, so it is the leaf and not Poly1305 that shows who wrote the chunk.
    pub fn open_chunk(
        &self,
        data_key: &Secret,
        index: u64,
        sealed: &[u8],
    ) -> Result<Vec<u8>, ContentError> {
        if self.0.get((index % PART_CHUNKS) as usize) != Some(&leaf(sealed)) {
            return Err(ContentError::Altered);
        }
        let (tag, body) = sealed.split_first_chunk().ok_or(ContentError::Undecryptable)?;
        let mut plaintext = vec![0; body.len()];
        crypto_secretbox_open_detached(&mut plaintext, body, tag, &nonce(index), data_key.expose())
            .map_or(Err(ContentError::Undecryptable), |()| Ok(plaintext))
    }

    fn new(expected: Option<&Hash>, count: u64, bytes: &[u8]) -> Result<Self, ContentError> {
        let hashes: Vec<Hash> = bytes.as_chunks().0.iter().copied().map(Hash).collect();
        let matches = bytes.len() as u64 == count * 32 && expected == Some(&root(&hashes));
        matches.then_some(Self(hashes)).ok_or(ContentError::Altered)
    }
}

fn nonce(chunk: u64) -> [u8; 24] {
    let mut nonce = [0; 24];
    nonce[..8].copy_from_slice(&chunk.to_le_bytes());
    nonce
}

pub fn leaf(sealed_chunk: &[u8]) -> Hash {
    Hash(ChunkTree::hash(sealed_chunk))
}

fn root(hashes: &[Hash]) -> Hash {
    let hashes: Vec<[u8; 32]> = hashes.iter().map(|hash| hash.0).collect();
    MerkleTree::<ChunkTree>::from_leaves(&hashes).root().map_or(Hash::ZERO, Hash)
}

/// Tells leaves from inner nodes, or 64 bytes of ciphertext could pose as a subtree.
#[derive(Clone)]
struct ChunkTree;

impl Hasher for ChunkTree {
    type Hash = [u8; 32];

    fn hash(data: &[u8]) -> [u8; 32] {
        Hash::of("chunk", &[data]).0
    }

    fn concat_and_hash(left: &[u8; 32], right: Option<&[u8; 32]>) -> [u8; 32] {
        right.map_or(*left, |right| Hash::of("chunk-node", &[left, right]).0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn bytes_of(hashes: &[Hash]) -> Vec<u8> {
        hashes.iter().flat_map(|hash| hash.0).collect()
    }

    #[test]
    fn padding_follows_padme() {
        for (len, padded) in [(0, 256), (257, 272), (1000, 1024), (1025, 1088), (1 << 30, 1 << 30)]
        {
            assert_eq!(padded_len(len), padded);
        }
        for len in (256..1 << 34).step_by(999_983) {
            assert!((len..=len + len / 8).contains(&padded_len(len)));
            assert_eq!(padded_len(padded_len(len)), padded_len(len));
        }
    }

    #[test]
    fn the_tree_over_parts_is_the_tree_over_chunks() {
        for count in [1u32, 2, 3, 63, 64, 65, 128, 129, 200, 321] {
            let leaves: Vec<Hash> = (0..count).map(|n| leaf(&n.to_le_bytes())).collect();
            let parts: Vec<Hash> = leaves.chunks(PART_CHUNKS as usize).map(root).collect();
            assert_eq!(root(&parts), root(&leaves), "{count}");
        }
    }

    #[test]
    fn a_leaf_cannot_pose_as_a_node() {
        let pair = [leaf(b"a"), leaf(b"b")];
        assert_ne!(leaf(&bytes_of(&pair)), root(&pair));
    }

    #[test]
    fn only_the_writers_chunks_open_and_only_in_their_place() {
        let key = Secret::generate();
        let sealed = seal_part(&key, 0, &vec![5; 2 * CHUNK_BYTES]);
        let (content, leaves) = ContentId::of_part(&sealed);
        let (first, second) = sealed.split_at(SEALED_CHUNK_BYTES);
        assert_ne!(first, second);

        let parts = CheckedHashes::parts(&content, &content.root.0).unwrap();
        let checked = parts.leaves(&content, 0, &bytes_of(&leaves)).unwrap();
        assert_eq!(checked.open_chunk(&key, 1, second), Ok(vec![5; CHUNK_BYTES]));
        assert_eq!(checked.open_chunk(&key, 0, second), Err(ContentError::Altered));
        let by_a_reader = seal_part(&key, 0, &vec![6; CHUNK_BYTES]);
        assert_eq!(checked.open_chunk(&key, 0, &by_a_reader), Err(ContentError::Altered));

        assert!(CheckedHashes::parts(&content, &[0; 32]).is_err());
        assert!(parts.leaves(&content, 0, &bytes_of(&[leaves[1], leaves[0]])).is_err());
        // The root alone is a valid one-leaf tree; only the count rules it out.
        assert!(parts.leaves(&content, 0, &content.root.0).is_err());
    }

    #[test]
    fn the_vector_cipher_agrees_with_the_portable_one() {
        let key = Secret::generate();
        let plaintext: Vec<u8> = (0..CHUNK_BYTES).map(|at| (at % 251) as u8).collect();
        for len in (1..2200).chain(CHUNK_BYTES - 1100..=CHUNK_BYTES) {
            let (part, mut portable) = (len as u64, Vec::new());
            key.seal_onto(&nonce(part * PART_CHUNKS), &plaintext[..len], &mut portable);
            assert!(seal_part(&key, part, &plaintext[..len]) == portable, "{len}");

            let checked = CheckedHashes(vec![leaf(&portable)]);
            let opened = |key| checked.open_chunk(key, part * PART_CHUNKS, &portable);
            assert!(opened(&key).unwrap() == plaintext[..len], "{len}");
            assert_eq!(opened(&Secret::from_bytes([0; 32])), Err(ContentError::Undecryptable));
        }
    }

    #[test]
    fn impossible_lengths_are_known() {
        let possible = |len| ContentId { len, root: Hash::ZERO }.is_possible();
        let chunk = SEALED_CHUNK_BYTES as u64;
        assert!([17, chunk, chunk + 17].into_iter().all(possible));
        assert!(![0, 16, chunk + 1, chunk + 16, 1 << 40, u64::MAX].into_iter().any(possible));
    }
}
