//! A store for tests, which keeps a server's rules and counts.
#![allow(clippy::unwrap_used, clippy::expect_used, reason = "it checks its callers")]

use std::collections::{BTreeMap, HashMap};
use std::sync::{Arc, Mutex, MutexGuard};

use async_trait::async_trait;
use bytes::Bytes;
use ghostor_proto::segment::{
    BLOCK_BYTES, Blocks, MAX_BLOCKS_PER_READ, MAX_RANGES_PER_READ, MAX_SEGMENT_BYTES, SegmentName,
};

use crate::{Folder, Room, RootVersion, Store, StoreError, StoredRoot, Swap};

const ALLOWANCE: usize = 8 << 20;

pub struct Memory(Mutex<State>);

#[derive(Clone, Default)]
pub struct State {
    pub root: Bytes,
    pub version: u64,
    pub held: BTreeMap<SegmentName, Bytes>,
    pub loose: HashMap<SegmentName, Bytes>,
    /// Readable, until a test ends the grace period by clearing this.
    pub dropped: HashMap<SegmentName, Bytes>,
    pub credit: Option<usize>,
    /// After so many more swaps, the next one is made and its answer lost.
    pub swaps_before_loss: Option<u32>,
    pub uploaded: usize,
    pub fetched: usize,
    pub reads: usize,
}

impl Memory {
    pub fn folder() -> (Arc<Self>, Folder) {
        let store =
            Arc::new(Self(Mutex::new(State { root: Folder::first_root(), ..State::default() })));
        (store.clone(), Folder::new(store))
    }

    pub fn state(&self) -> MutexGuard<'_, State> {
        self.0.lock().unwrap()
    }

    /// Bytes uploaded, bytes fetched and reads, since the last call.
    pub fn traffic(&self) -> (usize, usize, usize) {
        let State { uploaded, fetched, reads, .. } = &mut *self.state();
        (std::mem::take(uploaded), std::mem::take(fetched), std::mem::take(reads))
    }
}

impl State {
    pub fn held_bytes(&self) -> usize {
        self.held.values().map(Bytes::len).sum()
    }
}

#[async_trait]
impl Store for Memory {
    async fn read_root(&self) -> Result<StoredRoot, StoreError> {
        tokio::task::yield_now().await;
        let state = self.state();
        Ok(StoredRoot { version: RootVersion(state.version), bytes: state.root.clone() })
    }

    async fn swap_root(&self, swap: Swap) -> Result<Option<RootVersion>, StoreError> {
        tokio::task::yield_now().await;
        let state = &mut *self.state();
        if swap.expected.0 != state.version {
            return Ok(None);
        }
        let grown = state.held_bytes().saturating_add_signed(swap.growth as isize);
        if swap.growth > 0 && state.credit.is_some_and(|credit| grown > credit) {
            return Err(StoreError::Full("no credit".into()));
        }
        for name in swap.add {
            state.held.insert(name, state.loose.remove(&name).expect("a loose segment"));
        }
        for name in swap.drop {
            state.loose.remove(&name);
            state.dropped.extend(state.held.remove_entry(&name));
        }
        (state.root, state.version) = (swap.root, state.version + 1);
        let is_lost = state.swaps_before_loss == Some(0);
        state.swaps_before_loss = state.swaps_before_loss.and_then(|count| count.checked_sub(1));
        if is_lost {
            Err(StoreError::Failed("no answer".into()))
        } else {
            Ok(Some(RootVersion(state.version)))
        }
    }

    async fn put_segment(
        &self,
        name: SegmentName,
        bytes: Bytes,
        room: Room,
    ) -> Result<(), StoreError> {
        assert!(bytes.len() <= MAX_SEGMENT_BYTES && bytes.len().is_multiple_of(BLOCK_BYTES));
        let mut state = self.state();
        if let Some(credit) = state.credit {
            let used = state.held_bytes() + state.loose.values().map(Bytes::len).sum::<usize>();
            if used + bytes.len() > credit + if room == Room::Allowance { ALLOWANCE } else { 0 } {
                return Err(StoreError::Full("no credit".into()));
            }
        }
        state.uploaded += bytes.len();
        state.loose.insert(name, bytes);
        Ok(())
    }

    async fn read_segments(&self, ranges: &[Blocks]) -> Result<Vec<Option<Bytes>>, StoreError> {
        let blocks: usize = ranges.iter().map(|range| range.count as usize).sum();
        assert!(ranges.len() <= MAX_RANGES_PER_READ && blocks <= MAX_BLOCKS_PER_READ);
        let mut state = self.state();
        (state.reads, state.fetched) = (state.reads + 1, state.fetched + blocks * BLOCK_BYTES);
        let read = |Blocks { segment, first, count }: &Blocks| {
            let bytes = state.held.get(segment).or(state.loose.get(segment));
            let bytes = bytes.or(state.dropped.get(segment))?;
            let range = *first as usize * BLOCK_BYTES..(first + count) as usize * BLOCK_BYTES;
            (range.end <= bytes.len()).then(|| bytes.slice(range))
        };
        Ok(ranges.iter().map(read).collect())
    }

    fn abandon(&self, _: &[SegmentName]) {}
}
