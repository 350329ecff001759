//! The suites for all stores, and what only shared records must do.

use std::sync::Arc;

use ghostor_server::internal::shared::{Proposal, Stamp, Stamped, Unit};
use ghostor_server::internal::{Batch, Records, connect_blobs};

use super::database::Database;
use crate::conformance::{Subject, blobs_conform, records_conform};
use crate::support::stores::{connect, new_prefix, new_records};

impl Subject for Database {
    fn open(&self) -> Arc<dyn Records> {
        connect(&self.url())
    }

    fn crash(&mut self) {
        self.crash();
        self.start(&[]);
    }
}

fn put(key: &[u8], value: &[u8]) -> Batch {
    [(key.to_vec(), Some(value.to_vec()))].into()
}

#[test]
#[ignore = "needs PostgreSQL"]
fn records_in_postgres() {
    records_conform(Database::new);
}

#[tokio::test]
#[ignore = "needs Ceph"]
async fn content_in_s3() {
    blobs_conform(&*connect_blobs(&new_prefix()).unwrap()).await;
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_unit_that_read_a_stale_row_is_refused_and_corrected_alone() {
    let records = connect(&new_records());
    records.commit(put(b"known", b"1")).unwrap();
    let unit = |read: &[u8], written: &[u8]| Unit {
        reads: [(read.to_vec(), Stamped::default())].into(),
        writes: put(written, b"2"),
    };
    let units = vec![unit(b"absent", b"first"), unit(b"known", b"second")];
    let verdict = records.shared().unwrap().exchange(&Proposal { stamp: Stamp::generate(), units });
    let verdict = verdict.unwrap();
    let [(key, row)] = &verdict.corrections.unwrap()[..] else { panic!() };
    assert_eq!(
        (verdict.refused, &key[..], row.value.as_deref()),
        (vec![1], &b"known"[..], Some(&b"1"[..]))
    );
    assert!(records.get(b"first").unwrap().is_some() && records.get(b"second").unwrap().is_none());
}

/// Each writes a row of its own if neither row is there, which snapshots alone would let both do.
#[test]
#[ignore = "needs PostgreSQL"]
fn of_two_units_that_exclude_each_other_one_commits() {
    let (url, start) = (new_records(), std::sync::Barrier::new(2));
    let race = |own: u8| {
        let records = connect(&url);
        let round = |round: u8| {
            let reads = [0, 1].map(|side| (vec![b'z', round, side], Stamped::default())).into();
            let units = vec![Unit { reads, writes: put(&[b'z', round, own], b"") }];
            start.wait();
            let verdict =
                records.shared().unwrap().exchange(&Proposal { stamp: Stamp::generate(), units });
            verdict.unwrap().refused.is_empty()
        };
        (0..200).map(round).collect::<Vec<_>>()
    };
    let (left, right) = std::thread::scope(|scope| {
        let left = scope.spawn(|| race(0));
        let right = race(1);
        (left.join().unwrap(), right)
    });
    assert!(left.iter().zip(right).all(|(left, right)| *left != right));
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_snapshot_shows_one_moment() {
    let url = new_records();
    let (records, other) = (connect(&url), connect(&url));
    let all = |value: u8| (0..200).map(|key| (vec![key], Some(vec![value]))).collect();
    records.commit(all(1)).unwrap();
    let mut seen = Vec::new();
    let mut visit = |page: Vec<_>| {
        seen.extend(page.into_iter().map(|(_, value)| value));
        other.commit(all(2)).is_ok()
    };
    records.shared().unwrap().snapshot(&mut visit).unwrap();
    assert_eq!(seen, vec![vec![1]; 200]);
}

/// As many as the largest upload has parts.
#[test]
#[ignore = "needs PostgreSQL"]
fn any_number_of_stale_rows_is_corrected_in_one_exchange() {
    let records = connect(&new_records());
    let keys = || (0..1u32 << 16).map(|index| index.to_be_bytes().to_vec());
    records.commit(keys().map(|key| (key, Some(vec![1]))).collect()).unwrap();
    let reads = keys().map(|key| (key, Stamped::default())).collect();
    let proposal =
        Proposal { stamp: Stamp::generate(), units: vec![Unit { reads, ..Unit::default() }] };
    assert_eq!(
        records.shared().unwrap().exchange(&proposal).unwrap().corrections.unwrap().len(),
        1 << 16
    );
}
