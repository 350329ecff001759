//! Uploading a file that is known to differ from a stored one only in places.

use std::ops::Range;

use async_trait::async_trait;

use super::Change;
use super::content::on_this_thread;
use crate::chunker::{BUFFER_BYTES, Cut};
use crate::error::{Error, Result};
use crate::pieces::MAX_PIECE_BYTES;
use crate::task::Task;
use crate::tree::{Content, Extent};

/// A cut depends on so much of what follows the one before it.
const WINDOW_BYTES: u64 = MAX_PIECE_BYTES as u64;
const KEPT_AT_ONCE_BYTES: u64 = 128 << 20;

#[async_trait]
pub trait Edited: Sync {
    /// Content of this folder's.
    fn original(&self) -> &Content;

    fn size(&self) -> u64;

    /// The first position from `start` on that may differ from the original, or `u64::MAX`. An end
    /// that has moved is such a position.
    fn next_change(&self, start: u64) -> u64;

    /// Appends to the buffer.
    async fn read(&self, range: Range<u64>, buffer: &mut Vec<u8>) -> Result<()>;
}

impl Change {
    /// What [`Change::upload`] would make of the same bytes. It reads only what is near a change, or
    /// has been pruned from the folder.
    pub async fn upload_edited(&mut self, file: &dyn Edited) -> Result<Content> {
        let (chunker, size) = (self.start_content().await?, file.size());
        // The buffer has the bytes that follow the last cut.
        let (mut cut_at, mut buffer) = (0, Vec::new());
        while cut_at < size {
            let kept = self.kept_from(file, cut_at).await?;
            let mut cuts = Vec::from_iter(kept.iter().copied().map(Cut::Held));
            if kept.is_empty() {
                let may_rejoin = cut_at < file.original().size().bytes;
                let end =
                    size.min(cut_at + if may_rejoin { WINDOW_BYTES } else { BUFFER_BYTES as u64 });
                buffer = if cut_at > 0 { on_this_thread(&buffer) } else { buffer };
                file.read(cut_at + buffer.len() as u64..end, &mut buffer).await?;
                if cut_at + buffer.len() as u64 != end {
                    return Err(Error::Broken);
                }
                let chunker = chunker.clone();
                let cut = move || (chunker.cut(buffer, end == size, &mut cuts), cuts);
                (buffer, cuts) = Task::blocking(cut).await;
                cut_at = end - buffer.len() as u64;
            } else {
                cut_at += kept.iter().map(|extent| u64::from(extent.len())).sum::<u64>();
                buffer.clear();
            }
            self.push_or_save(cuts).await?;
        }
        let ended = self.push_or_save(vec![Cut::EndOfFile]).await?;
        self.only_file(ended).await
    }

    /// The original's extents from a cut at `start`, as far as they would be cut again and are held.
    async fn kept_from(&mut self, file: &dyn Edited, start: u64) -> Result<Vec<Extent>> {
        let Some(last_start) = file.next_change(start).checked_sub(WINDOW_BYTES) else {
            return Ok(Vec::new());
        };
        let range = start..(last_start + 1).min(start + KEPT_AT_ONCE_BYTES);
        let extents = file.original().extents_in(self.pages(), range).await?;
        if extents.first().is_none_or(|(first, _)| *first != start) {
            return Ok(Vec::new());
        }
        let holdings = &mut self.uploader.as_mut().ok_or(Error::Broken)?.holdings;
        let pieces = extents.iter().filter_map(|(_, extent)| extent.piece());
        let wanted =
            Vec::from_iter(pieces.inspect(|piece| holdings.hint(*piece)).map(|p| (p.hash, p.len)));
        let held = holdings.find(&wanted).await?;
        let kept = |(_, extent): &(u64, Extent)| match extent.piece() {
            Some(piece) => held
                .get(&piece.hash)
                .filter(|held| held.len == piece.len)
                .map(|held| Extent::Piece(*held)),
            None => Some(*extent),
        };
        Ok(extents.iter().map_while(kept).collect())
    }
}
