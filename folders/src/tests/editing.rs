//! Uploading only what is near a change.

use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use async_trait::async_trait;

use super::*;
use crate::{Content, Edited};

struct File {
    original: Content,
    bytes: Vec<u8>,
    changed: Range<u64>,
    read: AtomicU64,
}

#[async_trait]
impl Edited for File {
    fn original(&self) -> &Content {
        &self.original
    }

    fn size(&self) -> u64 {
        self.bytes.len() as u64
    }

    fn next_change(&self, start: u64) -> u64 {
        if start < self.changed.end { start.max(self.changed.start) } else { u64::MAX }
    }

    async fn read(&self, range: Range<u64>, buffer: &mut Vec<u8>) -> Result<(), Error> {
        self.read.fetch_add(range.end - range.start, Relaxed);
        buffer.extend(&self.bytes[range.start as usize..range.end as usize]);
        Ok(())
    }
}

#[tokio::test]
async fn an_edited_file_is_cut_as_a_whole_one_and_read_only_near_the_edit() {
    const MIB: usize = 1 << 20;
    let (_, folder) = memory::Memory::folder();
    let old = [noise(1, 20 * MIB), vec![0; 7 * MIB], noise(2, 9 * MIB + 5)].concat();
    put(&folder, "file", &old).await;
    let tip = folder.tip().await.unwrap();
    let original = tip.find(&path("file")).await.unwrap().unwrap().content().unwrap().clone();
    let edits =
        [(0, old.len()), (9 * MIB, old.len()), (23 * MIB, old.len()), (old.len() - 3, old.len())];
    for (at, size) in edits.into_iter().chain([(old.len(), old.len() + 3), (5 * MIB, 5 * MIB + 3)])
    {
        let mut bytes = old.clone();
        bytes.resize(size, 0);
        bytes[at..at + 3].copy_from_slice(b"new");
        let changed = at as u64..if size == old.len() { at as u64 + 3 } else { u64::MAX };
        let file = File { original: original.clone(), bytes, changed, read: 0.into() };
        let edited = folder.change().upload_edited(&file).await.unwrap();
        let whole = folder.change().upload(&file.bytes[..], &Progress::default()).await.unwrap();
        assert_eq!(edited.id(), whole.id(), "{at}");
        assert!(file.read.into_inner() < 20 * MIB as u64, "{at}");
    }

    remove(&folder, "file").await;
    folder.prune(keeping(1)).await.unwrap();
    let unchanged = File { original, bytes: old, changed: 0..0, read: 0.into() };
    folder.change().upload_edited(&unchanged).await.unwrap();
    assert!(unchanged.read.into_inner() >= 29 * MIB as u64, "what is pruned is not referred to");
}
