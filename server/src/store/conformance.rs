//! One suite for every record store.

use std::path::Path;

use super::{Batch, Records, Row};
use crate::settings::Engine;

type Open<'a> = &'a dyn Fn(&Path) -> std::sync::Arc<dyn Records>;

fn put(rows: &[(&[u8], &[u8])]) -> Batch {
    rows.iter().map(|(key, value)| (key.to_vec(), Some(value.to_vec()))).collect()
}

fn everything(records: &dyn Records) -> Vec<Row> {
    records.scan(vec![]..vec![0xff; 9], usize::MAX).unwrap()
}

fn writes_replace_and_delete(open: Open, folder: &Path) {
    let records = open(folder);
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

fn scans_are_ordered_half_open_and_limited(open: Open, folder: &Path) {
    let records = open(folder);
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

/// Copies the files of an open store, which is what a killed process leaves behind.
fn commits_survive_without_a_clean_close(open: Open, folder: &Path) {
    let (original, copy) = (folder.join("original"), folder.join("copy"));
    let records = open(&original);
    for n in 0..50u8 {
        let mut batch = put(&[(&[n + 1], &[n; 300])]);
        batch.insert(vec![n / 2], None);
        records.commit(batch).unwrap();
    }
    let copied = std::process::Command::new("cp").arg("-R").args([&original, &copy]).status();
    assert!(copied.unwrap().success());
    assert_eq!(everything(&*records).len(), 26);
    assert_eq!(everything(&*open(&copy)), everything(&*records));
}

fn readers_see_what_was_committed_before_they_looked(open: Open, folder: &Path) {
    let records = open(folder);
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

fn conforms(engine: Engine) {
    for check in [
        writes_replace_and_delete,
        scans_are_ordered_half_open_and_limited,
        commits_survive_without_a_clean_close,
        readers_see_what_was_committed_before_they_looked,
    ] {
        check(&|path| super::open(engine, path).unwrap(), tempfile::tempdir().unwrap().path());
    }
}

#[test]
fn fjall() {
    conforms(Engine::Fjall);
}

#[test]
fn sled() {
    conforms(Engine::Sled);
}
