//! One suite for every record store, and one for every content store.

use std::io::ErrorKind;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use ghostor_server::internal::{
    Batch, BlobId, Blobs, Engine, FileBlobs, Records, Row, open_records,
};

use crate::support::noise;

/// An empty record store.
pub trait Subject {
    fn open(&self) -> Arc<dyn Records>;

    /// Leaves what a sudden death would, for the next `open`.
    fn crash(&mut self);
}

fn put(rows: &[(&[u8], &[u8])]) -> Batch {
    rows.iter().map(|(key, value)| (key.to_vec(), Some(value.to_vec()))).collect()
}

fn everything(records: &dyn Records) -> Vec<Row> {
    records.scan(vec![]..vec![0xff; 9], usize::MAX).unwrap()
}

fn writes_replace_and_delete(subject: &mut dyn Subject) {
    let records = subject.open();
    let large = vec![7; 3 << 20];
    records
        .commit(put(&[(b"a", b"1"), (b"b", b"2"), (b"empty", b""), (b"large", &large)]))
        .unwrap();
    let mut second = put(&[(b"a", b"3")]);
    second.extend([(b"b".to_vec(), None), (b"never".to_vec(), None)]);
    records.commit(second).unwrap();
    records.commit(Batch::new()).unwrap();

    assert_eq!(records.get(b"a").unwrap(), Some(b"3".to_vec()));
    assert_eq!(records.get(b"b").unwrap(), None);
    assert_eq!(records.get(b"empty").unwrap(), Some(vec![]));
    assert_eq!(records.get(b"large").unwrap(), Some(large));
    assert_eq!(everything(&*records).len(), 3);
}

fn scans_are_ordered_half_open_and_limited(subject: &mut dyn Subject) {
    let records = subject.open();
    let keys: [&[u8]; 5] = [b"\x01", b"\x01\x00", b"\x01\xff", b"\x02", b"\x80"];
    records.commit(put(&keys.map(|key| (key, key)))).unwrap();
    let scan = |from: &[u8], to: &[u8], limit| -> Vec<Vec<u8>> {
        let rows = records.scan(from.to_vec()..to.to_vec(), limit).unwrap();
        rows.into_iter().map(|(_, value)| value).collect()
    };
    assert_eq!(scan(b"", b"\xff", 9), keys);
    assert_eq!(scan(b"\x01\x00", b"\x02", 9), keys[1..3]);
    assert_eq!(scan(b"\x01", b"\xff", 2), keys[..2]);
    assert!(scan(b"\x02", b"\x02", 9).is_empty());
}

fn commits_survive_without_a_clean_close(subject: &mut dyn Subject) {
    let records = subject.open();
    for n in 0..50u8 {
        let mut batch = put(&[(&[n + 1], &[n; 300])]);
        batch.insert(vec![n / 2], None);
        records.commit(batch).unwrap();
    }
    let before = everything(&*records);
    subject.crash();
    assert_eq!(before.len(), 26);
    assert_eq!(everything(&*subject.open()), before);
}

fn readers_see_what_was_committed_before_they_looked(subject: &mut dyn Subject) {
    let records = subject.open();
    let (committed, announcements) = std::sync::mpsc::channel::<u8>();
    std::thread::scope(|scope| {
        let records = &records;
        scope.spawn(move || {
            for n in announcements {
                assert!(records.get(b"counter").unwrap() >= Some(vec![n]));
            }
        });
        for n in 0..100 {
            records.commit(put(&[(b"counter", &[n])])).unwrap();
            committed.send(n).unwrap();
        }
        drop(committed);
    });
}

pub fn records_conform<S: Subject>(mut new: impl FnMut() -> S) {
    writes_replace_and_delete(&mut new());
    scans_are_ordered_half_open_and_limited(&mut new());
    commits_survive_without_a_clean_close(&mut new());
    readers_see_what_was_committed_before_they_looked(&mut new());
}

pub async fn blobs_conform(blobs: &dyn Blobs) {
    let [first, sibling, far] = [[7; 16], *b"\x07another blob id", [0xff; 16]].map(BlobId);
    let bytes = Bytes::from(noise(5 << 20));
    assert!(blobs.is_empty().await.unwrap());
    for blob in [first, sibling, far, BlobId::MARK] {
        blobs.put(blob, vec![bytes.slice(..100), bytes.slice(100..)]).await.unwrap();
    }
    assert!(!blobs.is_empty().await.unwrap());
    for range in [0..bytes.len(), 99..101, bytes.len() - 1..bytes.len()] {
        assert!(blobs.read(first, range.clone()).await.unwrap() == bytes[range]);
    }
    for start in [bytes.len() - 1, bytes.len()] {
        let beyond = blobs.read(first, start..bytes.len() + 1).await.unwrap_err();
        assert_eq!(beyond.kind(), ErrorKind::UnexpectedEof);
    }

    let list =
        async |shard, seconds| blobs.list(shard, Duration::from_secs(seconds)).await.unwrap();
    let mut listed = list(7, 0).await;
    listed.sort();
    assert_eq!((listed, list(0xff, 0).await), (vec![first, sibling], vec![far]));
    assert_eq!((list(7, 3600).await, list(0, 0).await), (vec![], vec![]));

    for _ in 0..2 {
        blobs.delete(first).await.unwrap();
    }
    assert_eq!(blobs.read(first, 0..1).await.unwrap_err().kind(), ErrorKind::NotFound);
    assert_eq!(list(7, 0).await, [sibling]);
}

struct InFolder(Engine, PathBuf);

impl Subject for InFolder {
    fn open(&self) -> Arc<dyn Records> {
        open_records(self.0, &self.1).unwrap()
    }

    /// The files of an open store are what a killed process leaves behind.
    fn crash(&mut self) {
        let copy = self.1.with_extension("copy");
        let copied = std::process::Command::new("cp").arg("-R").args([&self.1, &copy]).status();
        assert!(copied.unwrap().success());
        self.1 = copy;
    }
}

#[test]
fn the_embedded_record_stores() {
    let folder = tempfile::tempdir().unwrap();
    for engine in [Engine::Fjall, Engine::Sled] {
        records_conform(|| InFolder(engine, folder.path().join(rand::random::<u64>().to_string())));
    }
}

#[tokio::test]
async fn content_in_files() {
    blobs_conform(&FileBlobs::open(tempfile::tempdir().unwrap().path()).unwrap()).await;
}
