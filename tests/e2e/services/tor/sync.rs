//! A sync over Tor. `GHOSTOR_TREE=DIR` has it take that tree.

use std::collections::HashSet;
use std::time::Instant;

use super::{Circuits, join, line_of};
use crate::support::process::{Cluster, text};
use crate::support::{copy_folder, files_under, noise};

#[test]
#[ignore = "needs Tor"]
fn a_sync_takes_no_more_circuits_than_segments() {
    let host = line_of("service/synced/hostname");
    let settings = format!("advertise = '{host}:7400'\nrecords = 'fjall'");
    let cluster = Cluster::at("127.0.0.1:7622", None, &settings);
    let circuits = Circuits::default().watch("127.0.0.1:7620", "127.0.0.1:7622");
    let (one, phrase) = (join(&cluster, "one", &[]), cluster.path("phrase"));
    one.folder("create", &[]);
    std::fs::write(&phrase, one.ok(&["phrase"])).unwrap();
    let other = join(&cluster, "other", &["--recover", text(&phrase)]);
    match std::env::var_os("GHOSTOR_TREE") {
        Some(tree) => copy_folder(tree.as_ref(), &one.directory()),
        None => (0..300).for_each(|n| one.save(&format!("{}/{n}", n % 30), noise(30_000 + n))),
    }
    circuits.take();
    let mut used = 0;
    for device in [&one, &other] {
        let (start, summary) = (Instant::now(), device.sync());
        let count = HashSet::<u32>::from_iter(circuits.take()).len();
        println!("{summary}, in {:.1?} over {count} circuits", start.elapsed());
        used += count;
    }
    let segments = files_under(&cluster.path("data/content")).len();
    println!("at least {segments} segments");
    assert!(used <= segments && one.files() == other.files(), "{used} circuits");
}
