//! Fetches many pieces in few reads.

use std::sync::Arc;

use bytes::Bytes;
use futures_util::{StreamExt, stream};
use ghostor_proto::segment::{BLOCK_BYTES, Blocks, MAX_BLOCKS_PER_READ, MAX_RANGES_PER_READ};

use super::{Opener, Reference};
use crate::error::{Problem, Result};
use crate::store::Store;
use crate::task::Task;

const READS_IN_FLIGHT: usize = 2;

/// The checked plaintext of each piece, or why there is none. The caller bounds their total length.
pub async fn fetch(
    store: &Arc<dyn Store>,
    references: &[Reference],
) -> Result<Vec<Result<Bytes, Problem>>> {
    let mut pieces = Vec::with_capacity(references.len());
    let mut wanted = Vec::new();
    for (position, reference) in references.iter().enumerate() {
        pieces.push(Err(match reference.check() {
            Ok(()) => {
                wanted.push((position, *reference));
                Problem::Withheld(reference.place.segment)
            }
            Err(rule) => Problem::Malformed(rule),
        }));
    }
    let reads: Vec<_> = plan(wanted).into_iter().map(|read| read.run(store.clone())).collect();
    let mut reads = stream::iter(reads).buffer_unordered(READS_IN_FLIGHT);
    while let Some(opened) = reads.next().await {
        opened?.into_iter().for_each(|(position, piece)| pieces[position] = piece);
    }
    Ok(pieces)
}

#[derive(Default)]
struct Read {
    ranges: Vec<Blocks>,
    blocks: u32,
    /// Each with its position in the caller's list, and the range that holds it.
    pieces: Vec<(usize, Reference, usize)>,
}

fn plan(mut wanted: Vec<(usize, Reference)>) -> Vec<Read> {
    wanted.sort_unstable_by_key(|(_, reference)| (reference.place.segment, reference.place.offset));
    let mut reads: Vec<Read> = Vec::new();
    for (position, reference) in wanted {
        if !reads.last_mut().is_some_and(|read| read.take(position, reference)) {
            let mut read = Read::default();
            read.take(position, reference);
            reads.push(read);
        }
    }
    reads
}

impl Read {
    /// Returns whether the piece fitted, as one always does into an empty read.
    fn take(&mut self, position: usize, reference: Reference) -> bool {
        let (place, block) = (reference.place, BLOCK_BYTES as u32);
        let (first, end) = (place.offset / block, (place.offset + place.stored).div_ceil(block));
        let is_full = self.ranges.len() == MAX_RANGES_PER_READ;
        let touching = (self.ranges.last_mut())
            .filter(|last| last.segment == place.segment && first <= last.first + last.count);
        let more = end.saturating_sub(touching.as_ref().map_or(first, |r| r.first + r.count));
        if self.blocks + more > MAX_BLOCKS_PER_READ as u32 {
            return false;
        }
        match touching {
            Some(range) => range.count += more,
            None if is_full => return false,
            None => self.ranges.push(Blocks { segment: place.segment, first, count: more }),
        }
        self.blocks += more;
        self.pieces.push((position, reference, self.ranges.len() - 1));
        true
    }

    async fn run(self, store: Arc<dyn Store>) -> Result<Vec<(usize, Result<Bytes, Problem>)>> {
        let answers = store.read_segments(&self.ranges).await?;
        let open_all = move || {
            let mut opener = Opener::default();
            let open = |(position, reference, range): (usize, Reference, usize)| {
                let place = reference.place;
                let start = place.offset as usize - self.ranges[range].first as usize * BLOCK_BYTES;
                let sealed = (answers.get(range).and_then(Option::as_ref))
                    .and_then(|blocks| blocks.get(start..start + place.stored as usize))
                    .ok_or(Problem::Withheld(place.segment));
                (position, sealed.and_then(|sealed| opener.open(&reference, sealed)))
            };
            self.pieces.into_iter().map(open).collect()
        };
        Ok(Task::blocking(open_all).await)
    }
}
