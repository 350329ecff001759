//! Reads ranges of files. Pieces are opened once and kept in memory for a while, and a file that is
//! read from front to back is fetched ahead.

use std::collections::{HashMap, VecDeque};
use std::ops::Range;
use std::sync::{Arc, Mutex};

use async_trait::async_trait;
use bytes::Bytes;
use ghostor_folders::{self as tree, Change, Content, Edited, Reference, Tip};
use ghostor_proto::Hash;
use tokio::sync::watch;

use crate::lock;
use crate::rope::{Patch, Rope, Stretch};

const MOST_KEPT_BYTES: u64 = 64 << 20;
const BATCH_BYTES: u64 = 4 << 20;
const MOST_AHEAD_BYTES: u64 = 16 << 20;
/// The kernel's own read-ahead is less, and so sets off none of ours.
const SEQUENTIAL_FROM_BYTES: u64 = 512 << 10;
/// The kernel sends several reads at once, in any order.
const SLACK_BYTES: u64 = 1 << 20;

/// Each piece is `None` until its fetch ends. If that fails, the sender goes.
type Coming = watch::Receiver<Option<Bytes>>;

#[derive(Clone, Default)]
pub struct Contents(Arc<Mutex<Kept>>);

#[derive(Default)]
struct Kept {
    /// By the hash and the length that the piece was checked against.
    pieces: HashMap<(Hash, u32), Coming>,
    by_age: VecDeque<(Hash, u32)>,
    bytes: u64,
}

/// How one handle has been read.
#[derive(Default)]
pub struct ReadAhead {
    run: Range<u64>,
    asked_until: u64,
}

impl ReadAhead {
    /// What to fetch besides this read.
    pub fn after(&mut self, read: Range<u64>) -> Option<Range<u64>> {
        if read.start.abs_diff(self.run.end) > SLACK_BYTES {
            *self = Self { run: read.start..read.start, asked_until: 0 };
        }
        self.run.end = self.run.end.max(read.end);
        let (Range { start, end }, from) = (self.run.clone(), self.asked_until.max(self.run.end));
        let window = (2 * (end - start)).min(MOST_AHEAD_BYTES);
        let until = end.saturating_add(window);
        let is_due = end - start >= SEQUENTIAL_FROM_BYTES
            && until >= from.saturating_add(BATCH_BYTES.min(window / 2));
        self.asked_until = if is_due { until } else { self.asked_until };
        is_due.then_some(from..until)
    }
}

impl Contents {
    pub async fn read(
        &self,
        tip: &Tip,
        rope: &Rope,
        range: Range<u64>,
    ) -> Result<Vec<Bytes>, tree::Error> {
        let mut parts = Vec::new();
        for stretch in rope.stretches(range) {
            match stretch {
                Stretch::Stored(range) => {
                    self.read_stored(tip, &rope.stored, range, &mut parts).await?
                }
                Stretch::Patched(Patch { len, source: None, .. }) => parts.push(zeros(len)),
                Stretch::Patched(Patch { len, source: Some((record, skip)), .. }) => {
                    let bytes = Bytes::from(record.read().map_err(tree::Error::Input)?);
                    parts.push(bytes.slice(skip as usize..skip as usize + len as usize));
                }
            }
        }
        Ok(parts)
    }

    pub fn fetch_ahead(&self, tip: Tip, content: Content, range: Range<u64>) {
        let contents = self.clone();
        tokio::spawn(async move {
            let extents = tip.extents(&content, range).await.unwrap_or_default();
            contents.ask_for(&tip, extents.iter().filter_map(|(_, extent)| extent.piece()));
        });
    }

    /// The rope as content of the folder's. It reads and sends only what is near a change.
    pub async fn upload(
        &self,
        change: &mut Change,
        tip: &Tip,
        rope: &Rope,
    ) -> Result<Content, tree::Error> {
        change.upload_edited(&Upload { contents: self, tip, rope }).await
    }

    async fn read_stored(
        &self,
        tip: &Tip,
        content: &Content,
        range: Range<u64>,
        parts: &mut Vec<Bytes>,
    ) -> Result<(), tree::Error> {
        let extents = tip.extents(content, range.clone()).await?;
        let mut coming =
            self.ask_for(tip, extents.iter().filter_map(|(_, extent)| extent.piece())).into_iter();
        for (start, extent) in extents {
            let wanted =
                range.start.saturating_sub(start)..(range.end - start).min(extent.len().into());
            let Some((piece, mut coming)) =
                extent.piece().and_then(|piece| Some((piece, coming.next()?)))
            else {
                parts.push(zeros(wanted.end - wanted.start));
                continue;
            };
            let fetched =
                coming.wait_for(Option::is_some).await.ok().and_then(|bytes| bytes.clone());
            let bytes = match fetched {
                Some(bytes) => bytes,
                // Alone, to learn why.
                None => tip.fetch(&[piece]).await?.pop().ok_or(tree::Error::Broken)??,
            };
            parts.push(bytes.slice(wanted.start as usize..wanted.end as usize));
        }
        Ok(())
    }

    fn ask_for(&self, tip: &Tip, pieces: impl Iterator<Item = Reference>) -> Vec<Coming> {
        let (kept, mut all) = (&mut *lock(&self.0), Vec::new());
        let (mut batch, mut batch_bytes) = (Vec::new(), 0);
        for piece in pieces {
            let key = (piece.hash, piece.len);
            let has_failed =
                |coming: &Coming| coming.has_changed().is_err() && coming.borrow().is_none();
            if kept.pieces.get(&key).is_none_or(has_failed) {
                let (sender, coming) = watch::channel(None);
                kept.add(key, coming);
                batch.push((piece, sender));
                batch_bytes += u64::from(piece.len);
            }
            all.extend(kept.pieces.get(&key).cloned());
            if batch_bytes >= BATCH_BYTES {
                tokio::spawn(fetch(tip.clone(), std::mem::take(&mut batch)));
                batch_bytes = 0;
            }
        }
        if !batch.is_empty() {
            tokio::spawn(fetch(tip.clone(), batch));
        }
        all
    }
}

impl Kept {
    fn add(&mut self, key: (Hash, u32), coming: Coming) {
        // Each takes some room besides its bytes.
        let weight = |(_, len): (Hash, u32)| u64::from(len) + 512;
        while self.bytes > MOST_KEPT_BYTES
            && let Some(oldest) = self.by_age.pop_front()
        {
            self.pieces.remove(&oldest);
            self.bytes -= weight(oldest);
        }
        if self.pieces.insert(key, coming).is_none() {
            self.by_age.push_back(key);
            self.bytes += weight(key);
        }
    }
}

async fn fetch(tip: Tip, batch: Vec<(Reference, watch::Sender<Option<Bytes>>)>) {
    let fetched = tip.fetch(&Vec::from_iter(batch.iter().map(|(piece, _)| *piece))).await;
    for ((_, sender), bytes) in batch.into_iter().zip(fetched.unwrap_or_default()) {
        sender.send_replace(bytes.ok());
    }
}

fn zeros(len: u64) -> Bytes {
    vec![0; len as usize].into()
}

struct Upload<'a> {
    contents: &'a Contents,
    tip: &'a Tip,
    rope: &'a Rope,
}

#[async_trait]
impl Edited for Upload<'_> {
    fn original(&self) -> &Content {
        &self.rope.stored
    }

    fn size(&self) -> u64 {
        self.rope.size
    }

    fn next_change(&self, start: u64) -> u64 {
        self.rope.next_change(start)
    }

    async fn read(&self, range: Range<u64>, buffer: &mut Vec<u8>) -> Result<(), tree::Error> {
        let parts = self.contents.read(self.tip, self.rope, range).await?;
        parts.iter().for_each(|part| buffer.extend_from_slice(part));
        Ok(())
    }
}
