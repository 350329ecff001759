//! Rollbacks and forks made the way an operator could: by copying the server's folder.

use std::path::Path;

use crate::support::process::{Cluster, Person, confirm_proof, start_server};

/// Runs `verify`, and has its proof confirmed with no home.
#[track_caller]
pub fn proven(cluster: &Cluster, person: &Person) -> String {
    let report = person.run(&["verify", "--json"]).exits(3).json();
    let alarms = report["alarms"].as_array().unwrap();
    let proof = Path::new(alarms.iter().find_map(|alarm| alarm["proof"].as_str()).unwrap());
    assert!(proof.starts_with(person.home.join("proofs")));
    confirm_proof(proof, cluster.address.server)
}

#[test]
fn honest_restarts_verify() {
    for records in ["", "records = 'sled'"] {
        let mut cluster = Cluster::with_settings(records);
        let (alice, bob) = (cluster.person("alice"), cluster.person("bob"));
        alice.put("chart", "1");
        alice.share("chart", &bob, &["--write"]);
        alice.run(&["verify"]).exits(4);
        cluster.stop();
        cluster.restart();
        bob.put("chart", "2");
        assert_eq!(cluster.close_epoch(), 1, "a restart stays in the open epoch");
        alice.ok(&["verify"]);

        alice.put("chart", "3");
        cluster.restart();
        cluster.restart_ledger();
        assert_eq!(bob.ok(&["get", "chart"]), "3");
        assert_eq!((cluster.close_epoch(), cluster.close_epoch()), (2, 3));
        for person in [&alice, &bob] {
            assert_eq!(person.json(&["verify"])["objects"][0]["verified_through"], 3);
        }
    }
}

#[test]
fn a_rollback_is_proven() {
    let mut cluster = Cluster::start();
    let alice = cluster.person("alice");
    alice.put("chart", "old");
    cluster.close_epoch();
    cluster.copy_data("copy");
    alice.put("chart", "new");
    cluster.put_back("copy");
    cluster.restart();
    cluster.close_epoch();
    assert_eq!(proven(&cluster, &alice), "dropped");

    // The proof outlasts its file and its acknowledgement.
    std::fs::remove_dir_all(alice.home.join("proofs")).unwrap();
    alice.ok(&["verifier", "ack", "--all"]);
    assert_eq!(proven(&cluster, &alice), "dropped");
}

#[test]
fn a_rollback_fails_the_next_call_at_once() {
    let mut cluster = Cluster::start();
    let alice = cluster.person("alice");
    alice.put("chart", "old");
    cluster.copy_data("copy");
    alice.put("chart", "new");
    alice.put("fresh", "new");
    cluster.put_back("copy");
    cluster.restart();

    assert!(alice.run(&["get", "chart"]).contradicted().stdout.is_empty());
    assert!(alice.run(&["get", "fresh"]).contradicted().stderr.contains("denied an object"));
    // Two receipts for one entry need no checkpoint.
    assert_eq!(proven(&cluster, &alice), "fork");
}

#[test]
fn a_fork_is_proven_by_whoever_was_on_the_losing_side() {
    let mut cluster = Cluster::start();
    let (alice, bob, carol) =
        (cluster.person("alice"), cluster.person("bob"), cluster.person("carol"));
    alice.put("chart", "before");
    alice.share("chart", &bob, &["--write"]);
    alice.share("chart", &carol, &[]);
    cluster.copy_data("twin");
    let (_twin, twins_address) =
        start_server(cluster.folder.path(), "twin", "127.0.0.1:0", None).unwrap();
    let (main, twin) = (cluster.address.to_string(), twins_address.to_string());
    bob.repoint(&main, &twin);
    carol.repoint(&main, &twin);

    alice.put("chart", "alice's");
    bob.put("chart", "bob's");
    assert_eq!(
        (alice.ok(&["get", "chart"]), carol.ok(&["get", "chart"])),
        ("alice's".into(), "bob's".into())
    );
    cluster.close_epoch();
    cluster.close_epoch_of("twin").fails_with("did not make");
    bob.run(&["get", "chart"]).fails_with("differs from its ledger");

    alice.ok(&["verify"]);
    assert_eq!(proven(&cluster, &bob), "two-checkpoints");
    carol.repoint(&twin, &main);
    assert_eq!(proven(&cluster, &carol), "fork");
}

#[test]
fn a_folder_that_is_behind_its_ledger_does_not_start() {
    let mut cluster = Cluster::start();
    cluster.copy_data("copy");
    cluster.close_epoch();
    cluster.put_back("copy");
    let log = cluster.try_restart().unwrap_err();
    assert!(log.contains("epoch 1 that this data folder did not make"), "{log}");
    assert!(!cluster.path("data/address").exists());
}

#[test]
fn rolling_back_a_hosted_ledger_too_is_caught_by_whoever_saw_it() {
    let mut cluster = Cluster::hosted();
    let alice = cluster.home("alice");
    let init = alice.run(&["init", &cluster.address.to_string()]).exits(0);
    let log = std::fs::read_to_string(cluster.path("data.log")).unwrap();
    assert!(init.stderr.contains("no independent check") && log.contains("no independent check"));
    alice.put("chart", "old");
    cluster.copy_data("copy");
    alice.put("chart", "new");
    cluster.close_epoch();
    assert!(alice.run(&["verify"]).exits(0).stderr.contains("no independent check"));

    cluster.put_back("copy");
    cluster.restart();
    assert!(alice.run(&["verify"]).exits(4).text().contains("now ends at epoch 0"));
    cluster.close_epoch();
    assert_eq!(proven(&cluster, &alice), "two-checkpoints");
}
