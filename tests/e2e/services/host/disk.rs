//! A disk that fills up, and one whose `fsync` fails.

use std::io::Read;
use std::process::Command;

use crate::monitoring::http_get;
use crate::services::{require_sandbox, shell, traced};
use crate::support::process::{Cluster, text};
use crate::support::{eventually, files_under, noise};

#[test]
#[ignore = "needs a namespace"]
fn a_full_disk_gives_clear_errors_and_loses_nothing() {
    let mut cluster = Cluster::with_settings("grace = '0s'\nmin_free_bytes = 2000000");
    let (data, alice) = (cluster.path("data"), cluster.person("alice"));
    cluster.stop();
    let folder = text(&data);
    shell(&format!(
        "mv {folder} {folder}.old; mkdir {folder}; mount -t tmpfs -o size=48m,mode=700 x {folder}
        cp -a {folder}.old/. {folder}"
    ));
    cluster.restart();
    let put = |name: &str, content: &[u8]| alice.pipe(&["put", name, "-"], content);

    // Users fill it. What needs no new content goes on.
    let large = noise(3 << 20);
    let fitted = (0..16).take_while(|n| put(&n.to_string(), &large).code == 0).count();
    put("more", &large).fails_with("its disk is full");
    assert!(fitted > 4 && alice.run(&["get", "0"]).exits(0).stdout == large);
    let stored = files_under(&data.join("content"));
    (1..4).for_each(|n| drop(alice.ok(&["rm", &n.to_string()])));
    // All three, or the collector would free room after the disk is filled below.
    eventually(|| stored.iter().filter(|file| !file.exists()).count() == 3);
    eventually(|| put("more", &large).code == 0);

    // Something else takes every last byte.
    let filler = data.join("filler");
    let mut growing = std::fs::File::create(&filler).unwrap();
    let mut fill =
        || std::io::copy(&mut std::io::repeat(1).take(48 << 20), &mut growing).unwrap_err();
    fill();
    alice.run(&["get", "0"]).fails_with("its disk is full");
    // The owner is let through to the end, and so meets the failing write.
    let bob = cluster.person("bob").ok(&["id"]);
    let failed =
        (0..200).map(|_| (fill(), alice.run(&["revoke", "0", &bob])).1).find(|ran| ran.code != 0);
    failed.unwrap().fails_with("its disk is full");
    assert!(cluster.log().contains("signing nothing"), "{}", cluster.log());
    let status = cluster.admin("status", "data", &[]).text();
    assert!(status.contains("the disk is full"), "{status}");

    put("more", b"refused").fails_with("its disk is full");

    drop(growing);
    std::fs::remove_file(filler).unwrap();
    eventually(|| put("after", &large).code == 0);
    for name in ["0", "4", "more", "after"] {
        assert!(alice.run(&["get", name]).exits(0).stdout == large);
    }
    cluster.restart();
    cluster.close_epoch();
    alice.ok(&["verify"]);
    cluster.admin("scrub", "data", &[]).exits(0);
    cluster.stop();
    assert!(Command::new("umount").arg(data).status().unwrap().success());
}

#[test]
#[ignore = "needs strace"]
fn after_a_failed_fsync_nothing_is_signed_until_the_disk_works() {
    require_sandbox();
    for engine in ["fjall", "sled"] {
        let cluster = Cluster::with_settings(&format!("records = '{engine}'"));
        let (alice, place) = (cluster.person("alice"), cluster.address.endpoint.to_string());
        alice.put("chart", "before");
        let failing = traced(
            &cluster,
            &["-e", "trace=fsync,fdatasync", "-e", "inject=fsync,fdatasync:error=EIO"],
        );
        alice.pipe(&["put", "chart", "-"], b"during").fails_with("its storage failed");
        alice.run(&["get", "chart"]).fails_with("its storage failed");
        alice.run(&["get", "absent"]).fails_with("its storage failed");
        cluster.close_epoch_of("data").fails_with("storage failed");
        cluster.admin("status", "data", &[]).fails_with("not ready");
        assert!(http_get(&place, "/readyz").starts_with("HTTP/1.1 503"));
        assert!(cluster.log().contains("signing nothing"), "{}", cluster.log());

        failing.terminate();
        eventually(|| http_get(&place, "/readyz").starts_with("HTTP/1.1 200"));
        assert_eq!(alice.ok(&["get", "chart"]), "before");
        alice.put("chart", "after");
        cluster.close_epoch();
        alice.ok(&["verify"]);
        cluster.admin("scrub", "data", &[]).exits(0);
    }
}
