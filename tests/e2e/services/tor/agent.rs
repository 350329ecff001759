//! The agent with a real Tor.

use std::collections::HashSet;
use std::net::TcpStream;

use super::{Circuits, control, is_any_open, join, line_of};
use crate::agent::{start_agent, status};
use crate::support::process::{Cluster, Person, Running};
use crate::support::tap::{listen_at, relay};
use crate::support::{eventually, noise};

fn ready(person: &Person) -> u64 {
    status(person)["circuits"].as_u64().unwrap()
}

/// The circuits that the stand-alone `tor` has to clients of its services.
fn at_the_service() -> HashSet<u32> {
    let all = control("GETINFO circuit-status");
    let joined = all.lines().filter(|line| line.contains("HSSR_JOINED"));
    joined
        .filter_map(|line| line.rsplit("status=").next()?.split(' ').next()?.parse().ok())
        .collect()
}

/// The ports on loopback that the process is connected to.
fn peers(process: &Running) -> HashSet<u16> {
    let files = std::fs::read_dir(format!("/proc/{}/fd", process.0.id())).unwrap();
    let sockets: Vec<_> = files.filter_map(|file| file.ok()?.path().read_link().ok()).collect();
    let table = std::fs::read_to_string("/proc/net/tcp").unwrap();
    let peer = |row: &str| {
        let fields: Vec<_> = row.split_whitespace().collect();
        let is_ours = sockets.contains(&format!("socket:[{}]", fields[9]).into());
        u16::from_str_radix(fields[2].split_once(':')?.1, 16).ok().filter(|_| is_ours)
    };
    table.lines().filter_map(peer).collect()
}

#[test]
#[ignore = "needs Tor"]
fn each_call_takes_a_circuit_that_was_waiting_and_a_pseudonym_keeps_one() {
    let host = line_of("service/ahead/hostname");
    let cluster = Cluster::at("127.0.0.1:7612", None, &format!("advertise = '{host}:7400'"));
    let circuits = Circuits::default().watch("127.0.0.1:7610", "127.0.0.1:7612");
    let (alice, scan) = (join(&cluster, "alice", &[]), noise(5 << 20));
    alice.put("chart", "x");
    let agent = start_agent(&alice, &["--circuits", "255"]);
    circuits.take();
    let call = |linkability: &str| {
        let ran = alice.run(&["get", "chart", "--linkability", linkability]).exits(0);
        assert_eq!((ran.text().as_str(), ran.stderr.as_str()), ("x", ""));
        <[u32; 1]>::try_from(circuits.take()).unwrap()[0]
    };
    let (mut alone, mut shared) = (Vec::new(), Vec::new());
    // A call may also get one that has come since the look, so there can be several tries.
    let takes_one_that_waited = |linkability: &str, used: &mut Vec<u32>| {
        eventually(|| ready(&alice) > 0);
        let waiting = at_the_service();
        used.push(call(linkability));
        waiting.contains(used.last().unwrap())
    };
    for _ in 0..3 {
        eventually(|| takes_one_that_waited("per-call", &mut alone));
    }
    for _ in 0..2 {
        eventually(|| takes_one_that_waited(&format!("pseudonym:{}", shared.len()), &mut shared));
    }
    assert_eq!(call(&format!("pseudonym:{}", shared.len() - 1)), *shared.last().unwrap());
    let all = [&alone[..], &shared].concat();
    assert_eq!(all.iter().collect::<HashSet<_>>().len(), all.len());
    eventually(|| !is_any_open(&alone));

    // The call goes on through a Tor of its own.
    alice.put("scan", &scan);
    circuits.take();
    std::thread::scope(|scope| {
        let get = scope.spawn(|| alice.run(&["get", "scan"]));
        eventually(|| !circuits.take().is_empty());
        drop(agent);
        assert!(get.join().unwrap().exits(0).stdout == scan);
    });
}

#[test]
#[ignore = "needs Tor"]
fn circuits_to_an_exit_are_topped_up_unseen_and_a_new_bridge_is_the_only_way_in() {
    let (mut cluster, (visit, visits)) = (Cluster::hosted(), std::sync::mpsc::channel());
    let server = cluster.address.endpoint.loopback().unwrap();
    let front = listen_at("198.51.100.1:0", move |client| {
        visit.send(()).unwrap();
        relay(client, TcpStream::connect(server).unwrap());
    });
    cluster.address.endpoint = front.parse().unwrap();
    let alice = join(&cluster, "alice", &[]);
    alice.put("chart", "x");
    visits.try_iter().count();
    let agent = start_agent(&alice, &["--circuits", "3"]);
    eventually(|| ready(&alice) == 3);
    eventually(|| {
        assert_eq!(visits.try_iter().count(), 0);
        assert_eq!((alice.ok(&["get", "chart"]).as_str(), visits.try_iter().count()), ("x", 1));
        ready(&alice) < 3
    });
    eventually(|| ready(&alice) == 3);

    let bridge = HashSet::from([5011]);
    assert!(!peers(&agent).is_empty() && peers(&agent) != bridge);
    alice.repoint("bridges = []", &format!("bridges = ['{}']", line_of("bridge")));
    eventually(|| peers(&agent) == bridge && ready(&alice) > 0);
    assert_eq!(alice.run(&["get", "chart"]).exits(0).stderr, "");
}
