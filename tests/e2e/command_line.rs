//! The commands, their output and their exit codes.

use std::os::unix::fs::PermissionsExt;

use crate::support::files_under;
use crate::support::process::{Cluster, Ran, ghostor, text};

fn mode(path: &std::path::Path) -> u32 {
    path.metadata().unwrap().permissions().mode() & 0o777
}

#[test]
fn the_demo_ends_in_a_proof() {
    let demo = Ran::of(ghostor().arg("demo"), b"").exits(0).text();
    assert!(demo.contains("says: verified") && demo.contains("says: misbehaved"), "{demo}");
    assert!(demo.lines().count() <= 30, "it should fit a screen");
    let with_file = Ran::of(ghostor().args(["demo", "--json", "/dev/stdin"]), b"").exits(0).json();
    assert_eq!(with_file["offence"], "fork");
    Ran::of(ghostor().args(["demo", "no-such-file"]), b"").fails_with("no-such-file");
}

#[test]
fn store_share_revoke_delete() {
    let cluster = Cluster::start();
    let (alice, bob) = (cluster.person("alice"), cluster.person("bob"));
    let bobs_id = bob.ok(&["id"]);
    assert!(
        alice
            .pipe(&["put", "chart", "-", "--meta", "type=text"], b"first")
            .exits(0)
            .stdout
            .is_empty()
    );
    let stat = alice.json(&["stat", "chart"]);
    assert_eq!(
        (&stat["version"], &stat["size"], &stat["metadata"]["type"]),
        (&1.into(), &5.into(), &"text".into())
    );

    let link = alice.share("chart", &bob, &[]);
    assert_eq!(link, format!("{}/{}", cluster.address, stat["object_id"].as_str().unwrap()));
    assert_eq!(bob.ok(&["get", "chart"]), "first");
    bob.pipe(&["put", "chart", "-"], b"x").fails_with("not write");
    bob.run(&["rm", "chart"]).fails_with("ghostor forget");
    assert!(alice.ok(&["acl", "chart"]).ends_with(&format!("{bobs_id} read")));

    assert_eq!(alice.json(&["revoke", "chart", &bobs_id])["had"], "read");
    assert!(alice.json(&["revoke", "chart", &bobs_id])["had"].is_null());
    bob.run(&["get", "chart"]).fails_with("no access");
    bob.ok(&["forget", "chart"]);
    alice.ok(&["rm", "chart"]);
    alice.run(&["get", "chart"]).fails_with("no object named `chart`");
    assert_eq!((alice.ok(&["ls"]), bob.json(&["ls"])), (String::new(), serde_json::json!([])));
    cluster.close_epoch();
    alice.ok(&["verify"]);
    bob.ok(&["verify"]);
}

#[test]
fn exit_codes_tell_usage_conditions_and_errors_apart() {
    let mut cluster = Cluster::start();
    let alice = cluster.person("alice");
    let put = |flags: &[&str]| alice.pipe(&[&["put", "chart", "-"], flags].concat(), b"x");
    put(&["--if-absent"]).exits(0);
    put(&["--if-absent"]).exits(5);
    put(&["--if-version", "9"]).exits(5);
    put(&["--if-version", "1"]).exits(0);
    put(&["--if-version", "1", "--if-absent"]).exits(2);
    alice.run(&["frobnicate"]).exits(2);
    alice.run(&["put", "chart", "no-such-file"]).fails_with("no-such-file");
    alice.run(&["put", "chart", text(&alice.home)]).fails_with("is a folder");
    cluster.home("nobody").run(&["ls"]).fails_with("ghostor init");
    cluster.stop();
    alice.run(&["get", "chart"]).fails_with("cannot reach the server");
    cluster.close_epoch_of("data").fails_with("no server is running");
}

#[test]
fn init_never_overwrites_a_key_and_the_home_is_private() {
    let cluster = Cluster::start();
    let alice = cluster.person("alice");
    let id = alice.ok(&["id"]);
    alice.run(&["init", &cluster.address.to_string()]).fails_with("holds a user already");
    assert_eq!(alice.ok(&["id"]), id);

    let other = Cluster::start();
    let wrong_ledger =
        ["init", &cluster.address.to_string(), "--ledger", other.ledger_url.as_ref().unwrap()];
    cluster.home("bob").run(&wrong_ledger).fails_with("not the ledger");
    let eve = other.person("eve");
    let misled = cluster.person("misled");
    std::fs::copy(eve.home.join("settings.toml"), misled.home.join("settings.toml")).unwrap();
    misled.run(&["ls"]).fails_with("must name the pinned server");
    eve.put("bait", "x");
    alice.run(&["add", "bait", &eve.ok(&["share", "bait", &id])]).fails_with("uses another");

    alice.put("chart", vec![0; 5 << 20]);
    assert_eq!([mode(&alice.home), mode(&cluster.path("data"))], [0o700; 2]);
    assert!(files_under(&alice.home).iter().all(|file| mode(file) == 0o600));
    assert_eq!(mode(&cluster.path("data/server.key")), 0o600);
}

#[test]
fn tokens_are_fetched_spent_and_not_needed_to_delete() {
    let cluster = Cluster::start();
    let alice = cluster.person("alice");
    let balance = |person: &crate::support::process::Person| {
        person.json(&["tokens", "balance"])["tokens"].clone()
    };
    assert_eq!(balance(&alice), 0);
    assert_eq!(alice.ok(&["tokens", "get", "17"]), "32");
    alice.put("chart", "x");
    alice.put("chart", "y");
    assert_eq!(balance(&alice), 31);

    let penniless = cluster.home("penniless");
    let init = ["init", &cluster.address.to_string(), "--recover", "-"];
    penniless.pipe(&init, alice.ok(&["phrase"]).as_bytes()).exits(0);
    penniless.ok(&["rm", "chart"]);
    assert_eq!(balance(&penniless), 0);
}

#[test]
fn get_writes_through_links_and_keeps_a_files_mode() {
    let cluster = Cluster::start();
    let (alice, file, link) = (cluster.person("alice"), cluster.path("file"), cluster.path("link"));
    alice.put("chart", "new");
    std::fs::write(&file, "old").unwrap();
    std::fs::set_permissions(&file, std::fs::Permissions::from_mode(0o640)).unwrap();
    std::os::unix::fs::symlink(&file, &link).unwrap();

    alice.run(&["get", "absent", text(&link)]).exits(1);
    assert_eq!(std::fs::read(&file).unwrap(), b"old");
    assert_eq!(alice.json(&["get", "chart", text(&link)])["size"], 3);
    assert_eq!(
        (std::fs::read(&file).unwrap(), mode(&file), link.is_symlink()),
        (b"new".into(), 0o640, true)
    );
    assert_eq!(alice.ok(&["get", "chart", "/dev/stdout"]), "new");
    alice
        .run(&["get", "chart", text(&cluster.path("no/such/folder"))])
        .fails_with("no/such/folder");
}

#[test]
fn several_processes_share_one_home() {
    let cluster = Cluster::start();
    let alice = &cluster.person("alice");
    alice.ok(&["tokens", "get", "32"]);
    std::thread::scope(|scope| {
        for process in 0..6 {
            scope.spawn(move || {
                for round in 0..4 {
                    alice.put(&format!("{process}/{round}"), "x");
                    alice.put("contended", format!("{process}"));
                    assert!([0, 4].contains(&alice.run(&["verify"]).code));
                }
            });
        }
        for _ in 0..3 {
            cluster.close_epoch();
        }
    });
    assert_eq!(alice.ok(&["ls"]).lines().count(), 25);
    cluster.close_epoch();
    alice.ok(&["verify"]);
    // Processes that create the contended object at once may each pay for it.
    assert!((2..=7).contains(&alice.ok(&["tokens", "balance"]).parse().unwrap()));
}

#[test]
fn newer_formats_are_refused_clearly() {
    let mut cluster = Cluster::start();
    let bump = |file: std::path::PathBuf| {
        let mut bytes = std::fs::read(&file).unwrap();
        let version = bytes.iter().position(|byte| *byte == 0).unwrap() + 1;
        bytes[version] = 2;
        std::fs::write(file, bytes).unwrap();
    };
    let [key, settings, database] =
        ["key", "settings", "database"].map(|name| cluster.person(name));
    bump(key.home.join("user.key"));
    std::fs::write(settings.home.join("settings.toml"), "format = 2\nnovelty = true").unwrap();
    let connection = rusqlite::Connection::open(database.home.join("state.db")).unwrap();
    connection.pragma_update(None, "user_version", 2).unwrap();
    for person in [key, settings, database] {
        person.run(&["id"]).fails_with("format version 2");
    }
    cluster.stop();
    bump(cluster.path("data/server.key"));
    assert!(cluster.try_restart().unwrap_err().contains("format version 2"));
}

#[test]
fn bench_measures_a_server_with_a_user_of_its_own() {
    let cluster = Cluster::with_settings("epoch = '1s'");
    let (nobody, address) = (cluster.home("unused"), cluster.address.to_string());
    let sizes = ["--objects", "3", "--operations", "6", "--callers", "2", "--runs", "2", "--wait"];
    let report = nobody.json(&[&["bench", &address], &sizes[..]].concat());
    assert_eq!(report["verdict"], "verified");
    let rows = report["table"]["rows"].as_array().unwrap();
    assert_eq!((rows.len(), &rows[4]["name"]), (8, &"YCSB A".into()));
    assert_eq!(rows[4]["figures"]["Calls/s"]["runs"], 2);
    assert!(!nobody.home.exists());
    nobody.run(&["bench", &address, "--size", "3"]).fails_with("--size");
}
