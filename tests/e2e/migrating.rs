//! `ghostor migrate`, alone and among other devices and processes.

use std::time::Duration;

use ghostor_sdk::{Migrated, Options, User};
use serde_json::{Value, json};

use crate::assert_matches;
use crate::support::meddler::Meddler;
use crate::support::process::{Cluster, Person, Running, text};
use crate::support::{files_under, noise};

fn migrate(person: &Person, to: &Cluster) -> Value {
    person.json(&["migrate", &to.address.to_string()])
}

fn members(owner: &Person, name: &str) -> Vec<String> {
    let acl = owner.json(&["acl", name]);
    acl["members"]
        .as_array()
        .unwrap()
        .iter()
        .map(|one| one["id"].as_str().unwrap().into())
        .collect()
}

/// What `member`, from a new home on `cluster`, gets of the owner's object there.
fn read_by(member: &Person, cluster: &Cluster, owner: &Person, name: &str) -> Option<String> {
    let device = cluster.device(&rand::random::<u64>().to_string(), member, &cluster.address);
    let object = owner.json(&["stat", name])["object_id"].as_str().unwrap().to_owned();
    device.ok(&["add", name, &format!("{}/{object}", cluster.address)]);
    let got = device.run(&["get", name]);
    assert!(got.code == 0 || got.stderr.contains("no access"), "{got:?}");
    (got.code == 0).then(|| got.text())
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

#[test]
fn a_second_device_joins_what_the_first_has_done_and_names_what_differs() {
    let (old, new) = (Cluster::start(), Cluster::start());
    let [first, bob, carol] = ["first", "bob", "carol"].map(|name| old.person(name));
    let second = old.device("second", &first, &old.address);
    for name in ["chart", "deleted", "same"] {
        first.put(name, "old");
        first.share(name, &bob, &[]);
        second.ok(&["get", name]);
    }
    second.put("unknown to the first", "its own");
    migrate(&first, &new);
    first.put("chart", "new");
    first.ok(&["revoke", "chart", &bob.ok(&["id"])]);
    first.ok(&["share", "chart", &carol.ok(&["id"])]);
    first.ok(&["rm", "deleted"]);

    let ran = second.run(&["migrate", &new.address.to_string(), "--json"]).exits(0);
    assert_eq!(second.ok(&["get", "chart"]), "new");
    assert_eq!(read_by(&bob, &new, &second, "chart"), None);
    assert_eq!(members(&second, "chart"), [carol.ok(&["id"])]);
    assert_eq!(second.ok(&["ls"]), "chart\nsame\nunknown to the first");
    assert!(ran.stderr.contains("differs: chart: the content"), "{}", ran.stderr);
    let moved = &ran.json()["moved"];
    assert_eq!(moved[0]["differences"].as_array().unwrap().len(), 3);
    assert_eq!(
        (&moved[1]["differences"], &ran.json()["not_moved"]),
        (&json!([]), &json!(["deleted"]))
    );
}

#[test]
fn a_late_device_brings_its_revocation_along_and_loses_no_write_by_going_back() {
    let (old, new) = (Cluster::start(), Cluster::start());
    let [first, bob] = ["first", "bob"].map(|name| old.person(name));
    let second = old.device("second", &first, &old.address);
    first.put("chart", "old");
    first.share("chart", &bob, &[]);
    migrate(&first, &new);
    second.ok(&["revoke", "chart", &bob.ok(&["id"])]);
    second.put("chart", "late");

    migrate(&second, &new);
    assert_eq!(second.ok(&["get", "chart"]), "old");
    assert_eq!(read_by(&bob, &new, &second, "chart"), None);
    migrate(&second, &old);
    assert_eq!(second.ok(&["get", "chart"]), "late");
}

#[test]
fn coming_back_brings_writes_revocations_and_deletions_from_every_server_between() {
    let [home, away, further] = [(); 3].map(|()| Cluster::start());
    let bob = home.person("bob");
    for (count, route) in [&[&home][..], &[&further, &home]].into_iter().enumerate() {
        let alice = home.person(&format!("alice-{count}"));
        for name in ["x", "written", "unshared"] {
            alice.put(name, "old");
            alice.ok(&["share", name, &bob.ok(&["id"])]);
        }
        migrate(&alice, &away);
        for name in ["x", "unshared"] {
            alice.ok(&["revoke", name, &bob.ok(&["id"])]);
        }
        alice.ok(&["rm", "x"]);
        alice.put("written", noise(5 << 20));
        route.iter().for_each(|cluster| drop(migrate(&alice, cluster)));

        alice.put("x", "secret");
        assert_eq!(read_by(&bob, &home, &alice, "x"), None);
        assert_eq!(read_by(&bob, &home, &alice, "unshared"), None);
        assert!(alice.run(&["get", "written"]).stdout == noise(5 << 20));
        assert_eq!(members(&alice, "written"), [bob.ok(&["id"])]);
        home.close_epoch();
        alice.ok(&["verify"]);
    }
}

#[test]
fn a_home_that_moved_under_format_1_comes_back_with_what_it_has_done_since() {
    let (home, away) = (Cluster::start(), Cluster::start());
    let bob = home.person("bob");
    for uses_former_home in [false, true] {
        let alice = home.person(&format!("alice-{uses_former_home}"));
        ["deleted", "written"].iter().for_each(|name| alice.put(name, "old"));
        alice.ok(&["share", "deleted", &bob.ok(&["id"])]);
        let former = home.home(migrate(&alice, &away)["former_home"].as_str().unwrap());
        alice.put("written", "new");
        alice.ok(&["rm", "deleted"]);
        if uses_former_home {
            former.put("written", "by the former home");
        }
        // All that such a home lacks.
        std::fs::remove_file(former.home.join("lineage-kept")).unwrap();
        let database = rusqlite::Connection::open(alice.home.join("state.db")).unwrap();
        database.execute_batch("DROP TABLE lineage").unwrap();
        drop(database);

        migrate(&alice, &home);
        let kept = if uses_former_home { "by the former home" } else { "new" };
        assert_eq!(alice.ok(&["get", "written"]), kept);
        assert_eq!(alice.ok(&["ls"]).contains("deleted"), uses_former_home);
        alice.put("deleted", "secret");
        assert_eq!(read_by(&bob, &home, &alice, "deleted"), None);
    }
}

#[test]
fn content_that_a_migration_only_stores_again_replaces_no_write() {
    let [home, away, elsewhere] = [(); 3].map(|()| Cluster::start());
    let (first, bob) = (home.person("first"), home.person("bob"));
    first.put("chart", "older");
    let second = away.device("second", &first, &away.address);
    second.put("chart", "only here");
    migrate(&second, &home);
    migrate(&first, &elsewhere);
    first.ok(&["share", "chart", &bob.ok(&["id"])]);
    migrate(&first, &home);
    migrate(&second, &away);
    assert_eq!(second.ok(&["get", "chart"]), "only here");
}

#[test]
fn a_revocation_and_a_write_at_any_point_of_a_migration_arrive_together() {
    let (old, new) = (Cluster::start(), Cluster::start());
    let (bob, meddler) = (old.person("bob"), Meddler::before(&new.address));
    for passes in 0.. {
        let alice = old.person(&format!("alice-{passes}"));
        alice.put("chart", "old");
        alice.ok(&["share", "chart", &bob.ok(&["id"])]);
        let (other, id) = (alice.clone(), bob.ok(&["id"]));
        meddler.at("", passes, move || {
            other.ok(&["revoke", "chart", &id]);
            other.put("chart", "secret");
        });
        alice.ok(&["migrate", &meddler.address.to_string()]);
        if !meddler.disarm() {
            return assert!(passes > 3);
        }
        assert_eq!(read_by(&bob, &new, &alice, "chart"), None, "after {passes} requests");
        assert_eq!(alice.ok(&["get", "chart"]), "secret");
    }
}

#[tokio::test]
async fn an_object_that_is_too_large_is_named_and_the_rest_moves() {
    let (old, new) = (Cluster::start(), Cluster::with_settings("max_object_bytes = 100000"));
    let alice = old.person("alice");
    [("a", 200_000), ("b", 5 << 20), ("c", 10)]
        .iter()
        .for_each(|(name, len)| alice.put(name, noise(*len)));
    // This call has no way to name what it leaves behind.
    let stopped = User::migrate(&alice.home, &new.address, None, drop).await.unwrap_err();
    assert!(stopped.to_string().starts_with("`a` cannot be moved"), "{stopped}");
    let ran = alice.run(&["migrate", &new.address.to_string()]).exits(0);
    for name in ["a", "b"] {
        let line =
            format!("not moved: {name}: the new server takes objects of at most 100000 bytes");
        assert!(ran.stderr.contains(&line), "{}", ran.stderr);
    }
    assert_eq!(alice.ok(&["ls"]), "c");
    migrate(&alice, &old);
    assert_eq!(alice.ok(&["ls"]), "a\nb\nc");
}

#[tokio::test]
async fn an_object_whose_file_is_lost_is_named_but_a_server_that_is_away_is_waited_for() {
    let (mut old, new) = (Cluster::embedded(""), Cluster::start());
    let alice = old.person("alice");
    alice.put("lost", noise(100_000));
    files_under(&old.path("data/content"))
        .iter()
        .for_each(|file| std::fs::remove_file(file).unwrap());
    alice.put("whole", noise(100_000));
    let (options, mut outcomes) = (Options::default().patience(Duration::ZERO), Vec::new());

    old.stop();
    User::migrate_with(&alice.home, &new.address, None, options.clone(), drop).await.unwrap_err();
    old.restart();
    let note = |outcome| outcomes.push(outcome);
    User::migrate_with(&alice.home, &new.address, None, options, note).await.unwrap();
    assert_matches!(&outcomes[..], [Migrated::Left { name, .. }, Migrated::Moved(_)] if name == "lost");
    assert_eq!(alice.ok(&["ls"]), "whole");

    // Nor does the damaged one hold up the way back.
    alice.put("lost", noise(100_000));
    let options = Options::default().patience(Duration::ZERO);
    User::migrate_with(&alice.home, &old.address, None, options, drop).await.unwrap();
}

#[test]
fn a_second_try_uses_the_port_and_the_ledger_that_it_is_given() {
    let (old, new) = (Cluster::start(), Cluster::with_settings("payments = ['vouchers']"));
    let (alice, first_port) = (old.person("alice"), Meddler::before(&new.address));
    alice.put("chart", "x");
    alice.run(&["migrate", &first_port.address.to_string()]).fails_with("get tokens");
    let code = new.admin("voucher", "data", &["--tokens", "1"]).text();
    old.home(&format!("alice/migrating/{}", new.address.server)).ok(&["tokens", "redeem", &code]);

    let (address, foreign) = (new.address.to_string(), old.ledger_url.as_ref().unwrap());
    alice.run(&["migrate", &address, "--ledger", foreign]).fails_with("ledger");
    let ledger = new.ledger_url.as_ref().unwrap().replace("127.0.0.1", "localhost");
    alice.ok(&["migrate", &address, "--ledger", &ledger]);
    let settings = std::fs::read_to_string(alice.home.join("settings.toml")).unwrap();
    assert!(settings.contains(&address) && settings.contains(&ledger), "{settings}");
}

#[test]
fn an_object_whose_creation_got_no_answer_moves_too() {
    let (old, new) = (Cluster::start(), Cluster::start());
    let meddler = Meddler::before(&old.address);
    let (alice, file) = (old.person_at("alice", &meddler.address), old.path("file"));
    std::fs::write(&file, "stored").unwrap();
    meddler.kill_before_answer(&mut alice.command(&["put", "chart", text(&file)]), 0);
    migrate(&alice, &new);
    assert_eq!(alice.ok(&["get", "chart"]), "stored");
}

#[test]
fn a_copy_whose_answer_was_lost_is_still_known_for_a_copy() {
    let (old, new) = (Cluster::start(), Cluster::start());
    let (alice, meddler) = (old.person("alice"), Meddler::before(&new.address));
    alice.put("chart", "first");
    meddler.kill_before_answer(&mut alice.command(&["migrate", &meddler.address.to_string()]), 0);
    alice.put("chart", "second");
    assert_eq!(migrate(&alice, &new)["moved"][0]["differences"], json!([]));
    assert_eq!(alice.ok(&["get", "chart"]), "second");
}
