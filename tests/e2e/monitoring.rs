//! Settings, checks, status, metrics and logs.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::os::unix::fs::PermissionsExt;

use ghostor_server::Settings;
use serde_json::Value;

use crate::support::eventually;
use crate::support::process::{Cluster, Ran, ghostor, text};

pub fn http_get(place: &str, path: &str) -> String {
    let (mut stream, mut answer) = (TcpStream::connect(place).unwrap(), String::new());
    write!(stream, "GET {path} HTTP/1.1\r\nconnection: close\r\n\r\n").unwrap();
    stream.read_to_string(&mut answer).unwrap();
    answer
}

#[test]
fn the_example_has_every_setting_with_its_default() {
    let example = include_str!("../../deploy/server.toml");
    let lines: Vec<_> = example.lines().collect();
    let settings: Vec<_> = lines
        .windows(2)
        .filter(|pair| pair[1].starts_with("# ") && pair[1].contains(" = "))
        .collect();
    let file = tempfile::NamedTempFile::new().unwrap();
    let defaults = format!("{:#?}", Settings::default());
    for pair in &settings {
        std::fs::write(&file, &pair[1][2..]).unwrap();
        let read = format!("{:#?}", Settings::from_file(file.path()).unwrap());
        let key = pair[1].split(' ').nth(1).unwrap();
        assert!(read == defaults || defaults.contains(&format!(" {key}: None")), "{key}");
    }
    let is_field =
        |line: &&str| line.starts_with("    ") && line.as_bytes()[4].is_ascii_lowercase();
    assert_eq!(settings.len() + 1, defaults.lines().filter(is_field).count(), "all but `salvage`");
}

#[test]
fn flags_win_over_the_environment_and_that_over_the_file() {
    let folder = tempfile::tempdir().unwrap();
    let (data, config) = (folder.path().join("data"), folder.path().join("server.toml"));
    std::fs::write(&config, "epoch = '1ms'\nlisten = '127.0.0.1:0'\nwork_bits = \"12\"").unwrap();
    let check = |variables: &[(&str, &str)], flags: &[&str]| {
        let mut command = ghostor();
        command.env("GHOSTOR_SERVER_DATA", &data).env("GHOSTOR_SERVER_CONFIG", &config);
        let named = variables.iter().map(|(key, value)| (format!("GHOSTOR_SERVER_{key}"), value));
        Ran::of(command.envs(named).args(["server", "check"]).args(flags), b"")
    };
    check(&[], &[]).fails_with("`epoch` must be");
    assert!(check(&[("EPOCH", "1m"), ("ONION", "true")], &[]).exits(0).text().contains("is new"));
    check(&[("EPOCH", "1m")], &["--epoch", "2ms"]).fails_with("`epoch` must be");
    std::fs::create_dir(&data).unwrap();
    for (key, value, cause) in [
        ("EPOC", "1m", "GHOSTOR_SERVER_EPOC: unknown field"),
        ("WORK_BITS", "many", "GHOSTOR_SERVER_WORK_BITS: invalid digit"),
        ("WORK_BITS", "40", "32 or less"),
        ("RETENTION", "0 epochs", "above 0"),
        ("SALVAGE", "true", "unknown field"),
        ("LEDGER", "ftp://x", "ledger URL"),
        ("BRIDGES", "['nonsense']", "a bridge line is wrong"),
        ("MIN_FREE_BYTES", "9000000000000000000", "the disk is full"),
    ] {
        check(&[(key, value)], &["--epoch", "1m"]).fails_with(cause);
    }
    assert_eq!(data.read_dir().unwrap().count(), 0);
}

#[test]
fn check_looks_at_a_running_and_a_stopped_server() {
    let mut cluster = Cluster::start();
    let check = |cluster: &Cluster, flags: &[&str]| {
        cluster.admin(
            "check",
            "data",
            &[&["--listen", &cluster.address.endpoint.to_string()], flags].concat(),
        )
    };
    let mode = |name| cluster.path(name).metadata().unwrap().permissions().mode() & 0o777;
    assert_eq!(["data", "data/run", "data/server.key"].map(mode), [0o700, 0o700, 0o600]);
    assert!(check(&cluster, &[]).exits(0).text().contains("a server is running"));
    check(&cluster, &["--records", "sled"]).fails_with("`ghostor server copy` moves");
    cluster.stop();
    cluster.admin("status", "data", &[]).fails_with("no server is running");
    assert!(check(&cluster, &[]).exits(0).text().contains("agree with the ledger"));
    let ledger = cluster.ledger_url.clone().unwrap();
    check(&cluster, &["--metrics", &ledger["http://".len()..]]).fails_with("cannot listen on");
    cluster.ledger = None;
    assert!(check(&cluster, &[]).exits(0).text().contains("could not be compared"));
    let key = cluster.path("data/server.key");
    std::fs::set_permissions(&key, PermissionsExt::from_mode(0o640)).unwrap();
    check(&cluster, &[]).fails_with(text(&key));
}

#[test]
fn status_metrics_and_log_tell_how_it_goes_and_nothing_about_a_request() {
    let mut cluster = Cluster::with_settings("metrics = '127.0.0.1:0'\nlog_format = 'json'");
    let public = cluster.address.endpoint.to_string();
    let events: Vec<Value> =
        cluster.log().lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    let place = events
        .iter()
        .find_map(|event| event["message"].as_str()?.strip_prefix("metrics are at http://"));
    let private = place.unwrap().trim_end_matches("/metrics");
    assert!(events.iter().any(|event| event["epoch"] == 0 && event["level"] == "INFO"));

    let (log, alice) = (cluster.log(), cluster.person("alice"));
    alice.put("chart", "x");
    alice.run(&["get", "absent"]).exits(1);
    assert!(http_get(&public, "/metrics").starts_with("HTTP/1.1 404"));
    assert!(http_get(&public, "/healthz").ends_with("alive\n"));
    assert!(http_get(private, "/readyz").starts_with("HTTP/1.1 200"));
    assert_eq!(cluster.log(), log);
    let metrics = http_get(private, "/metrics");
    assert!(
        metrics.contains("\nghostor_server_calls_total{call=\"open\",outcome=\"answered\"} 2\n")
    );
    assert!(metrics.contains("\nghostor_server_ready 1\n") && !metrics.contains("gobj"));

    cluster.ledger = None;
    cluster.close_epoch_of("data").exits(1);
    eventually(|| cluster.admin("status", "data", &[]).exits(0).text().contains("cannot publish"));
    assert!(http_get(private, "/metrics").contains("\nghostor_server_unpublished_epochs 1\n"));
    cluster.restart_ledger();
    eventually(|| cluster.status()["problems"] == Value::Array(vec![]));
    assert_eq!(cluster.status()["published_epoch"], 1);
    assert_eq!(cluster.status()["address"], cluster.address.to_string());
}

#[test]
fn completions_load_in_bash_and_know_the_commands() {
    let script = Ran::of(ghostor().args(["completions", "bash"]), b"").exits(0).text();
    let ask =
        "COMP_WORDS=(ghostor server sc); COMP_CWORD=2; _ghostor ghostor sc server; echo $COMPREPLY";
    let answer =
        Ran::of(&mut std::process::Command::new("bash"), format!("{script}\n{ask}\n").as_bytes());
    assert_eq!(answer.exits(0).text(), "scrub");
}
