//! Embedded records that come back from the disk with less than was written, or with something else.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use ghostor_proto::Hash;
use ghostor_server::internal::{Engine, open_records};
use memchr::memmem;

use crate::support::process::{Cluster, Person, Running, ghostor, text};
use crate::support::{copy_folder, files_under, noise};

const LOGS: [(Engine, &str); 2] =
    [(Engine::Fjall, "data/records/0.jnl"), (Engine::Sled, "data/records/db")];
const ANY_PORT: [&str; 2] = ["--listen", "127.0.0.1:0"];

/// The ledger is no help: all of it happens within one epoch.
fn with_three_writes(engine: Engine) -> (Cluster, Person) {
    let mut cluster = Cluster::with_settings(&format!("records = '{engine}'"));
    let alice = cluster.person("alice");
    alice.put("chart", "first");
    // From here on, fjall's journal is as long as its content.
    cluster.restart();
    alice.put("chart", "second");
    alice.put("chart", "third");
    (cluster, alice)
}

fn fingerprint(cluster: &Cluster) -> BTreeMap<PathBuf, Hash> {
    let hash = |file: &Path| Hash::of("file", &[&std::fs::read(file).unwrap()]);
    files_under(&cluster.path("data")).into_iter().map(|file| (file.clone(), hash(&file))).collect()
}

fn edit(file: &Path, change: impl FnOnce(&mut Vec<u8>)) {
    let mut bytes = std::fs::read(file).unwrap();
    change(&mut bytes);
    std::fs::write(file, bytes).unwrap();
}

/// Flips a bit in the commit that has the last entry but `back`: in fjall, in its start marker.
fn flip_a_bit(cluster: &Cluster, (engine, log): (Engine, &str), back: usize) {
    edit(&cluster.path(log), |bytes| {
        let entry = memmem::rfind_iter(bytes, b"ghostor/row/entry").nth(back).unwrap();
        let start = || memmem::rfind(&bytes[..entry], b"FJL\x03").unwrap() + 4;
        let at = if engine == Engine::Fjall { start() } else { entry };
        bytes[at] ^= 0x10;
    });
}

#[track_caller]
fn is_refused_and_left_alone(cluster: &mut Cluster) {
    let before = fingerprint(cluster);
    let found = cluster.admin("scrub", "data", &["--json"]).fails_with("damaged").json();
    assert!(found["damage"][0]["problem"].as_str().unwrap().starts_with("the records: "));
    cluster.admin("check", "data", &ANY_PORT).fails_with("the records are damaged");
    cluster.admin("backup", "data", &["-"]).fails_with("the records are damaged");
    assert!(cluster.try_restart().unwrap_err().contains("the records are damaged"));
    assert_eq!(fingerprint(cluster), before);
}

#[test]
fn a_flipped_bit_in_an_answered_commit_is_found_before_anything_is_changed() {
    for (log, back) in LOGS.into_iter().flat_map(|log| [(log, 2), (log, 0)]) {
        let (mut cluster, alice) = with_three_writes(log.0);
        cluster.server = None;
        flip_a_bit(&cluster, log, back);
        is_refused_and_left_alone(&mut cluster);

        let (before, listen) = (fingerprint(&cluster), cluster.address.endpoint.to_string());
        let mut run = ghostor();
        run.args(["server", "run", "--salvage", "--listen", &listen, "--data"]);
        let server = Running::start(run.arg(cluster.path("data")), &cluster.path("data.log"));
        let saved = alice.ok(&["get", "chart", "--salvage"]);
        assert!(["first", "second"].contains(&&*saved), "{saved}");
        assert_eq!(server.unwrap().0.terminate(), Some(0));
        assert_eq!(fingerprint(&cluster), before);
    }
}

#[test]
fn records_that_are_older_than_the_rest_of_the_folder_or_gone_are_refused() {
    for (engine, _) in LOGS {
        let (mut cluster, alice) = with_three_writes(engine);
        cluster.copy_data("old");
        alice.put("chart", "fourth");
        cluster.stop();
        std::fs::remove_dir_all(cluster.path("data/records")).unwrap();
        is_refused_and_left_alone(&mut cluster);
        copy_folder(&cluster.path("old/records"), &cluster.path("data/records"));
        is_refused_and_left_alone(&mut cluster);
    }
}

#[test]
fn scrub_check_and_backup_change_no_byte_of_a_killed_server() {
    for (engine, _) in LOGS {
        let mut cluster = Cluster::with_settings(&format!("records = '{engine}'"));
        cluster.person("alice").put("chart", "first");
        cluster.server = None;
        let before = fingerprint(&cluster);
        cluster.admin("scrub", "data", &[]).exits(0);
        cluster.admin("check", "data", &ANY_PORT).exits(0);
        cluster.admin("backup", "data", &["-"]).exits(0);
        assert_eq!(fingerprint(&cluster), before);
    }
}

#[test]
fn a_running_server_finds_damage_in_its_journal_while_a_backup_can_still_save_it() {
    let (mut cluster, alice) = with_three_writes(Engine::Fjall);
    flip_a_bit(&cluster, LOGS[0], 2);
    assert!(cluster.admin("scrub", "data", &[]).exits(1).text().contains("0.jnl"));
    let backup = cluster.path("backup");
    cluster.admin("backup", "data", &[text(&backup)]).exits(0);
    cluster.admin("restore", "new", &[text(&backup)]).exits(0);
    cluster.put_back("new");
    cluster.restart();
    assert_eq!(alice.ok(&["get", "chart"]), "third");
}

#[test]
fn a_last_commit_with_a_zeroed_page_is_dropped_and_kept_if_nobody_heard_of_it() {
    for (engine, log) in LOGS {
        let (mut cluster, alice) = with_three_writes(engine);
        cluster.stop();
        // The power fails during this commit, so the tally never counts it.
        let (row, tally) = (noise(20_000), cluster.path("data/records.tally"));
        let records = open_records(engine, &cluster.path("data/records")).unwrap();
        let uncounted = std::fs::read(&tally).unwrap();
        records.commit([(b"~".to_vec(), Some(row.clone()))].into()).unwrap();
        drop(records);
        edit(&cluster.path(log), |bytes| {
            let page = memmem::find(bytes, &row).unwrap().next_multiple_of(4096);
            bytes[page..page + 4096].fill(0);
        });
        let counted = std::fs::read(&tally).unwrap();
        std::fs::write(&tally, &uncounted).unwrap();
        cluster.admin("scrub", "data", &[]).exits(0);
        std::fs::write(&tally, counted).unwrap();
        is_refused_and_left_alone(&mut cluster);

        std::fs::write(&tally, uncounted).unwrap();
        cluster.restart();
        let copy = files_under(&cluster.path("data/records.dropped")).into_iter().max().unwrap();
        assert!(memmem::find(&std::fs::read(&copy).unwrap(), &row[10_000..]).is_some());
        assert!(cluster.log().contains(text(&copy)), "{}", cluster.log());
        assert_eq!(alice.ok(&["get", "chart"]), "third");
        cluster.restart();
        cluster.close_epoch();
        alice.ok(&["verify"]);
    }
}
