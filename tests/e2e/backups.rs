//! Backup, restore and scrub.

use std::os::unix::fs::PermissionsExt;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};

use ghostor_proto::{Epoch, Format, ObjectId, Seq, Version};
use ghostor_server::internal::{Batch, Engine, Records, keys, open_records};

use crate::support::process::{Cluster, Person, Ran, Running, ghostor, start_server, text};
use crate::support::{copy_folder, eventually, files_under, noise, stores};

fn back_up(cluster: &Cluster, data: &str) -> Vec<u8> {
    cluster.admin("backup", data, &["-"]).exits(0).stdout
}

fn restore(cluster: &Cluster, data: &str, backup: &[u8]) -> Ran {
    Ran::of(ghostor().args(["server", "restore", "-", "--data"]).arg(cluster.path(data)), backup)
}

fn object_id(person: &Person, name: &str) -> String {
    person.json(&["stat", name])["object_id"].as_str().unwrap().into()
}

#[test]
fn backups_taken_under_load_restore_and_scrub_clean() {
    let choices = [&["records = 'fjall'", "records = 'sled'"][..], &[""]];
    for records in choices[usize::from(stores::are_the_default())] {
        // Content is collected at once, and history soon after, to get in the backup's way.
        let settings = format!("{records}\nepoch = '100ms'\ngrace = '0s'\nretention = '2 epochs'");
        let cluster = Cluster::at("127.0.0.1:0", None, &settings);
        let alice = cluster.person("alice");
        // Enough that the copy of the rows takes a while.
        (0..40).for_each(|n| alice.put(&format!("filler-{n}"), noise(60_000)));
        let (is_done, written) = (AtomicBool::new(false), [0; 3].map(AtomicU64::new));
        let backups = std::thread::scope(|scope| {
            for (count, size) in written.iter().zip([8, 100_000, 5 << 20]) {
                let (alice, is_done) = (&alice, &is_done);
                scope.spawn(move || {
                    while !is_done.load(SeqCst) {
                        alice.put(
                            &size.to_string(),
                            count.load(SeqCst).to_le_bytes().repeat(size / 8),
                        );
                        count.fetch_add(1, SeqCst);
                    }
                });
            }
            eventually(|| written.iter().all(|count| count.load(SeqCst) > 0));
            let take = |_| (written[1].load(SeqCst), cluster.admin("backup", "data", &["-"]));
            let (backups, scrub) = ([0; 3].map(take), cluster.admin("scrub", "data", &[]));
            is_done.store(true, SeqCst);
            scrub.exits(0);
            backups
        });

        for (n, (acknowledged, backup)) in backups.into_iter().enumerate() {
            let data = format!("restored-{n}");
            restore(&cluster, &data, &backup.exits(0).stdout).exits(0);
            assert_eq!(cluster.admin("scrub", &data, &["--json"]).exits(0).json()["objects"], 43);
            let (_server, address) =
                start_server(cluster.folder.path(), &data, "127.0.0.1:0", None).unwrap();
            let again = cluster.home(&format!("again-{n}"));
            let init = ["init", &address.to_string(), "--recover", "-"];
            again.pipe(&init, alice.ok(&["phrase"]).as_bytes()).exits(0);
            let found = again.run(&["get", "100000"]).exits(0).stdout;
            assert!(u64::from_le_bytes(*found.first_chunk().unwrap()) + 1 >= acknowledged);
        }
    }
}

#[test]
fn a_backup_that_is_current_restores_without_an_alarm() {
    let mut cluster = Cluster::start();
    let (alice, file) = (cluster.person("alice"), cluster.path("backup"));
    alice.put("chart", noise(100_000));
    cluster.close_epoch();
    alice.put("chart", "latest");
    cluster.stop();
    cluster.admin("backup", "data", &[text(&file)]).exits(0);
    assert_eq!(file.metadata().unwrap().permissions().mode() & 0o777, 0o600);
    cluster.admin("restore", "data", &[text(&file)]).fails_with("not empty");
    cluster.admin("restore", "new", &[text(&file)]).exits(0);
    cluster.restart();
    cluster.put_back("new");
    cluster.restart();
    assert_eq!(alice.ok(&["get", "chart"]), "latest");
    cluster.close_epoch();
    alice.ok(&["verify"]);
    cluster.admin("backup", "nowhere", &[text(&file)]).fails_with("no server has been set up");
    assert!(file.metadata().unwrap().len() > 100_000 && !cluster.path("nowhere").exists());
}

#[test]
fn an_old_backup_serves_only_to_carry_data_away() {
    let mut cluster = Cluster::start();
    let alice = cluster.person("alice");
    alice.put("chart", "saved");
    restore(&cluster, "old", &back_up(&cluster, "data")).exits(0);
    alice.put("chart", "lost");
    cluster.close_epoch();
    cluster.put_back("old");
    cluster.admin("check", "data", &["--listen", "127.0.0.1:0"]).fails_with("is an old copy");
    assert!(cluster.try_restart().unwrap_err().contains("--salvage"));

    let mut run = ghostor();
    run.args([
        "server",
        "run",
        "--salvage",
        "--listen",
        &cluster.address.endpoint.to_string(),
        "--data",
    ]);
    let _server = Running::start(run.arg(cluster.path("data")), &cluster.path("data.log")).unwrap();
    alice.run(&["get", "chart"]).contradicted();
    assert_eq!(alice.ok(&["get", "chart", "--salvage"]), "saved");
    alice.pipe(&["put", "chart", "-", "--salvage"], b"x").fails_with("serves reads only");
    cluster.close_epoch_of("data").fails_with("closes no epochs");
    alice.run(&["verify"]).exits(3);
}

#[test]
fn a_damaged_backup_is_refused_and_leaves_nothing() {
    let cluster = Cluster::hosted();
    cluster.person("alice").put("chart", noise(100_000));
    let whole = back_up(&cluster, "data");
    let edited = |at: usize, change: u8| {
        let mut bytes = whole.clone();
        bytes[at] ^= change;
        bytes
    };
    let version_at = 4 + "ghostor/backup\0".len();
    for (damaged, cause) in [
        (Vec::new(), "cut short"),
        (whole[..whole.len() - 53].to_vec(), "cut short"),
        (edited(whole.len() / 2, 1), "damaged"),
        (edited(3, 0x7f), "damaged"),
        (edited(version_at, 3), "upgrade Ghostor"),
    ] {
        restore(&cluster, "new", &damaged).fails_with(cause);
        assert_eq!(cluster.path("new").read_dir().unwrap().count(), 0);
    }
    restore(&cluster, "new", &whole).exits(0);
    let checked = cluster.admin("check", "new", &["--listen", "127.0.0.1:0"]).exits(0).text();
    assert!(checked.contains("nothing shows whether this is an old copy"));
}

#[test]
fn a_flipped_bit_in_content_is_named_and_reaches_no_reader() {
    let cluster = Cluster::embedded("");
    let (alice, good) = (cluster.person("alice"), cluster.path("good"));
    alice.put("other", "whole");
    alice.put("chart", noise(100_000));
    cluster.admin("backup", "data", &[text(&good)]).exits(0);
    let [file] = &files_under(&cluster.path("data/content"))[..] else { panic!() };
    let whole = std::fs::read(file).unwrap();
    // In the hashes, and in the ciphertext.
    for at in [0, 5000] {
        let mut bytes = whole.clone();
        bytes[at] ^= 1;
        std::fs::write(file, bytes).unwrap();
        let found = cluster.admin("scrub", "data", &["--json"]).fails_with("damaged").json();
        assert_eq!((&found["objects"], &found["damaged"]), (&2.into(), &1.into()));
        assert_eq!(found["damage"][0]["object_id"], object_id(&alice, "chart"));
        let named = found["damage"][0]["problem"].as_str().unwrap().split(':').next().unwrap();
        assert_eq!(cluster.path("data").join(named), *file);
        assert!(
            alice.run(&["get", "chart"]).fails_with("not what its writer signed").stdout.is_empty()
        );
    }
    std::fs::remove_file(file).unwrap();
    cluster.admin("scrub", "data", &[]).fails_with("damaged");
    cluster.admin("backup", "data", &[text(&good)]).fails_with("another name");

    // Content files never change, so one from a backup mends the damage without a rollback.
    cluster.admin("restore", "spare", &[text(&good)]).exits(0);
    copy_folder(&cluster.path("spare/content"), &cluster.path("data/content"));
    cluster.admin("scrub", "data", &[]).exits(0);
}

#[test]
fn scrub_finds_any_row_of_an_object_that_is_lost_or_altered() {
    let mut cluster = Cluster::embedded("");
    let alice = cluster.person("alice");
    alice.put("chart", "first");
    cluster.close_epoch();
    alice.put("chart", "second");
    let object: ObjectId = object_id(&alice, "chart").parse().unwrap();
    cluster.close_epoch();
    cluster.stop();

    let with_records = |work: &mut dyn FnMut(&dyn Records)| {
        work(&*open_records(Engine::Fjall, &cluster.path("data/records")).unwrap())
    };
    let mut rows = vec![
        (keys::tip(object).bytes, "last entry"),
        (keys::entry(object, Seq(2)).bytes, "entry 2"),
        (keys::header(object).bytes, "header"),
        (keys::manifest(object, Version(3), 1).bytes, "manifest"),
        (keys::content(object, Version(3)).bytes, "content"),
        (keys::mapped(object, Epoch(1)).bytes, "map of epoch 1"),
        (keys::sealed(Epoch(1)).bytes, "checkpoint of epoch 1"),
        (keys::change_page(Epoch(1), 0).bytes, "change list of epoch 1"),
    ];
    with_records(&mut |records| {
        let all_of = |table: u8| records.scan(vec![table]..vec![table + 1], 1000).unwrap();
        let ids = [cluster.address.server.as_bytes(), object.as_bytes()];
        let place = ghostor_proto::Hash::of("map-key", &[ids[0], ids[1]]).0;
        let mut leaves = all_of(b'n');
        leaves.retain(|(_, node)| node.windows(32).any(|bytes| bytes == place));
        // The list's seal has replaced the first.
        rows.extend([
            (leaves.remove(1).0, "map of epoch 1"),
            (all_of(b'r').remove(0).0, "history"),
        ]);
    });
    for (key, named) in rows {
        let mut whole = None;
        with_records(&mut |records| whole = records.get(&key).unwrap());
        let mut altered = whole.clone().unwrap();
        *altered.last_mut().unwrap() ^= 1;
        // A tip ends with a count that nothing signs.
        let is_tip = ghostor_server::internal::rows::Tip::decode(&altered).is_ok();
        for value in [None, Some(altered)].into_iter().take(if is_tip { 1 } else { 2 }) {
            with_records(&mut |records| {
                records.commit(Batch::from([(key.clone(), value.clone())])).unwrap()
            });
            let found = cluster.admin("scrub", "data", &[]).exits(1).text();
            assert!(found.contains(named), "{named}: {found}");
        }
        with_records(&mut |records| {
            records.commit(Batch::from([(key.clone(), whole.clone())])).unwrap()
        });
    }
    cluster.admin("scrub", "data", &[]).exits(0);
}
