//! Cuts files by their content, at places that depend on the folder's secret.

use bytes::Bytes;
use fastcdc::v2020::{Normalization, cut_gear, select_masks};
use ghostor_proto::crypto::Secret;

use crate::pieces::{MAX_PIECE_BYTES, Piece};
use crate::tree::Extent;

const MIN_PIECE_BYTES: usize = 256 << 10;
const AIMED_PIECE_BYTES: usize = 512 << 10;
/// How much to read before each [`Chunker::cut`], with what the last one left over.
pub const BUFFER_BYTES: usize = 3 * MAX_PIECE_BYTES;

/// What comes next in a row of files.
pub enum Cut {
    Piece(Piece),
    /// Needs no upload.
    Held(Extent),
    EndOfFile,
}

pub struct Chunker {
    gear: Vec<u64>,
    shifted_gear: Vec<u64>,
}

impl Chunker {
    /// The whole table is secret, and not just a seed that is mixed into a public one.
    pub fn new(secret: &Secret) -> Self {
        let word = |byte: u8| {
            let derived = secret.derive("folder-gear", &[&[byte]]);
            u64::from_le_bytes(std::array::from_fn(|position| derived.expose()[position]))
        };
        let gear: Vec<u64> = (0..=u8::MAX).map(word).collect();
        Self { shifted_gear: gear.iter().map(|word| word << 1).collect(), gear }
    }

    /// Adds to `cuts`, and returns the bytes whose cut depends on what follows them.
    pub fn cut(&self, buffer: Vec<u8>, is_last: bool, cuts: &mut Vec<Cut>) -> Vec<u8> {
        let mut rest = Bytes::from(buffer);
        while rest.len() >= MAX_PIECE_BYTES || is_last && !rest.is_empty() {
            let window = &rest[..rest.len().min(MAX_PIECE_BYTES)];
            cuts.push(if is_zeros(window) {
                Cut::Held(Extent::Zeros(rest.split_to(window.len()).len() as u32))
            } else {
                Cut::Piece(Piece::new(rest.split_to(self.first_len(window))))
            });
        }
        rest.to_vec()
    }

    fn first_len(&self, window: &[u8]) -> usize {
        let (strict, loose) = select_masks(AIMED_PIECE_BYTES, Normalization::Level1);
        let (min, aim, max) = (MIN_PIECE_BYTES, AIMED_PIECE_BYTES, MAX_PIECE_BYTES);
        let (gear, shifted) = (&self.gear, &self.shifted_gear);
        cut_gear(window, min, aim, max, strict, loose, strict << 1, loose << 1, gear, shifted).1
    }
}

fn is_zeros(bytes: &[u8]) -> bool {
    bytes.chunks(4096).all(|chunk| chunk == &[0; 4096][..chunk.len()])
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::tests::noise;

    fn lengths(secret: u8, content: &[u8], read_len: usize) -> Vec<usize> {
        let chunker = Chunker::new(&Secret::from_bytes([secret; 32]));
        let (mut cuts, mut rest) = (Vec::new(), Vec::new());
        for read in content.chunks(read_len) {
            rest = chunker.cut([&rest, read].concat(), false, &mut cuts);
        }
        assert!(chunker.cut(rest, true, &mut cuts).is_empty());
        let len = |cut: &Cut| if let Cut::Piece(piece) = cut { piece.bytes.len() } else { 0 };
        cuts.iter().map(len).collect()
    }

    #[test]
    fn cuts_depend_on_content_and_secret_alone() {
        let mut content = noise(1, 12 << 20);
        let cuts = lengths(1, &content, BUFFER_BYTES);
        assert_eq!(cuts.iter().sum::<usize>(), content.len());
        assert_eq!(lengths(1, &content, 999_983), cuts);
        assert!(lengths(2, &content, BUFFER_BYTES).iter().all(|len| !cuts.contains(len)));

        content.insert(5 << 20, 7);
        let moved = lengths(1, &content, BUFFER_BYTES);
        assert_eq!(moved.iter().filter(|len| !cuts.contains(len)).count(), 1);
    }
}
