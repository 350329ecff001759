//! What each release left on disk must open in every later build. The files in `tests/fixtures` are
//! never to be made again; their keys are public.

use std::path::{Path, PathBuf};

use ghostor_ledger::Ledger;
use ghostor_ledger_mock::MockLedger;
use ghostor_proto::Format;
use serde_json::json;

use crate::support::copy_folder;
use crate::support::process::{EASY_WORK, Person, Ran, confirm_proof, ghostor, start_server};

fn fixture(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures").join(name)
}

#[test]
fn a_server_folder_and_two_homes_go_on_working() {
    let folder = tempfile::tempdir().unwrap();
    copy_folder(&fixture("v1"), folder.path());
    std::fs::write(folder.path().join("server.toml"), format!("{EASY_WORK}epoch = '300days'"))
        .unwrap();
    let (_server, address) = start_server(folder.path(), "server", "127.0.0.1:0", None).unwrap();
    let [alice, bob] = ["alice", "bob"].map(|name| {
        let person = Person { home: folder.path().join(name) };
        person.repoint("127.0.0.1:7400", &address.endpoint.to_string());
        person
    });

    assert_eq!(alice.ok(&["ls"]), "chart\nscan");
    assert_eq!(bob.ok(&["get", "alice/chart"]), "second");
    assert_eq!(bob.json(&["stat", "alice/chart"])["metadata"]["type"], "note");
    assert!(alice.run(&["get", "scan"]).exits(0).stdout == [0; 70_000]);
    assert!(alice.ok(&["acl", "chart"]).contains(&bob.ok(&["id"])));
    alice.put("new", "paid with an old token");
    assert_eq!(alice.ok(&["tokens", "balance"]), "13");

    let close = ["server", "close-epoch", "--data"];
    Ran::of(ghostor().args(close).arg(folder.path().join("server")), b"").exits(0);
    for person in [alice, bob] {
        person.ok(&["verify"]);
    }
    assert_eq!(confirm_proof(&fixture("v1/rollback.proof"), address.server), "dropped");
}

/// Alice shared `chart` on the first server and moved. On the second she revoked, wrote and deleted.
#[test]
fn tallies_times_of_writes_and_a_homes_lineage_go_on_working() {
    let folder = tempfile::tempdir().unwrap();
    copy_folder(&fixture("v2"), folder.path());
    std::fs::write(folder.path().join("server.toml"), format!("{EASY_WORK}epoch = '300days'"))
        .unwrap();
    let [(_first, first), (_second, second)] = ["first", "second"]
        .map(|data| start_server(folder.path(), data, "127.0.0.1:0", None).unwrap());
    let alice = Person { home: folder.path().join("alice") };
    alice.repoint("127.0.0.1:7401", &second.endpoint.to_string());

    let moved = &alice.json(&["migrate", &first.to_string()])["moved"][0];
    assert_eq!([&moved["members"], &moved["differences"]], [&json!({}), &json!([])]);
    assert_eq!([alice.ok(&["ls"]), alice.ok(&["get", "chart"])], ["chart", "second"]);
    assert_eq!(alice.json(&["stat", "chart"])["modified"], "2026-12-24T11:59:04Z");
}

/// Alice verified 16 charts in epoch 1, and wrote one of them in epoch 2.
#[test]
fn change_lists_trails_and_a_proof_that_quotes_a_list_go_on_working() {
    let folder = tempfile::tempdir().unwrap();
    copy_folder(&fixture("v2/lists"), folder.path());
    let settings = format!("{EASY_WORK}epoch = '300days'\nretention = '8640 epochs'");
    std::fs::write(folder.path().join("server.toml"), settings).unwrap();
    let [data, backup] = ["server", "server.backup"].map(|name| folder.path().join(name));
    Ran::of(ghostor().args(["server", "restore", "--data"]).args([data, backup]), b"").exits(0);
    let (_server, address) = start_server(folder.path(), "server", "127.0.0.1:0", None).unwrap();
    let alice = Person { home: folder.path().join("alice") };
    alice.repoint("127.0.0.1:7400", &address.endpoint.to_string());

    assert!(alice.ok(&["verify"]).ends_with("Everything is verified, through epoch 2."));
    let liar = "gsrv1q8whztmtp60fhxduz7tmm9eydetkwkgepqeu5d54ffg0u0yl476qclxvmae".parse().unwrap();
    assert_eq!(confirm_proof(&fixture("v2/lists/unlisted.proof"), liar), "unlisted-entry");
}

#[tokio::test]
async fn a_ledger_with_packed_checkpoints_goes_on_working() {
    let folder = tempfile::tempdir().unwrap();
    copy_folder(&fixture("v2/lists/ledger"), folder.path());
    let server =
        "gsrv1q9mcslcywvj36cudvxxuv8kpm5xjy3dhhcgeuhd8cwfhwfapzzvr5qdqgf7".parse().unwrap();
    let ledger = MockLedger::open(folder.path()).unwrap();
    let page = ledger.read(server, ghostor_proto::Epoch(510), 8).await.unwrap();
    let [first, packed, loose] = &page.checkpoints[..] else { panic!("three are left") };
    assert_eq!(packed.claim().previous, first.claim().digest());
    assert_eq!(loose.claim().previous, packed.claim().digest());
}
