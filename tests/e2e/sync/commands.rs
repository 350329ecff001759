//! What one round prints, costs and survives.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::process::Stdio;

use serde_json::json;

use super::*;
use crate::support::meddler::Meddler;
use crate::support::process::Running;
use crate::support::{copy_folder, eventually, noise};

#[test]
fn a_round_says_what_it_did_and_names_conflicts() {
    let mut cluster = Cluster::start();
    let [one, other] = two_devices(&cluster, &["a.txt", "old/b"]);
    one.save("a.txt", "one");
    one.save("new/c", noise(3 << 20));
    fs::remove_dir_all(one.directory().join("old")).unwrap();
    let dry = one.try_sync(&["--dry-run"]).exits(0).text();
    assert!(
        dry.starts_with("would send a.txt\nwould send new/\n")
            && dry.contains("would remove old/b from")
    );
    assert_eq!(
        one.sync(),
        "sent 2 files (3.00 MiB) and 1 directory, removed 1 file and 1 directory from the folder: snapshot 2"
    );

    other.save("a.txt", "other");
    fs::write(other.directory().join(OsStr::from_bytes(b"caf\xe9\x1b[2J")), "odd").unwrap();
    let report = other.try_sync(&["--json"]).exits(0).json();
    assert_eq!(report["received"], json!({ "files": 2, "directories": 1, "size": (3 << 20) + 3 }));
    assert_eq!(
        (&report["conflicts"][0]["path"], &report["left_out"]),
        (&json!("a.txt"), &json!([]))
    );
    let copy = report["conflicts"][0]["copy"].as_str().unwrap();
    assert!(!one.try_sync(&["--dry-run"]).exits(0).stdout.contains(&0x1b));
    one.sync();
    assert_eq!(
        (one.saved("a.txt").unwrap(), one.saved(copy).unwrap()),
        ("one".into(), "other".into())
    );
    assert_eq!(one.files(), other.files());
    assert!(other.sync().starts_with("in step"));
    assert_eq!(one.folder("get", &["old/b", "--at", "1"]), "old/b");
    cluster.close_epoch();
    [&one, &other].iter().for_each(|device| drop(device.ok(&["verify"])));

    one.save("offline", "later");
    cluster.stop();
    one.try_sync(&[]).fails_with("cannot reach");
    cluster.restart();
    assert!(one.sync().starts_with("sent 1 file"));
}

#[test]
fn what_needs_a_person_stops_with_advice() {
    let (cluster, names) = (Cluster::start(), Vec::from_iter((0..20).map(|n| format!("d/{n}"))));
    let [one, other] = two_devices(&cluster, &Vec::from_iter(names.iter().map(|name| &**name)));
    let nowhere = cluster.path("nowhere");
    one.run(&["sync", "flies", text(&nowhere)]).fails_with("no folder named `flies`");
    assert!(!nowhere.exists());
    one.run(&["sync", "flies", text(&one.directory())]).fails_with("no folder named `flies`");

    fs::remove_dir_all(one.directory().join("d")).unwrap();
    one.try_sync(&[]).fails_with("20 of 20 files have gone").fails_with("--allow-mass-delete");
    one.try_sync(&["--afresh"]).exits(0);
    assert_eq!(one.files(), other.files());
    fs::remove_dir_all(one.directory()).unwrap();
    one.try_sync(&["--allow-mass-delete"]).fails_with("Is its disk mounted?");
    assert!(!one.directory().exists());

    fs::remove_dir_all(other.directory().join("d")).unwrap();
    other.try_sync(&["--allow-mass-delete"]).exits(0);
    assert_eq!(other.folder("ls", &[]), "");
}

#[test]
fn a_readers_change_is_left_out_and_a_revoked_one_keeps_the_files() {
    let cluster = Cluster::start();
    let ([alice, _], bob) = (two_devices(&cluster, &["a", "b"]), cluster.person("bob"));
    alice.share_folder(&bob, &[]);
    bob.sync();
    bob.save("a", "mine");
    fs::remove_file(bob.directory().join("b")).unwrap();
    let report = bob.try_sync(&["--json"]).fails_with("left out `a`: you may only read").json();
    assert_eq!(report["left_out"][0]["path"], "a");
    assert_eq!([bob.saved("a").unwrap(), bob.saved("b").unwrap()], ["mine", "b"]);
    alice.folder("revoke", &[&bob.ok(&["id"])]);
    bob.try_sync(&[]).fails_with("no access");
    assert_eq!(bob.files().len(), 2);
}

#[test]
fn a_round_with_nothing_changed_is_one_get() {
    let cluster = Cluster::start();
    let ([one, _], meter) =
        (two_devices(&cluster, &["a", "d/b"]), crate::folders::Meter::before(&cluster.address));
    one.repoint(&cluster.address.to_string(), &meter.address.to_string());
    one.sync();
    let sent = String::from_utf8_lossy(&meter.take()[0]).into_owned();
    let routes =
        Vec::from_iter(sent.split("POST /v1/").skip(1).map(|rest| rest.split(' ').next().unwrap()));
    assert_eq!(routes, ["open", "submit"]);
}

#[test]
fn kills_at_any_moment_lose_nothing_and_make_no_conflict() {
    let cluster = Cluster::start();
    let ([one, other], meddler) =
        (two_devices(&cluster, &["edited"]), Meddler::before(&cluster.address));
    one.repoint(&cluster.address.to_string(), &meddler.address.to_string());
    let command = |device: &Person| device.command(&["sync", F, text(&device.directory())]);
    // Two GETs, a PREPARE and a COMMIT.
    for answers in 0..4 {
        one.save("edited", format!("before answer {answers}"));
        meddler.kill_before_answer(&mut command(&one), answers);
    }
    assert_eq!(one.folder("get", &["edited"]), "before answer 3");
    one.save("edited", "last");
    (0..40).for_each(|number| one.save(&format!("d/{number}"), noise(200_000 + number)));
    one.sync();

    let killed = Running(command(&other).stdout(Stdio::null()).spawn().unwrap());
    eventually(|| {
        other.directory().join("d").read_dir().is_ok_and(|mut entries| entries.next().is_some())
    });
    drop(killed);
    other.sync();
    assert_eq!((other.files().len(), other.files()), (42, one.files()));
}

#[test]
fn after_a_migration_it_is_a_first_sync() {
    let (old, new) = (Cluster::start(), Cluster::start());
    let [one, _] = two_devices(&old, &["kept", "deleted here"]);
    one.ok(&["migrate", &new.address.to_string()]);
    fs::remove_file(one.directory().join("deleted here")).unwrap();
    one.save("new", "new");
    assert!(one.sync().starts_with("sent 1 file (3 B), received 1 file"));
    assert_eq!(one.folder("ls", &[]), "deleted here\nkept\nnew");
}

/// `GHOSTOR_NEW_FIXTURE=DIR cargo test` writes it out.
#[test]
fn a_marker_and_a_catalog_of_format_1_open() {
    let fixture = PathBuf::from(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures/v2/sync"));
    if let Some(directory) = std::env::var_os("GHOSTOR_NEW_FIXTURE").map(PathBuf::from) {
        let mut cluster = Cluster::in_folder(
            tempfile::tempdir().unwrap(),
            "127.0.0.1:0",
            None,
            "records = 'fjall'",
        );
        let [alice, _] = two_devices(&cluster, &["d/same", "edited"]);
        alice.put("chart", "chart");
        alice.ok(&["catalog", "sync"]);
        cluster.stop();
        let backup = directory.join("server.backup");
        copy_folder(&alice.directory(), &directory.join("files"));
        fs::write(directory.join("phrase"), alice.ok(&["phrase"])).unwrap();
        cluster.admin("backup", "data", &[text(&backup)]).exits(0);
    }
    let place = tempfile::tempdir().unwrap();
    let (data, backup) = (place.path().join("data"), fixture.join("server.backup"));
    Ran::of(
        crate::support::process::ghostor().args([
            "server",
            "restore",
            "--data",
            text(&data),
            text(&backup),
        ]),
        b"",
    )
    .exits(0);
    let cluster = Cluster::in_folder(place, "127.0.0.1:0", None, "records = 'fjall'");
    let alice = cluster.home("alice");
    alice.ok(&["init", &cluster.address.to_string(), "--recover", text(&fixture.join("phrase"))]);
    assert_eq!([alice.ok(&["ls"]), alice.ok(&["folder", "list"])], ["chart", F]);
    copy_folder(&fixture.join("files"), &alice.directory());
    alice.save("edited", "only the base tells that this is no conflict");
    assert_eq!(alice.try_sync(&["--json"]).exits(0).json()["conflicts"], json!([]));
    assert!(alice.folder("get", &["edited"]).starts_with("only the base"));
}
