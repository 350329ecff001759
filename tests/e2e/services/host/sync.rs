//! Sync on a disk that fills up and is unmounted, and the files that it opens.

use crate::folders::F;
use crate::services::shell;
use crate::support::noise;
use crate::support::process::{Cluster, Ran, text, wrapped};

#[test]
#[ignore = "needs a namespace"]
fn a_full_or_unmounted_disk_deletes_nothing() {
    let cluster = Cluster::start();
    let one = cluster.person("one");
    one.folder("create", &[]);
    one.save("small", "small");
    one.save("large", noise(6 << 20));
    one.sync();
    let other = cluster.device("other", &one, &cluster.address);
    let directory = other.directory();
    let top = text(&directory);
    shell(&format!("mkdir {top}; mount -t tmpfs -o size=3m x {top}"));
    for _ in 0..2 {
        other.try_sync(&[]).fails_with("left out `large`: No space left");
        assert_eq!((other.files().len(), one.folder("ls", &[])), (1, "large\nsmall".into()));
    }
    shell(&format!("mount -o remount,size=16m {top}"));
    other.sync();
    assert_eq!(other.files(), one.files());

    let log = cluster.path("opened");
    let tracer = ["strace", "-f", "-e", "trace=%file", "-o", text(&log)];
    Ran::of(&mut wrapped(&tracer, &one.command(&["sync", F, text(&one.directory())])), b"")
        .exits(0);
    let log = std::fs::read_to_string(log).unwrap();
    let calls = Vec::from_iter(log.lines().filter(|call| call.contains("\"large\"")));
    assert!(matches!(&calls[..], [call] if call.contains("stat")), "{calls:?}");

    shell(&format!("umount {top}"));
    other.try_sync(&[]).fails_with("Is its disk mounted?");
    assert_eq!(one.folder("ls", &[]), "large\nsmall");
}
