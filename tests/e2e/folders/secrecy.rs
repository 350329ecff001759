//! What the server and a revoked member get to see.

use std::collections::HashSet;

use ghostor_proto::segment::{BLOCK_BYTES, Blocks};
use ghostor_proto::wire::{PutSegment, ReadOrder, ReadSegments};
use ghostor_proto::{Format, Link, Rejection};
use ghostor_sdk::User;
use memchr::memmem::find;

use super::costs::Meter;
use crate::assert_matches;
use crate::support::hand::{Hand, seed_of};
use crate::support::process::{Cluster, text};
use crate::support::tap::{Proxy, Tap};
use crate::support::{files_under, noise};

#[test]
fn neither_disk_nor_traffic_holds_a_name_or_any_content() {
    let mut cluster = Cluster::embedded("");
    let meter = Meter::before(&cluster.address);
    let (alice, tree) = (cluster.person_at("alice", &meter.address), cluster.path("tree"));
    let content = noise(100_000);
    std::fs::create_dir_all(tree.join("telling-directory")).unwrap();
    std::fs::write(tree.join("telling-directory/telling-file"), &content).unwrap();
    alice.ok(&["folder", "create", "telling-folder"]);
    alice.ok(&["folder", "put", "telling-folder", ".", text(&tree)]);
    alice.ok(&["folder", "get", "telling-folder", ".", text(&cluster.path("copy"))]);
    cluster.stop();

    let disk =
        files_under(&cluster.path("data")).into_iter().map(|file| std::fs::read(file).unwrap());
    let seen: Vec<_> = disk.chain(meter.take()).collect();
    assert!(seen.iter().filter(|bytes| bytes.len() > content.len()).count() >= 3);
    for secret in [b"telling", &content[..16], &content[50_000..50_016]] {
        assert!(seen.iter().all(|bytes| find(bytes, secret).is_none()));
    }
}

#[test]
fn files_that_differ_by_less_than_a_block_look_the_same() {
    let cluster = Cluster::start();
    let tap = Tap::before(&cluster.address);
    let alice = cluster.person_at("alice", &tap.address);
    let shapes = [10, 9000].map(|size| {
        let name = size.to_string();
        alice.ok(&["folder", "create", &name]);
        tap.take();
        alice.pipe(&["folder", "put", &name, &name, "-"], &noise(size)).exits(0);
        alice.run(&["folder", "get", &name, &name]).exits(0);
        let mut lengths =
            Vec::from_iter(tap.take().into_iter().flatten().map(|request| request.len));
        lengths.sort();
        lengths
    });
    assert_eq!(shapes[0], shapes[1]);
    assert!(shapes[0].iter().any(|len| *len > BLOCK_BYTES));
}

#[tokio::test(flavor = "multi_thread")]
async fn an_operation_keeps_to_one_circuit_and_no_two_share_one() {
    let (cluster, proxy) = (Cluster::start(), Proxy::start());
    let alice = cluster.home("alice");
    alice.ok(&["init", &cluster.address.to_string(), "--socks", &proxy.place]);
    let user = User::open(&alice.home).await.unwrap();
    let folder = user.folders().create("files").await.unwrap();
    let mut circuits = HashSet::new();
    for size in [20 << 20, 1] {
        for is_read in [false, true] {
            proxy.take();
            match is_read {
                true => assert_eq!(folder.get("file").await.unwrap().len(), size),
                false => drop(folder.put("file", noise(size)).await.unwrap()),
            }
            let logins = HashSet::<_>::from_iter(proxy.take().into_iter().map(|seen| seen.login));
            assert_eq!(logins.len(), 1);
            assert!(logins.into_iter().all(|login| circuits.insert(login)));
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn what_a_revoked_member_held_gets_and_opens_nothing_later() {
    let cluster = Cluster::start();
    let tap = Tap::before(&cluster.address);
    let (alice, bob) = (cluster.person_at("alice", &tap.address), cluster.person("bob"));
    alice.folder("create", &[]);
    let Link { object, address } = alice.share_folder(&bob, &["--write"]).parse().unwrap();
    bob.store("note", "before");
    let (mut hand, seed) =
        (Hand::to(&cluster.address).await, seed_of(&User::open(&bob.home).await.unwrap()));
    let before = hand.open(object).await;
    let held = hand.unlock(&before, &seed).unwrap();

    alice.folder("revoke", &[&bob.ok(&["id"])]);
    tap.take();
    alice.store("note", "after");
    let after = hand.open(object).await;
    assert!(hand.unlock(&after, &seed).is_none());
    // The root has the keys of all segments, and the manifest has the root's.
    let opens = |view: &ghostor_proto::wire::OpenReply| {
        let header = ghostor_proto::CheckedHeader::new(
            view.header.as_ref().unwrap(),
            address.server,
            object,
        );
        let manifest =
            ghostor_proto::CheckedManifest::new(view.manifest.clone().unwrap(), &header.unwrap());
        manifest.unwrap().open(&held.object).is_ok()
    };
    assert_eq!([&before, &after].map(opens), [true, false]);

    let mut requests = tap.take().into_iter().flatten();
    let upload =
        requests.find_map(|request| PutSegment::decode(&request.envelope.call).ok()).unwrap();
    let ranges = vec![Blocks { segment: upload.order.claim().name, first: 0, count: 1 }];
    for view in [&before, &after] {
        let header = view.statement.claim().header.unwrap();
        let order = ReadOrder { server: address.server, object, header, ranges: ranges.clone() };
        let read = hand.call(&ReadSegments { order: held.read.sign(order) }, &[]).await;
        assert_matches!(read, Err(Rejection::WrongKey));
    }
}
