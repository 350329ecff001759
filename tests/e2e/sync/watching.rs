//! `--watch`, and the call that it waits in.

use std::process::Stdio;

use futures_util::FutureExt;
use ghostor_proto::wire::AwaitVersion;
use ghostor_sdk::internal::Home;
use ghostor_sdk::{Error, Options, Rejection, User};

use super::*;
use crate::support::eventually;
use crate::support::process::Running;

fn watch(device: &Person) -> Running {
    let mut command = device.command(&["sync", F, text(&device.directory()), "--watch"]);
    Running::start(&mut command, &device.home.with_extension("log")).unwrap().0
}

fn log(device: &Person) -> String {
    fs::read_to_string(device.home.with_extension("log")).unwrap()
}

#[test]
fn changes_go_both_ways_also_across_a_servers_restart() {
    let mut cluster = Cluster::start();
    let [one, other] = two_devices(&cluster, &["a"]);
    let watches = [watch(&one), watch(&other)];
    one.save("new/deep/b", "1");
    eventually(|| other.saved("new/deep/b").is_some());
    fs::rename(other.directory().join("new"), other.directory().join("moved")).unwrap();
    eventually(|| one.saved("moved/deep/b").is_some() && !one.directory().join("new").exists());
    [(&one, &other, "2"), (&other, &one, "3")].into_iter().for_each(|(from, to, content)| {
        from.save("moved/deep/b", content);
        eventually(|| to.saved("moved/deep/b").as_deref() == Some(content));
    });
    other.store("by the command line", "x");
    eventually(|| one.saved("by the command line").is_some());
    one.sync();

    cluster.stop();
    fs::remove_file(one.directory().join("a")).unwrap();
    eventually(|| log(&one).contains("trying again"));
    cluster.restart();
    eventually(|| other.saved("a").is_none());
    assert_eq!(watches.map(Running::terminate), [Some(0); 2]);
    cluster.close_epoch();
    [&one, &other].iter().for_each(|device| drop(device.ok(&["verify"])));
}

#[test]
fn a_problem_is_told_once_and_new_rules_count_at_once() {
    let cluster = Cluster::start();
    let [one, other] = two_devices(&cluster, &[]);
    one.save(".ghostorignore", "*.tmp");
    one.save("d/x.tmp", "x");
    let _watch = watch(&one);
    other.store(&"long".repeat(70), "no file system takes this name");
    for round in 0..3 {
        other.store("round", round.to_string());
        eventually(|| one.saved("round") == Some(round.to_string()));
    }
    assert_eq!(other.folder("ls", &["d"]), "");
    one.save(".ghostorignore", "");
    eventually(|| other.folder("ls", &["d"]) == "d/x.tmp");
    assert_eq!(log(&one).matches("left out").count(), 1, "{}", log(&one));
}

#[test]
fn a_directory_that_vanishes_ends_the_watch_and_deletes_nothing() {
    let cluster = Cluster::start();
    let [one, _] = two_devices(&cluster, &["a"]);
    let mut command = one.command(&["sync", F, text(&one.directory()), "--watch"]);
    let (mut watch, _) =
        Running::start(command.stdin(Stdio::null()), &one.home.with_extension("log")).unwrap();
    fs::rename(one.directory(), cluster.path("away")).unwrap();
    eventually(|| watch.0.try_wait().unwrap().is_some());
    assert!(log(&one).contains("its marker `.ghostor` is missing"), "{}", log(&one));
    assert_eq!(one.folder("ls", &[]), "a");
}

#[tokio::test(flavor = "multi_thread")]
async fn the_server_answers_when_the_version_moves_and_keeps_room_for_other_calls() {
    let cluster = Cluster::with_settings("max_connections = 4");
    let home = cluster.person("alice").home;
    let user = User::open(&home).await.unwrap();
    let written = user.put("chart", "1").await.unwrap();
    let home =
        Home::open(&home, Options::default().patience(std::time::Duration::ZERO)).await.unwrap();
    let call = AwaitVersion { object: written.stamp().object, known: written.version.unwrap() };
    let wait = || async { home.line().call(&call).await.map(|hint| hint.version) }.boxed();

    let (refused, _, waiting) = futures_util::future::select_all([wait(), wait(), wait()]).await;
    crate::assert_matches!(refused, Err(Error::Rejected(Rejection::Busy)));
    user.get("chart").await.unwrap();
    let moved = user.put("chart", "2").await.unwrap().version;
    for answer in waiting.into_iter().chain([wait()]) {
        assert_eq!(answer.await.unwrap(), moved);
    }
}

#[test]
fn neither_the_home_nor_what_is_ignored_makes_it_ask_the_server() {
    let cluster = Cluster::start();
    let (alice, meter) = (cluster.person("alice"), crate::folders::Meter::before(&cluster.address));
    alice.folder("create", &[]);
    alice.save(".ghostorignore", "build/");
    let inside = cluster.device("alice.files/home", &alice, &meter.address);
    let mut command = inside.command(&["sync", F, text(&alice.directory()), "--watch"]);
    let _watch = Running::start(&mut command, &cluster.path("watch.log")).unwrap();
    meter.take();
    // Other processes' calls take long enough for each write to be noticed by itself.
    for round in 0..12 {
        alice.save("build/output", round.to_string());
        (0..4).for_each(|_| drop(alice.folder("stat", &[])));
    }
    let calls = memchr::memmem::find_iter(&meter.take()[0], b"POST /v1/submit").count();
    assert!(calls <= 1, "{calls}");
}

#[test]
fn a_slow_mass_deletion_stops_it_too() {
    let (cluster, names) = (Cluster::start(), Vec::from_iter((0..20).map(|n| n.to_string())));
    let [one, _] = two_devices(&cluster, &Vec::from_iter(names.iter().map(|name| &**name)));
    let mut watch = watch(&one);
    for (some, left) in names.chunks(5).zip([15, 10, 10]) {
        some.iter().for_each(|name| fs::remove_file(one.directory().join(name)).unwrap());
        eventually(|| one.folder("ls", &[]).lines().count() == left);
    }
    eventually(|| watch.0.try_wait().unwrap().is_some());
    assert!(log(&one).contains("of 20 files have gone"), "{}", log(&one));
    assert_eq!(one.folder("ls", &[]).lines().count(), 10);
}
