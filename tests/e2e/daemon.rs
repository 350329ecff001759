//! The daemon as a process, beside a real server and ledger.

use std::fs::File;
use std::io::{Read, Write};
use std::path::{Path, PathBuf};

use serde_json::Value;

use crate::support::eventually;
use crate::support::process::{Cluster, Person, Running, confirm_proof, text};

fn start(person: &Person, log: &Path, flags: &[&str]) -> Running {
    let mut command = person.command(&[&["verifier", "run", "--every", "200ms"], flags].concat());
    Running(
        command
            .stderr(File::options().create(true).append(true).open(log).unwrap())
            .spawn()
            .unwrap(),
    )
}

fn read(path: &Path) -> String {
    std::fs::read_to_string(path).unwrap_or_default()
}

fn status(person: &Person) -> Value {
    serde_json::from_str(&read(&person.home.join("verifier-status.json"))).unwrap_or_default()
}

/// An alarm command that appends each alarm to a file, and that file.
fn collector(cluster: &Cluster) -> (String, PathBuf) {
    let inbox = cluster.path("inbox");
    (format!("cat >> '{}'", text(&inbox)), inbox)
}

fn alarms_in(inbox: &Path) -> Vec<Value> {
    read(inbox).lines().filter_map(|line| serde_json::from_str(line).ok()).collect()
}

/// Waits for the end of a pass that began after this call.
fn await_a_pass(log: &Path) {
    let passes = || read(log).matches("final epoch").count();
    let before = passes();
    eventually(|| passes() >= before + 2);
}

fn scrape(log: &Path) -> String {
    let log = read(log);
    let place = log.rsplit("metrics are at http://").next().unwrap().split('/').next().unwrap();
    let mut stream = std::net::TcpStream::connect(place).unwrap();
    stream.write_all(b"GET /metrics HTTP/1.0\r\n\r\n").unwrap();
    let mut page = String::new();
    stream.read_to_string(&mut page).unwrap();
    page
}

#[test]
fn killed_and_restarted_it_notices_a_rollback_and_runs_the_command() {
    let mut cluster = Cluster::start();
    let (alice, log, (command, inbox)) =
        (cluster.person("alice"), cluster.path("daemon.log"), collector(&cluster));
    let flags = ["--on-alarm", &command, "--metrics", "127.0.0.1:0"];
    let name = "$(touch pwned) chart";
    let daemon = start(&alice, &log, &flags);
    alice.put(name, "old");
    cluster.close_epoch();
    eventually(|| status(&alice)["objects"][0]["verified_through"] == 1);
    alice.run(&["verifier", "run"]).fails_with("another verifier is running");
    drop(daemon);

    let daemon = start(&alice, &log, &flags);
    cluster.copy_data("copy");
    alice.put(name, "new");
    cluster.put_back("copy");
    await_a_pass(&log);
    drop(daemon);
    assert!(!inbox.exists(), "a server that is away is no alarm");

    // From here on the home has no key at all.
    std::fs::remove_file(alice.home.join("user.key")).unwrap();
    cluster.restart();
    cluster.close_epoch();
    let daemon = start(&alice, &log, &flags);
    eventually(|| !alarms_in(&inbox).is_empty());
    let alarm = alarms_in(&inbox).remove(0);
    assert_eq!((&alarm["verdict"], &alarm["name"]), (&"misbehaved".into(), &name.into()));
    assert_eq!(
        confirm_proof(alarm["proof"].as_str().unwrap().as_ref(), cluster.address.server),
        "dropped"
    );

    await_a_pass(&log);
    assert_eq!(status(&alice)["verdict"], "misbehaved");
    assert!(read(&log).contains("alarm 1 (misbehaved)"));
    let page = scrape(&log);
    for sample in
        ["open_alarms 1", "proofs 1", "objects{verdict=\"misbehaved\"} 1", "final_epoch 2"]
    {
        assert!(
            page.contains(&format!("\nghostor_verifier_{sample}\n")) && !page.contains("chart"),
            "{page}"
        );
    }
    assert_eq!(daemon.terminate(), Some(0));

    let _daemon = start(&alice, &log, &flags);
    await_a_pass(&log);
    assert_eq!(
        (alarms_in(&inbox).len(), &status(&alice)["alarms"][0]["acknowledged"]),
        (1, &false.into())
    );
    alice.ok(&["verifier", "ack", "1"]);
    eventually(|| scrape(&log).contains("\nghostor_verifier_open_alarms 0\n"));
}

#[test]
fn it_rides_out_an_absent_server_and_ledger() {
    let mut cluster = Cluster::start();
    let (alice, log) = (cluster.person("alice"), cluster.path("daemon.log"));
    alice.put("chart", "x");
    cluster.close_epoch();
    (cluster.server, cluster.ledger) = (None, None);
    let _daemon = start(&alice, &log, &[]);
    eventually(|| status(&alice)["ledger_delay"].is_string());
    cluster.restart_ledger();
    eventually(|| status(&alice)["objects"][0]["delay"].is_string());
    assert_eq!(status(&alice)["verdict"], "pending");
    cluster.restart();
    eventually(|| status(&alice)["verdict"] == "verified");
    assert!(read(&log).contains("will try again") && !read(&log).contains("alarm"));
}

#[test]
fn a_command_that_fails_gets_the_alarm_again() {
    let cluster = Cluster::start();
    let (alice, log, (command, inbox)) =
        (cluster.person("alice"), cluster.path("daemon.log"), collector(&cluster));
    alice.put("chart", "in an epoch that nobody closes");
    let works = cluster.path("works");
    let command = format!("test -e '{}' && {command}", text(&works));
    let _daemon = start(&alice, &log, &["--deadline", "0s", "--on-alarm", &command]);
    eventually(|| read(&log).matches("the alarm command failed").count() >= 2);
    File::create(works).unwrap();
    eventually(|| {
        alarms_in(&inbox)
            .iter()
            .any(|alarm| alarm["cause"] == "overdue" && alarm["name"] == "chart")
    });
}

#[test]
fn for_a_timer_it_fails_only_on_an_alarm_and_a_damaged_home_is_one() {
    let cluster = Cluster::start();
    let (alice, (command, inbox)) = (cluster.person("alice"), collector(&cluster));
    alice.put("chart", "x");
    let once = |flags: &[&str]| {
        alice.run(
            &[&["verifier", "run", "--once", "--spread", "0s", "--on-alarm", &command], flags]
                .concat(),
        )
    };
    assert_eq!(once(&["--json"]).exits(0).json()["verdict"], "pending");
    eventually(|| once(&["--deadline", "0s"]).code == 4);
    assert_eq!(alarms_in(&inbox)[0]["verdict"], "unverifiable");

    std::fs::write(alice.home.join("state.db"), "").unwrap();
    once(&[]).fails_with("is empty");
    assert_eq!(alarms_in(&inbox).last().unwrap()["cause"], "home");
    assert_eq!(status(&alice)["alarms"][0]["cause"], "home");
}

#[test]
fn an_absence_is_an_alarm_only_after_the_quick_retries() {
    let mut cluster = Cluster::start();
    let (alice, (command, inbox)) = (cluster.person("alice"), collector(&cluster));
    alice.put("chart", "x");
    cluster.close_epoch();
    cluster.server = None;
    // As if it had been away last week too.
    alice.run(&["verify"]).exits(4);
    let home = rusqlite::Connection::open(alice.home.join("state.db")).unwrap();
    home.execute("UPDATE objects SET stalled_since = stalled_since - 7 * 86400", []).unwrap();

    let once = alice
        .run(&["verifier", "run", "--once", "--every", "100ms", "--on-alarm", &command])
        .exits(4);
    let verdicts: Vec<_> =
        once.stderr.lines().filter_map(|line| line.split("final epoch 1: ").nth(1)).collect();
    assert_eq!(verdicts, ["pending", "pending", "pending", "pending", "unverifiable"]);
    assert_eq!(alarms_in(&inbox)[0]["cause"], "overdue");
}

#[test]
fn an_alarm_waits_neither_for_a_long_pass_nor_for_the_status_file() {
    let cluster = Cluster::start();
    let (alice, (command, inbox)) = (cluster.person("alice"), collector(&cluster));
    alice.put("chart", "x");
    eventually(|| alice.run(&["verify", "--deadline", "0s"]).text().contains("alarm"));
    std::fs::create_dir(alice.home.join("verifier-status.json")).unwrap();
    let _daemon = start(
        &alice,
        &cluster.path("daemon.log"),
        &["--once", "--spread", "300d", "--on-alarm", &command],
    );
    eventually(|| alarms_in(&inbox).iter().any(|alarm| alarm["cause"] == "overdue"));
}

/// As some `mail` programs do: it takes the alarm, leaves the rest to a child, and exits 0.
fn forking(sender: &str) -> String {
    format!("alarm=$(cat); (sleep 0.5; echo \"$alarm\" | {sender}) >/dev/null 2>&1 &")
}

#[test]
fn an_alarm_is_delivered_only_once_the_sender_that_the_command_forked_has_succeeded() {
    let cluster = Cluster::start();
    let (alice, (sender, inbox)) = (cluster.person("alice"), collector(&cluster));
    alice.put("chart", "x");
    eventually(|| alice.run(&["verify", "--deadline", "0s"]).text().contains("alarm"));
    let once = |sender| {
        let command = forking(sender);
        alice.run(&["verifier", "run", "--once", "--spread", "0s", "--on-alarm", &command]).exits(4)
    };
    assert!(once("false").stderr.contains("the alarm command failed"));
    once(&sender);
    // A service manager may kill whatever is left at this point, so there is no waiting here.
    let delivered = alarms_in(&inbox);
    assert!(delivered.iter().any(|alarm| alarm["cause"] == "overdue"));
    once(&sender);
    assert_eq!(alarms_in(&inbox), delivered);
}
