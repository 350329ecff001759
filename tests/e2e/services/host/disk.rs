//! A disk that fills up, and one whose `fsync` fails.

use std::io::Read;
use std::process::Command;

use ghostor_proto::{Acl, Operation, Rejection, Seed};

use crate::monitoring::http_get;
use crate::services::{require_sandbox, shell, traced};
use crate::support::hand::{Draft, Hand};
use crate::support::process::{Cluster, text};
use crate::support::{eventually, files_under, noise};

fn on_a_small_disk(mebibytes: u32, settings: &str) -> Cluster {
    let mut cluster = Cluster::with_settings(settings);
    cluster.stop();
    let data = cluster.path("data");
    let folder = text(&data);
    shell(&format!(
        "mv {folder} {folder}.old; mkdir {folder}
        mount -t tmpfs -o size={mebibytes}m,mode=700 x {folder}; cp -a {folder}.old/. {folder}"
    ));
    cluster.restart();
    cluster
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs a namespace"]
async fn a_flood_of_reads_gets_dearer_and_leaves_room_for_an_honest_user() {
    // Without a limit, these would fill the disk four times over.
    const READS: usize = 24_000;
    let mut cluster =
        on_a_small_disk(6, "min_free_bytes = 2000000\ncalm_calls_per_second = 1000000");
    let alice = cluster.person("alice");
    ["chart", "old"].iter().for_each(|name| alice.put(name, name));
    let mut hand = Hand::to(&cluster.address).await;
    let owner = hand.owner(&Seed::generate(), "bait");
    let (keys, _) = hand.create(&owner, &Acl::new()).await;

    let mut entered = Vec::new();
    for _ in 0..3 {
        let view = hand.open(owner.object()).await;
        let lane = async |_| {
            let (mut hand, mut count) = (Hand::to(&cluster.address).await, 0);
            for _ in 0..READS / 3 / 16 {
                match hand.submit(&Draft::new(&view, &keys.read, Operation::Get)).await {
                    Ok(_) => count += 1,
                    Err(rejection) => return (count, Some(rejection)),
                }
            }
            (count, None)
        };
        let lanes = futures_util::future::join_all((0..16).map(lane)).await;
        assert!(lanes.iter().all(|(_, end)| *end == Some(Rejection::Busy)), "{lanes:?}");
        entered.push(lanes.iter().map(|(count, _)| count).sum::<usize>());
        assert_eq!(alice.ok(&["get", "chart"]), "chart");
        cluster.close_epoch();
    }
    println!("reads that entered in each epoch: {entered:?}");
    assert!(entered[0] > entered[1] && entered[1] >= entered[2], "{entered:?}");
    assert!(cluster.admin("status", "data", &[]).text().contains("full"));
    alice.ok(&["rm", "old"]);
    cluster.restart();
    assert_eq!(alice.ok(&["get", "chart"]), "chart");
    cluster.close_epoch();
    alice.ok(&["verify"]);
    cluster.admin("scrub", "data", &[]).exits(0);
    cluster.stop();
    assert!(Command::new("umount").arg(cluster.path("data")).status().unwrap().success());
}

#[test]
#[ignore = "needs a namespace"]
fn a_full_disk_gives_clear_errors_and_loses_nothing() {
    let mut cluster = on_a_small_disk(48, "grace = '0s'\nmin_free_bytes = 2000000");
    let (data, alice) = (cluster.path("data"), cluster.person("alice"));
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
    // An epoch's end is let through to the last, and so meets the failing write.
    assert!((0..200).any(|_| (fill(), cluster.close_epoch_of("data")).1.code != 0));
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
