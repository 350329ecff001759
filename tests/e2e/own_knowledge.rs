//! What a home knows, or cannot know yet, when the server or a local file has moved on.

use std::collections::BTreeSet;
use std::os::unix::fs::FileExt;

use ghostor_proto::Format;
use ghostor_proto::wire::ListHeads;

use crate::support::meddler::Meddler;
use crate::support::noise;
use crate::support::process::{Cluster, Person, text};
use crate::support::tap::Tap;

#[test]
fn a_rollback_is_noticed_however_far_others_have_read_on() {
    let new = Cluster::start();
    for reads in [0, 2, 3] {
        let mut cluster = Cluster::start();
        let (alice, bob) = (cluster.person("alice"), cluster.person("bob"));
        alice.put("chart", "first");
        alice.share("chart", &bob, &[]);
        cluster.copy_data("copy");
        alice.put("chart", "second");
        cluster.put_back("copy");
        cluster.restart();
        (0..reads).for_each(|_| assert_eq!(bob.ok(&["get", "chart"]), "first"));

        // Each try makes the false history longer.
        for _ in 0..4 {
            assert!(alice.run(&["get", "chart"]).contradicted().stdout.is_empty());
        }
        assert_eq!(alice.json(&["migrate", &new.address.to_string()])["moved"][0]["stale"], true);
    }
}

/// The epochs that the windows start after, which one pass asks the server about.
fn windows_verified_by(person: &Person, tap: &Tap) -> Vec<u64> {
    tap.take();
    person.ok(&["verify"]);
    let requests = tap.take().into_iter().flatten();
    let asked = requests.filter_map(|request| ListHeads::decode(&request.envelope.call).ok());
    Vec::from_iter(asked.map(|heads| heads.window.anchor().0).collect::<BTreeSet<_>>())
}

#[test]
fn a_home_that_meets_an_old_object_verifies_all_the_history_that_is_kept() {
    for (retention, windows) in [("", &[0, 31, 63][..]), ("retention = '20epochs'", &[31, 63])] {
        let cluster = Cluster::with_settings(retention);
        let (alice, tap) = (cluster.person("alice"), Tap::before(&cluster.address));
        alice.put("chart", "x");
        while cluster.close_epoch() < 66 {}
        let recovered = cluster.device("recovered", &alice, &tap.address);
        let bob = cluster.person_at("bob", &tap.address);
        recovered.ok(&["get", "chart"]);
        alice.share("chart", &bob, &[]);
        cluster.close_epoch();
        for person in [recovered, bob] {
            assert_eq!(windows_verified_by(&person, &tap), windows);
            cluster.close_epoch();
            assert_eq!(windows_verified_by(&person, &tap), [63]);
        }
    }
}

#[test]
fn a_file_that_is_rewritten_while_it_is_read_is_not_stored() {
    let cluster = Cluster::start();
    let meddler = Meddler::before(&cluster.address);
    let (alice, path) = (cluster.person_at("alice", &meddler.address), cluster.path("scan"));
    // More than is read before the first part is answered.
    let (content, put) = (noise(25 << 20), ["put", "scan", text(&path)]);
    alice.put("scan", "as it was");
    for hides_its_tracks in [false, true] {
        std::fs::write(&path, &content).unwrap();
        let file = std::fs::File::options().write(true).open(&path).unwrap();
        meddler.at("stage", 0, move || {
            let modified = file.metadata().unwrap().modified().unwrap();
            [0, 24 << 20].iter().for_each(|at| file.write_all_at(b"new", *at).unwrap());
            hides_its_tracks.then(|| file.set_modified(modified).unwrap());
        });
        alice.run(&put).fails_with("changed while it was being read");
        assert_eq!(alice.ok(&["get", "scan"]), "as it was");
    }

    // An editor that saves under another name and renames leaves the open file whole.
    std::fs::write(&path, &content).unwrap();
    let (draft, target) = (cluster.path("draft"), path.clone());
    std::fs::write(&draft, "saved").unwrap();
    meddler.at("stage", 0, move || std::fs::rename(draft, target).unwrap());
    alice.ok(&put);
    assert!(alice.run(&["get", "scan"]).stdout == content);
}

#[test]
fn credit_rises_by_all_that_is_added() {
    let cluster = Cluster::start();
    let meddler = Meddler::before(&cluster.address);
    let (alice, file) = (cluster.person_at("alice", &meddler.address), cluster.path("file"));
    let credit = || alice.json(&["credit", "x"])["credit"].as_u64().unwrap();
    std::fs::write(&file, "x").unwrap();
    meddler.kill_before_answer(&mut alice.command(&["put", "x", text(&file)]), 0);
    alice.ok(&["credit", "x", "--add", "1"]);
    assert_eq!(credit(), 2);

    // The second starts while the first has its tokens on the way.
    let (other, (started, second)) = (alice.clone(), std::sync::mpsc::channel());
    meddler.at("reserve", 0, move || {
        let mut child = other.command(&["credit", "x", "--add", "3"]).spawn().unwrap();
        let has_lock_open = |pid: u32| {
            let open = std::fs::read_dir(format!("/proc/{pid}/fd")).into_iter().flatten().flatten();
            open.filter_map(|fd| fd.path().read_link().ok())
                .any(|file| text(&file).contains("credit-"))
        };
        crate::support::eventually(|| {
            child.try_wait().unwrap().is_some() || has_lock_open(child.id())
        });
        started.send(child).unwrap();
    });
    alice.ok(&["credit", "x", "--add", "3"]);
    assert!(second.recv().unwrap().wait().unwrap().success());
    assert_eq!((credit(), alice.ok(&["tokens", "balance"])), (8, "8".into()));
}
