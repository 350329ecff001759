//! Ranges of segments, for a member. They never change, so only the key is looked up in turn.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::stream::{self, StreamExt, TryStreamExt};
use ghostor_io::blocking;
use ghostor_proto::Rejection;
use ghostor_proto::segment::{BLOCK_BYTES, Blocks};
use ghostor_proto::wire::{ReadOrder, ReadSegments, SegmentsRead};

use crate::error::{StoreError, log_seldom};
use crate::gate::Budget;
use crate::objects::download::Pieces;
use crate::objects::{Objects, last_entry};
use crate::records::rows::{Content, FolderId};
use crate::records::{Transaction, keys};

const RANGES_AT_ONCE: usize = 8;
const BLOCKS_WITHOUT_ROOM: u32 = 4;
const WAIT_FOR_ROOM: Duration = Duration::from_secs(2);

impl Objects {
    /// The answer begins with which ranges are there, so they are read first, within `budget`.
    pub async fn read_segments(
        self: Arc<Self>,
        call: ReadSegments,
        budget: &Budget,
    ) -> Result<(SegmentsRead, Pieces), Rejection> {
        let ranges = call.order.claim().ranges.clone();
        if !Blocks::fit_one_read(&ranges) {
            return Err(Rejection::Invalid("a range is empty, or the read is too large".into()));
        }
        let folder = self.admit_reader(&call).await?;
        let bytes = ranges.iter().map(Blocks::byte_len).sum::<u64>() as usize;
        let Some(held) = budget.wait_for(bytes, WAIT_FOR_ROOM).await else {
            return self.read_in_small_steps(folder, ranges).await;
        };
        let reads = stream::iter(ranges).map(|range| self.blocks(folder, range));
        let found: Vec<_> = reads.buffered(RANGES_AT_ONCE).try_collect().await?;
        let present = found.iter().map(Option::is_some).collect();
        let pieces = found.into_iter().flatten().map(move |piece| Ok(held.until_sent(piece)));
        Ok((SegmentsRead { present }, stream::iter(pieces).boxed()))
    }

    async fn admit_reader(&self, call: &ReadSegments) -> Result<FolderId, Rejection> {
        let ReadOrder { server, object, header, .. } = *call.order.claim();
        self.require_addressed(server)?;
        let look = move |txn: &Transaction| {
            let folder = txn.get(&keys::folder(object))?;
            Ok::<_, StoreError>((folder, last_entry(txn, object)?.map(|last| last.state.header)))
        };
        let (folder, current) = self.store.look(look).await?;
        let current = current.filter(|current| current.id == header).ok_or(Rejection::WrongKey)?;
        call.order.verify(&current.read_key).map_err(|_| Rejection::WrongKey)?;
        Ok(folder.ok_or(Rejection::NotAFolder)?.id)
    }

    /// Needs no room, so those who hold it and read slowly cannot shut others out.
    async fn read_in_small_steps(
        self: Arc<Self>,
        folder: FolderId,
        ranges: Vec<Blocks>,
    ) -> Result<(SegmentsRead, Pieces), Rejection> {
        let (mut present, mut found) = (Vec::new(), Vec::new());
        for range in ranges {
            let last =
                Blocks { first: range.first.saturating_add(range.count - 1), count: 1, ..range };
            let is_there = self.blocks(folder, last).await?.is_some();
            present.push(is_there);
            found.extend(is_there.then_some(range));
        }
        let blocks = found.into_iter().flat_map(|range| {
            let end = range.first + range.count;
            let firsts = (range.first..end).step_by(BLOCKS_WITHOUT_ROOM as usize);
            firsts.map(move |first| Blocks {
                first,
                count: BLOCKS_WITHOUT_ROOM.min(end - first),
                ..range
            })
        });
        let pieces = stream::iter(blocks).then(move |block| {
            let objects = self.clone();
            async move {
                let read = objects.blocks(folder, block).await.map_err(io::Error::other)?;
                read.ok_or_else(|| io::Error::other("a segment went while it was read"))
            }
        });
        Ok((SegmentsRead { present }, pieces.boxed()))
    }

    /// Fails only if a store is away. Damage to one segment must not keep the others from a reader.
    async fn blocks(&self, folder: FolderId, range: Blocks) -> Result<Option<Bytes>, StoreError> {
        match self.stored_blocks(folder, range).await {
            Err(damage) if !damage.is_away() => {
                log_seldom(format_args!("cannot read a stored segment: {damage}"));
                Ok(None)
            }
            read => read,
        }
    }

    async fn stored_blocks(
        &self,
        folder: FolderId,
        range: Blocks,
    ) -> Result<Option<Bytes>, StoreError> {
        let start = (range.first as usize).saturating_mul(BLOCK_BYTES);
        let end = start.saturating_add(range.byte_len() as usize);
        let (store, key) = (self.store.clone(), keys::segment_body(folder, range.segment));
        match blocking(move || store.settled(&key)).await? {
            None => Ok(None),
            Some(Content::Inline(bytes)) => Ok(bytes.get(start..end).map(Bytes::copy_from_slice)),
            Some(Content::Parts(parts)) => {
                let part = parts.first().filter(|part| part.is_possible());
                let Some(part) = part.filter(|part| end as u64 <= part.id.len) else {
                    return Ok(None);
                };
                let span = part.offset_of(0) + start..part.offset_of(0) + end;
                self.blobs.read(part.blob, span).await.map(Some).map_err(StoreError::of_content)
            }
        }
    }
}
