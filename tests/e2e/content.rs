//! What goes in comes back byte for byte, through a second user and separate processes.

use std::path::PathBuf;

use ghostor_proto::content::{CHUNK_BYTES as CHUNK, PART_BYTES as PART};

use crate::support::process::{Cluster, text};
use crate::support::{files_under, noise, samples};

fn round_trip(cluster: &Cluster, files: &[PathBuf]) {
    let (alice, bob, out) = (cluster.person("alice"), cluster.person("bob"), cluster.path("out"));
    for file in files {
        alice.ok(&["put", text(file), text(file)]);
        alice.share(text(file), &bob, &[]);
        bob.ok(&["get", text(file), text(&out)]);
        assert!(std::fs::read(&out).unwrap() == std::fs::read(file).unwrap(), "{file:?}");
    }
    cluster.close_epoch();
    assert_eq!(bob.json(&["verify"])["objects"].as_array().unwrap().len(), files.len());
}

#[test]
fn sizes_at_every_edge() {
    for records in ["fjall", "sled"] {
        let cluster = Cluster::with_settings(&format!("records = '{records}'"));
        let edges =
            [1, 256, CHUNK, 2 * CHUNK, PART].into_iter().flat_map(|edge| edge - 1..=edge + 1);
        let file_of = |size: usize| {
            let path = cluster.path(&format!("{size}.bin"));
            std::fs::write(&path, noise(size)).unwrap();
            path
        };
        round_trip(&cluster, &edges.chain([2 * PART + 1]).map(file_of).collect::<Vec<_>>());
    }
}

#[test]
#[ignore = "needs the sample records"]
fn every_sample_file_comes_back() {
    let files = files_under(&samples());
    round_trip(&Cluster::start(), &files);
}

#[test]
fn streams_and_ranges() {
    let cluster = Cluster::start();
    let (alice, content) = (cluster.person("alice"), noise(2 * PART + 1000));
    let end = content.len() - 1;
    alice.put("big", &content);
    assert!(alice.run(&["get", "big"]).exits(0).stdout == content);

    let range = |range: &str| alice.run(&["get", "big", "--range", range]);
    for (first, last) in [
        (0, 0),
        (5, 99),
        (CHUNK - 1, CHUNK),
        (CHUNK, 2 * CHUNK - 1),
        (PART - 3, 2 * PART + 3),
        (end, end),
    ] {
        assert!(
            range(&format!("{first}-{last}")).exits(0).stdout == content[first..=last],
            "{first}"
        );
    }
    assert!(range(&format!("{}-{}", end - 5, u64::MAX)).stdout == content[end - 5..]);
    assert!(range(&format!("{PART}-")).stdout == content[PART..]);
    range(&format!("{}-", end + 1)).fails_with("past the end");
    range("999999999999-").fails_with("past the end");
    range("9-5").exits(2);
}
