//! Each command, through the real binary.

use std::ffi::OsStr;
use std::fs::{self, File, Permissions};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{PermissionsExt, symlink};
use std::time::{Duration, UNIX_EPOCH};

use serde_json::json;

use super::{F, survey};
use crate::support::noise;
use crate::support::process::{Cluster, Ran, text};

#[test]
fn files_are_stored_listed_moved_removed_and_brought_back() {
    let cluster = Cluster::start();
    let alice = cluster.person("alice");
    alice.try_folder("ls", &[]).fails_with("there is no folder named `files`");
    alice.folder("create", &[]);
    assert_eq!(alice.folder("ls", &[]), "");
    alice.store("a/b/note", "first");
    alice.store("a/b/note", "second");
    alice.store("top", "0123456789");
    alice.folder("mkdir", &["empty/inner"]);
    alice.try_folder("create", &[]).fails_with("is in use");

    assert_eq!(alice.folder("ls", &[]), "a\nempty\ntop");
    assert_eq!(alice.folder("ls", &["a", "--recursive"]), "a/b\na/b/note");
    assert_eq!(alice.folder("ls", &["top"]), "top");
    let entries = alice.folder_json("ls", &["a/b"])["entries"].clone();
    let brief = ["path", "kind", "size"].map(|field| entries[0][field].clone());
    assert_eq!(brief, [json!("a/b/note"), json!("file"), json!(6)]);
    assert_eq!(alice.folder("get", &["top", "--range", "2-4"]), "234");
    assert_eq!(alice.folder("get", &["top", "--range", "8-"]), "89");
    alice.try_folder("get", &["top", "--range", "10-"]).fails_with("past the end");
    let copy = cluster.path("copy");
    alice.folder_json("get", &["top", text(&copy), "--range", "0-1"]);
    assert_eq!(fs::read(&copy).unwrap(), b"01");
    alice.try_folder("get", &["nothing"]).fails_with("nothing");
    alice.try_folder("get", &["a"]).fails_with("directory");
    alice.try_folder("get", &["../top"]).fails_with("..");
    alice.try_folder("mkdir", &["top/under"]).fails_with("top");

    let [second, first] = <[String; 2]>::try_from(alice.snapshots(&["a/b/note"])).unwrap();
    assert_eq!(alice.folder("get", &["a/b/note", "--at", &first]), "first");
    assert_eq!(alice.folder("ls", &["--at", &second]), "a");
    alice.folder("mv", &["a/b", "c/d"]);
    assert_eq!(alice.folder("get", &["c/d/note"]), "second");
    alice.try_folder("rm", &["c"]).fails_with("--recursive");
    alice.folder("rm", &["c", "--recursive"]);
    alice.folder("restore", &["a/b", "--at", &first]);
    assert_eq!(alice.folder("get", &["a/b/note"]), "first");
    let stat = alice.folder_json("stat", &[]);
    assert_eq!((&stat["files"], &stat["size"]), (&json!(2), &json!(15)));

    alice.folder("prune", &["--unfinished"]);
    assert_eq!(alice.folder("get", &["a/b/note", "--at", &second]), "second");
    assert_eq!(alice.folder_json("retention", &[])["daily"], 30);
    alice.folder("retention", &["--all", "2h"]);
    let rule = alice.folder_json("retention", &[]);
    assert_eq!((&rule["all_seconds"], &rule["daily"]), (&json!(7200), &json!(30)));
    alice.folder("prune", &["--keep-last", "1"]);
    assert_eq!(alice.snapshots(&[]).len(), 1);
    alice.try_folder("ls", &["--at", &second]).fails_with("snapshot");
    assert_eq!(alice.folder_json("check", &[])["damaged"], json!([]));

    cluster.close_epoch();
    assert!(alice.ok(&["verify"]).contains("verified      files/: "));
    assert!(alice.ok(&["history", F]).contains("written"));
    alice.folder("delete", &[]);
    assert_eq!(alice.ok(&["folder", "list"]), "");
    alice.try_folder("get", &["top"]).fails_with("there is no folder");
    alice.folder("create", &[]);
    assert_eq!(alice.folder("ls", &[]), "");
}

#[test]
fn a_tree_comes_back_as_it_went_in_however_odd() {
    let cluster = Cluster::start();
    let (alice, tree, copy) = (cluster.person("alice"), cluster.path("tree"), cluster.path("copy"));
    let not_utf8 = OsStr::from_bytes(b"caf\xe9");
    fs::create_dir_all(tree.join("empty/too")).unwrap();
    fs::create_dir(tree.join(not_utf8)).unwrap();
    let long = "x".repeat(255);
    for name in ["line\nbreak", "\x1b[2J", "-", " ", "\u{e4}", "a\u{308}", "back\\slash", &long] {
        fs::write(tree.join(name), name).unwrap();
    }
    fs::write(tree.join(not_utf8).join(not_utf8), noise(5 << 20)).unwrap();
    let times = [
        ("zero", UNIX_EPOCH),
        ("before", UNIX_EPOCH - Duration::new(86_400, 5)),
        ("future", UNIX_EPOCH + Duration::new(4_000_000_000, 123_456_789)),
    ];
    for (name, time) in times {
        File::create(tree.join(name)).unwrap().set_modified(time).unwrap();
    }
    fs::set_permissions(tree.join("zero"), Permissions::from_mode(0o755)).unwrap();
    symlink("../outside", tree.join("dangling")).unwrap();
    symlink(not_utf8, tree.join("to-a-directory")).unwrap();

    alice.folder("create", &[]);
    alice.folder("put", &[".", text(&tree)]);
    alice.folder("get", &[".", text(&copy)]);
    assert_eq!(survey(&copy), survey(&tree));

    let listing = alice.folder("ls", &["--recursive"]);
    assert_eq!(listing.lines().count(), survey(&tree).len());
    for shown in [r"caf\xe9/caf\xe9", r"line\nbreak", r"\u{1b}[2J"] {
        assert!(listing.lines().any(|line| line == shown), "{shown} is not in {listing}");
    }
    let raw = |args: &[&OsStr]| Ran::of(alice.command(&["folder"]).args(args), b"").exits(0);
    let listed = raw(&["ls".as_ref(), F.as_ref(), not_utf8, "--json".as_ref()]).json();
    assert_eq!(listed["entries"][0]["path_hex"], hex::encode(b"caf\xe9/caf\xe9"));
    let path = OsStr::from_bytes(b"caf\xe9/caf\xe9");
    assert!(raw(&["get".as_ref(), F.as_ref(), path]).stdout == noise(5 << 20));
}

#[test]
fn members_get_what_they_were_given_and_links_lead_on() {
    let cluster = Cluster::start();
    let [alice, bob, carol] = ["alice", "bob", "carol"].map(|name| cluster.person(name));
    alice.put(F, "an object of the same name");
    alice.folder("create", &[]);
    let link = alice.share_folder(&bob, &["--write"]);
    alice.share_folder(&carol, &[]);
    bob.store("note", "from Bob");
    assert_eq!(carol.folder("get", &["note"]), "from Bob");
    carol.try_folder("mkdir", &["new"]).fails_with("but not write it");
    bob.try_folder("delete", &[]).fails_with("folder forget");
    bob.try_folder("create", &[]).fails_with("is in use");
    assert_eq!(alice.folder("acl", &[]).lines().count(), 3);
    assert_eq!(bob.json(&["folder", "list"])["folders"][0]["owned"], false);
    assert_eq!([bob.ok(&["ls"]), alice.ok(&["ls"]), alice.ok(&["folder", "list"])], ["", F, F]);

    let object = alice.ok(&["share", F, &bob.ok(&["id"])]);
    alice.folder("link", &["more/object", &object]);
    let entry = &bob.folder_json("ls", &["more"])["entries"][0];
    assert_eq!(entry["kind"], "link");
    bob.ok(&["add", "followed", entry["link"].as_str().unwrap()]);
    assert_eq!(bob.ok(&["get", "followed"]), "an object of the same name");
    bob.ok(&["add", "mistaken", &link]);
    bob.run(&["get", "mistaken"]).fails_with("is a folder");
    bob.pipe(&["put", "mistaken", "-"], b"x").fails_with("is a folder");
    bob.ok(&["folder", "add", "mistaken", &object]);
    bob.run(&["folder", "ls", "mistaken"]).fails_with("is an object");

    let credit = alice.folder_json("credit", &["--add", "2"])["credit"].clone();
    assert_eq!((credit, alice.json(&["credit", F])["credit"].clone()), (json!(3), json!(1)));
    alice.folder("revoke", &[&bob.ok(&["id"])]);
    bob.try_folder("get", &["note"]).fails_with("no access");
    bob.folder("forget", &[]);
    assert_eq!(bob.ok(&["folder", "list"]), "mistaken");

    let laptop = cluster.device("laptop", &alice, &cluster.address);
    laptop.try_folder("create", &[]).fails_with("is in use");
    assert_eq!(laptop.folder("get", &["note"]), "from Bob");
    assert_eq!(laptop.ok(&["folder", "list"]), F);
}
