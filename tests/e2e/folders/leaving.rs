//! Folders in `export`, `backup` and `migrate`.

use std::sync::{Arc, Weak};

use serde_json::{Value, json};

use super::F;
use crate::support::meddler::Meddler;
use crate::support::noise;
use crate::support::process::{Cluster, Person, text};

fn migrate(person: &Person, to: &Cluster) -> Value {
    person.json(&["migrate", &to.address.to_string()])["folders"].clone()
}

fn members(owner: &Person) -> usize {
    owner.folder_json("acl", &[])["members"].as_array().unwrap().len()
}

/// Alice's folder, which Bob may write.
fn shared(cluster: &Cluster) -> (Person, Person) {
    let (alice, bob) = (cluster.person("alice"), cluster.person("bob"));
    alice.folder("create", &[]);
    alice.store("a/note", "first");
    alice.share_folder(&bob, &["--write"]);
    (alice, bob)
}

#[test]
fn export_and_backup_cover_folders() {
    let cluster = Cluster::start();
    let ((alice, bob), out) = (shared(&cluster), cluster.path("out"));
    bob.ok(&["export", text(&out.join("bob"))]);
    alice.put("files/a/note", "an object");
    alice.ok(&["folder", "create", "../up"]);
    alice.ok(&["export", text(&out)]);
    let read = |path: &str| std::fs::read_to_string(out.join(path)).unwrap();
    let found = ["bob/files/a/note", "files%folder/a/note", "files/a/note"].map(read);
    assert_eq!(found, ["first", "first", "an object"]);
    assert!(out.join("..%2Fup").is_dir() && !cluster.path("up").exists());

    let (file, restored) = (cluster.path("backup"), cluster.home("restored"));
    bob.ok(&["backup", text(&file)]);
    restored
        .pipe(&["restore", text(&file), "--recover", "-"], bob.ok(&["phrase"]).as_bytes())
        .exits(0);
    assert_eq!(restored.ok(&["folder", "list"]), F);
    assert_eq!(restored.folder("get", &["a/note"]), "first");
}

#[test]
fn a_migration_that_broke_off_goes_on_and_brings_snapshots_and_members() {
    let mut old = Cluster::start();
    let new = Cluster::with_settings("payments = ['vouchers']\ntoken_bytes = 4194304");
    let ((alice, bob), carol) = (shared(&old), old.person("carol"));
    alice.share_folder(&carol, &[]);
    alice.store("large", noise(6 << 20));
    let fund = |tokens| {
        let code = new.admin("voucher", "data", &["--tokens", tokens]).text();
        old.home(&format!("alice/migrating/{}", new.address.server))
            .ok(&["tokens", "redeem", &code]);
    };
    let address = new.address.to_string();
    alice.run(&["migrate", &address]).fails_with("get tokens with --home");
    fund("1");
    alice.run(&["migrate", &address]).fails_with("get tokens with --home");
    alice.folder("revoke", &[&carol.ok(&["id"])]);
    bob.store("a/note", "second");
    fund("3");
    let (snapshots, moved) = (alice.snapshots(&[]), migrate(&alice, &new)["moved"][0].clone());
    assert_eq!(
        (&moved["members"], &moved["differences"]),
        (&json!({ bob.ok(&["id"]): "write" }), &json!([]))
    );
    assert_eq!(migrate(&bob, &new)["not_moved"], json!([F]));
    old.stop();

    bob.folder("add", &[moved["link"].as_str().unwrap()]);
    assert_eq!(bob.snapshots(&[]), snapshots);
    assert_eq!(bob.folder("get", &["a/note", "--at", &snapshots[1]]), "first");
    assert!(bob.try_folder("get", &["large"]).stdout == noise(6 << 20));
    new.close_epoch();
    alice.ok(&["verify"]);
}

#[test]
fn a_member_who_keeps_writing_does_not_hold_a_migration_up() {
    fn write_at_each_upload(meddler: Weak<Meddler>, bob: Person, count: usize) {
        meddler.upgrade().unwrap().at("put-segment", 0, move || {
            bob.store("count", count.to_string());
            write_at_each_upload(meddler, bob, count + 1);
        });
    }
    let (old, new) = (Cluster::start(), Cluster::start());
    let ((alice, bob), meddler) = (shared(&old), Arc::new(Meddler::before(&new.address)));
    write_at_each_upload(Arc::downgrade(&meddler), bob, 0);
    alice.ok(&["migrate", &meddler.address.to_string()]);
    assert_eq!((alice.folder("get", &["a/note"]), members(&alice)), ("first".into(), 1));
    old.home("bob").folder("get", &["count"]);
}

#[test]
fn a_copy_that_one_device_left_unfinished_is_finished_by_another() {
    let (old, new) = (Cluster::start(), Cluster::start());
    let ((alice, _), meddler) = (shared(&old), Meddler::before(&new.address));
    let laptop = old.device("laptop", &alice, &old.address);
    laptop.folder("ls", &[]);
    let migration = &mut laptop.command(&["migrate", &meddler.address.to_string()]);
    // A CREATE, a GET and a PREPARE come before the COMMIT that adds the segments.
    meddler.kill_before_answer(migration, 3);
    let observer = new.device("observer", &alice, &new.address);
    assert!(observer.folder("ls", &[]).is_empty() && observer.stored_bytes() > 0);

    assert_eq!(migrate(&alice, &new)["moved"][0]["differences"], json!([]));
    assert_eq!((alice.folder("get", &["a/note"]), members(&alice)), ("first".into(), 1));
}

#[test]
fn coming_back_brings_changes_and_revocations_and_nothing_new_is_shown_to_the_revoked() {
    let (old, new) = (Cluster::start(), Cluster::start());
    let (alice, bob) = shared(&old);
    alice.ok(&["folder", "create", "remade"]);
    alice.pipe(&["folder", "put", "remade", "former", "-"], b"x").exits(0);
    alice.ok(&["folder", "create", "gone"]);
    migrate(&alice, &new);
    alice.folder("revoke", &[&bob.ok(&["id"])]);
    alice.store("a/note", "not for Bob");
    for args in [["delete", "gone"], ["delete", "remade"], ["create", "remade"]] {
        alice.ok(&[&["folder"], &args[..]].concat());
    }
    alice.ok(&["folder", "mkdir", "remade", "anew"]);

    let (meddler, (tell, told)) = (Meddler::before(&old.address), std::sync::mpsc::channel());
    meddler.at("put-segment", 0, move || tell.send(bob.try_folder("ls", &[])).unwrap());
    alice.ok(&["migrate", &meddler.address.to_string()]);
    told.try_recv().unwrap().fails_with("no access");
    assert_eq!((alice.folder("get", &["a/note"]), members(&alice)), ("not for Bob".into(), 0));
    assert_eq!(alice.ok(&["folder", "ls", "remade"]), "anew");
    alice.run(&["folder", "ls", "gone"]).fails_with("there is no folder");
}

#[test]
fn what_another_device_did_on_the_new_server_stands_but_for_revoked_members() {
    let (old, new) = (Cluster::start(), Cluster::start());
    let (alice, bob) = shared(&old);
    let laptop = old.device("laptop", &alice, &old.address);
    laptop.folder("ls", &[]);
    migrate(&laptop, &new);
    laptop.store("a/note", "the laptop's");
    alice.folder("revoke", &[&bob.ok(&["id"])]);

    let differences = migrate(&alice, &new)["moved"][0]["differences"].to_string();
    assert!(differences.contains("content differs") && differences.contains("taken access"));
    assert_eq!((alice.folder("get", &["a/note"]), members(&alice)), ("the laptop's".into(), 0));
}

#[test]
fn a_folder_that_the_old_server_lied_about_is_shared_with_nobody() {
    let (mut old, new) = (Cluster::start(), Cluster::start());
    let (alice, bob) = shared(&old);
    old.copy_data("copy");
    alice.folder("revoke", &[&bob.ok(&["id"])]);
    old.put_back("copy");
    old.restart();
    assert_eq!(migrate(&alice, &new)["moved"][0]["stale"], true);
    assert_eq!((alice.folder("get", &["a/note"]), members(&alice)), ("first".into(), 0));
}
