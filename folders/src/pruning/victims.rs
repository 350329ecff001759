//! Chooses the segments that one round of pruning drops.

use std::collections::HashSet;

use ghostor_proto::segment::{BLOCK_BYTES, MAX_LISTED_SEGMENTS, SegmentName};

use super::marks::{Marks, Usage};
use crate::pieces::{Cargo, Packed, padded_size};

/// The rest of a commit's list is for what the round adds.
const MOST_VICTIMS: usize = MAX_LISTED_SEGMENTS * 3 / 4;
const MOST_MOVED_PIECES: usize = 200_000;

pub struct Victims {
    pub names: HashSet<SegmentName>,
    /// Another round would find more.
    pub are_partial: bool,
    /// Some have something in them that has to be moved.
    pub are_in_use: bool,
    /// All but the root's own tables, which are written anew whenever anything else changes.
    pub worth_a_commit: usize,
}

/// Takes the dead ones, and those under half full as far as `most_moved` bytes go.
pub fn choose(candidates: &[Packed], marks: &Marks, most_moved: u64) -> Victims {
    let live = |packed: &Packed| marks.usage(&packed.name).map_or(0, |usage| usage.bytes);
    let (mut books, mut dead, mut sparse) = (Vec::new(), Vec::new(), Vec::new());
    for packed in candidates {
        match live(packed) {
            0 if packed.cargo == Cargo::Books => books.push(packed),
            0 => dead.push(packed),
            bytes if bytes < u64::from(packed.size / 2) => sparse.push(packed),
            _ => {}
        }
    }
    // A lone small segment is mostly padding, and would be so again.
    for cargo in [Cargo::Content, Cargo::Tree] {
        let of_cargo = || sparse.iter().filter(|packed| packed.cargo == cargo);
        let before: u64 = of_cargo().map(|packed| u64::from(packed.size)).sum();
        if before < padded_size(of_cargo().map(|packed| live(packed)).sum()) + BLOCK_BYTES as u64 {
            sparse.retain(|packed| packed.cargo != cargo);
        }
    }
    dead.sort_by_key(|packed| std::cmp::Reverse(packed.size));
    sparse.sort_by_key(|packed| (live(packed) << 20) / u64::from(packed.size));

    let (mut bytes, mut pieces) = (0, 0);
    let affordable = sparse.iter().take_while(|packed| {
        bytes += live(packed);
        pieces += marks.usage(&packed.name).map_or(0, Usage::pieces);
        bytes <= most_moved && pieces <= MOST_MOVED_PIECES
    });
    let wanted = books.len() + dead.len() + sparse.len();
    let taken_books = books.len().min(MOST_VICTIMS / 2);
    let chosen: Vec<_> = dead.iter().chain(affordable).take(MOST_VICTIMS - taken_books).collect();
    let all = chosen.iter().copied().chain(books.iter().take(taken_books));
    let names: HashSet<SegmentName> = all.map(|packed| packed.name).collect();
    Victims {
        are_partial: names.len() < wanted,
        are_in_use: chosen.len() > dead.len(),
        worth_a_commit: chosen.len() + books.len() - taken_books,
        names,
    }
}
