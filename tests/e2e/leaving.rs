//! Exporting, and backing up a home.

use std::collections::BTreeSet;

use crate::support::files_under;
use crate::support::meddler::Meddler;
use crate::support::process::{Cluster, text};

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
fn an_export_goes_on_over_an_earlier_one_whose_files_and_folders_have_changed_places() {
    let cluster = Cluster::start();
    let (alice, folder) = (cluster.person("alice"), cluster.path("export"));
    let holds = |files: &[(&str, &str)]| {
        alice.ok(&["export", text(&folder)]);
        for (file, content) in files {
            assert_eq!(std::fs::read_to_string(folder.join(file)).unwrap(), *content, "{file}");
        }
    };
    ["a", "gone", "c/d"].iter().for_each(|name| alice.put(name, "first"));
    holds(&[("a", "first"), ("c/d", "first")]);
    ["gone", "c/d"].iter().for_each(|name| drop(alice.ok(&["rm", name])));
    ["a", "a/b", "gone/b", "c"].iter().for_each(|name| alice.put(name, name));
    for _ in 0..2 {
        holds(&[("a%", "a"), ("a/b", "a/b"), ("gone/b", "gone/b"), ("c%", "c")]);
        holds(&[("gone%", "first"), ("c/d", "first")]);
    }
}

#[test]
fn an_object_whose_creation_got_no_answer_is_exported_or_named() {
    let mut cluster = Cluster::start();
    let meddler = Meddler::before(&cluster.address);
    let (alice, file) = (cluster.person_at("alice", &meddler.address), cluster.path("file"));
    std::fs::write(&file, "stored").unwrap();
    let folder = cluster.path("export");
    meddler.kill_before_answer(&mut alice.command(&["put", "chart", text(&file)]), 0);

    cluster.stop();
    alice.repoint(&meddler.address.to_string(), &cluster.address.to_string());
    alice.run(&["export", text(&folder)]).fails_with("not exported: chart");
    cluster.restart();
    alice.ok(&["export", text(&folder)]);
    assert_eq!(std::fs::read_to_string(folder.join("chart")).unwrap(), "stored");
}
