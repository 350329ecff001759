//! Exporting, migrating, and backing up a home.

use std::collections::BTreeSet;

use crate::support::process::{Cluster, Running, text};
use crate::support::{files_under, noise};

#[test]
fn export_gives_each_name_its_own_file_inside_the_folder() {
    let cluster = Cluster::start();
    let (alice, outer) = (cluster.person("alice"), cluster.path("outer"));
    let (folder, long) = (outer.join("export"), "é".repeat(200));
    let names = [
        "plain.txt",
        "../x",
        "/x",
        "a",
        "a/",
        "a/b",
        "a//b",
        "a%",
        ".",
        "%2E",
        "new\nline",
        &long,
        &format!("{long}2"),
    ];
    names.iter().for_each(|name| alice.put(name, name));
    let report = alice.json(&["export", text(&folder)]);
    let written: BTreeSet<_> = files_under(&outer)
        .iter()
        .map(|file| {
            assert!(file.starts_with(&folder));
            std::fs::read_to_string(file).unwrap()
        })
        .collect();
    assert_eq!(written, names.map(String::from).into());
    assert_eq!(report["exported"].as_array().unwrap().len(), names.len());
    assert_eq!(std::fs::read_to_string(folder.join("a/b")).unwrap(), "a/b");

    let elsewhere = cluster.path("elsewhere");
    std::fs::create_dir(&elsewhere).unwrap();
    std::fs::remove_dir_all(&folder).and(std::fs::create_dir(&folder)).unwrap();
    std::os::unix::fs::symlink(&elsewhere, folder.join("a")).unwrap();
    std::os::unix::fs::symlink(elsewhere.join("file"), folder.join("plain.txt")).unwrap();
    alice.run(&["export", text(&folder)]).fails_with("4 objects could not be exported");
    assert!(files_under(&elsewhere).is_empty() && folder.join("a%").is_file());
}

#[test]
fn a_backup_brings_back_names_wallet_and_evidence_and_only_with_the_phrase() {
    let cluster = Cluster::start();
    let (alice, bob, new) = (cluster.person("alice"), cluster.person("bob"), cluster.home("new"));
    alice.put("oncology", "x");
    bob.put("letter", "y");
    bob.share("letter", &alice, &[]);
    let (path, broken, phrase) =
        (cluster.path("backup"), cluster.path("broken"), alice.ok(&["phrase"]));
    alice.ok(&["backup", text(&path)]);
    let bytes = std::fs::read(&path).unwrap();
    assert!(memchr::memmem::find(&bytes, b"oncology").is_none());

    let restore = |file, phrase: &str| {
        new.pipe(&["restore", text(file), "--recover", "-"], phrase.as_bytes())
    };
    restore(&path, &bob.ok(&["phrase"])).fails_with("another phrase's");
    let mut flipped = bytes.clone();
    flipped[bytes.len() / 2] ^= 1;
    for (damaged, cause) in
        [(&flipped[..], "damaged"), (&bytes[..bytes.len() - 1], "cut short"), (b"", "cut short")]
    {
        std::fs::write(&broken, damaged).unwrap();
        restore(&broken, &phrase).fails_with(cause);
    }
    assert_eq!(restore(&path, &phrase).exits(0).text(), alice.ok(&["id"]));
    restore(&path, &phrase).fails_with("holds a user already");
    for command in [&["ls"][..], &["tokens", "balance"], &["get", "letter"]] {
        assert_eq!(new.ok(command), alice.ok(command));
    }
    assert_eq!(new.json(&["verifier", "status"])["verdict"], "pending");
    cluster.close_epoch();
    new.ok(&["verify"]);
}

#[test]
fn after_migrating_a_doctor_reads_by_the_new_link() {
    let (mut old, new) = (Cluster::start(), Cluster::with_settings("payments = ['vouchers']"));
    let (alice, doctor, address) =
        (old.person("alice"), old.person("doctor"), new.address.to_string());
    let scan = noise(5 << 20);
    alice.pipe(&["put", "chart", "-", "--meta", "type=note"], b"first").exits(0);
    alice.put("gone", "soon");
    alice.put("scan", &scan);
    alice.share("chart", &doctor, &["--write"]);
    let fund = |tokens| {
        let code = new.admin("voucher", "data", &["--tokens", tokens]).text();
        old.home(&format!("alice/migrating/{}", new.address.server))
            .ok(&["tokens", "redeem", &code]);
    };

    // It breaks off after two objects, and both change before it goes on.
    alice.run(&["migrate", &address]).fails_with("get tokens with --home");
    fund("2");
    alice.run(&["migrate", &address]).fails_with("too few tokens");
    doctor.pipe(&["put", "chart", "-", "--meta", "type=note"], b"second").exits(0);
    alice.ok(&["rm", "gone"]);
    fund("1");
    let gateway =
        Running::start(&mut alice.command(&["s3", "--listen", "127.0.0.1:0"]), &old.path("s3.log"))
            .unwrap();
    alice.run(&["migrate", &address]).fails_with("something else has the home open");
    drop(gateway);
    let report = alice.json(&["migrate", &address]);
    assert_eq!(doctor.json(&["migrate", &address])["not_moved"][0], "chart");

    let former = old.home(report["former_home"].as_str().unwrap());
    old.close_epoch();
    former.ok(&["verify"]);
    old.stop();
    assert_eq!(alice.ok(&["ls"]), "chart\nscan");
    assert_eq!(alice.json(&["stat", "scan"])["version"], 1, "it was copied once");
    assert!(alice.run(&["get", "scan"]).stdout == scan);
    doctor.ok(&["add", "chart", report["moved"][0]["link"].as_str().unwrap()]);
    assert_eq!(doctor.ok(&["get", "chart"]), "second");
    assert_eq!(doctor.json(&["stat", "chart"])["metadata"]["type"], "note");
    doctor.put("chart", "third");
    new.close_epoch();
    alice.ok(&["verify"]);
    alice.run(&["migrate", &address]).fails_with("on that server already");
}

#[test]
fn migrating_from_a_server_that_rolled_back_does_not_bring_back_a_revoked_member() {
    let (mut old, new) = (Cluster::start(), Cluster::start());
    let (alice, insurer) = (old.person("alice"), old.person("insurer"));
    alice.put("chart", "x");
    alice.share("chart", &insurer, &[]);
    old.copy_data("copy");
    alice.ok(&["revoke", "chart", &insurer.ok(&["id"])]);
    old.put_back("copy");
    old.restart();
    old.close_epoch();
    alice.run(&["verify"]).exits(3);
    // Until the false history is the longer one, and the home's latest receipt is from it.
    (0..3).for_each(|_| drop(alice.ok(&["get", "chart", "--salvage"])));

    let report = alice.json(&["migrate", &new.address.to_string()]);
    assert_eq!(report["moved"][0]["stale"], true);
    assert_eq!(alice.json(&["acl", "chart"])["members"], serde_json::json!([]));
    assert_eq!(alice.ok(&["get", "chart"]), "x");
}
