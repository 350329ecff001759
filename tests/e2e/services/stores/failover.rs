//! Several PostgreSQL hosts in one URL, which standby to promote, and a keeper that is cut off.

use std::net::TcpListener;

use super::database::Database;
use super::fleet::Fleet;
use crate::services::shell;
use crate::support::eventually;
use crate::support::process::{Cluster, text};
use crate::support::stores::new_records;

#[test]
#[ignore = "needs PostgreSQL"]
fn a_host_that_accepts_and_says_nothing_is_passed_over() {
    let silent = TcpListener::bind("127.0.0.1:0").unwrap();
    let records = new_records().replace('@', &format!("@{},", silent.local_addr().unwrap()));
    let cluster = Cluster::with_settings(&format!("records = '{records}'"));
    cluster.person("alice").put("chart", "on the second host");
    // This reads through the pool.
    cluster.admin("scrub", "data", &[]).exits(0);
}

#[test]
#[ignore = "needs PostgreSQL"]
fn of_the_listed_standbys_only_the_one_that_is_furthest_ahead_has_every_commit() {
    let mut primary = Database::new();
    primary.crash();
    let mut standbys = ["a", "b"].map(|name| {
        let (mut standby, from) = (Database::unstarted(), primary.path("data"));
        let data = standby.path("data");
        shell(&format!(
            "cp -a {} {data}; touch {data}/standby.signal",
            text(&from),
            data = text(&data)
        ));
        let source = format!("primary_conninfo={}?application_name={name}", primary.url());
        standby.start(&[&source]);
        standby
    });
    primary.start(&["synchronous_standby_names=FIRST 1 (a, b)"]);
    let hosts = format!("@127.0.0.1:{},127.0.0.1:{},", standbys[0].port, standbys[1].port);
    let records = primary.url().replace('@', &hosts);
    let streaming = "SELECT count(*) FROM pg_stat_replication WHERE state = 'streaming'";
    eventually(|| primary.run(streaming) == "2");
    let cluster = Cluster::with_settings(&format!("records = '{records}'"));
    let alice = cluster.person("alice");
    alice.put("chart", "on both");
    // The first in the list is away for a while, and commits go on.
    standbys[0].crash();
    alice.put("chart", "on the second alone");
    primary.crash();
    standbys[0].start(&[]);

    let position = "SELECT greatest(pg_last_wal_receive_lsn(), pg_last_wal_replay_lsn()) - '0/0'";
    let [a, b] = standbys.each_ref().map(|standby| standby.run(position).parse::<u64>().unwrap());
    assert!(a < b);
    standbys[1].run("SELECT pg_promote()");
    eventually(|| cluster.status()["ready"] == true);
    assert_eq!(alice.ok(&["get", "chart"]), "on the second alone");
    cluster.close_epoch();
    alice.ok(&["verify"]);
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_keeper_that_cannot_reach_the_ledger_makes_way_unless_nobody_else_can() {
    let mut fleet = Fleet::start("");
    fleet.processes.iter_mut().for_each(|process| *process = None);
    std::fs::write(fleet.folder(0).join("ledger-url"), "http://127.0.0.1:1").unwrap();
    fleet.try_restart(0).unwrap();
    // Alone, it takes the role back each time.
    eventually(|| fleet.log(0).matches("is now the keeper").count() >= 2);
    fleet.try_restart(1).unwrap();
    eventually(|| fleet.keeper_among(&[0, 1]) == 1);
    assert_eq!(fleet.close_epoch(1), 1);
    assert_eq!(fleet.metric(0, "keeper"), 0);
}
