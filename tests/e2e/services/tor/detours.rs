//! The built-in Tor, when the first way that it takes is a bad one.

use std::collections::HashSet;
use std::net::{TcpListener, TcpStream};
use std::time::Duration;

use ghostor_sdk::Address;

use super::network;
use crate::services::require_sandbox;
use crate::support::eventually;
use crate::support::process::{Cluster, Ran, text};
use crate::support::tap::{listen_at, relay};

/// What exits can reach.
const INTERNET: &str = "198.51.100.1:0";

fn init_at(cluster: &Cluster, place: &str) -> Ran {
    let address = Address { endpoint: place.parse().unwrap(), ..cluster.address.clone() };
    let config = network("arti.toml");
    cluster.home("alice").run(&["init", &address.to_string(), "--tor-config", text(&config)])
}

/// The sockets that are waiting for an answer to their SYN from `port`.
fn knocking_at(port: u16) -> Vec<String> {
    let (table, waiting) =
        (std::fs::read_to_string("/proc/net/tcp").unwrap(), format!(":{port:04X} 02 "));
    let rows = table.lines().filter(|row| row.contains(&waiting));
    rows.map(|row| row.split_whitespace().nth(1).unwrap().into()).collect()
}

#[test]
#[ignore = "needs Tor"]
fn a_circuit_that_hangs_is_followed_by_another() {
    require_sandbox();
    let (cluster, front) = (Cluster::hosted(), TcpListener::bind(INTERNET).unwrap());
    let (place, server) =
        (front.local_addr().unwrap(), cluster.address.endpoint.loopback().unwrap());
    // With its queue full, the front leaves an exit without an answer.
    let join_queue = || TcpStream::connect_timeout(&place, Duration::from_millis(500)).ok();
    let _queue: Vec<_> = std::iter::from_fn(join_queue).collect();
    std::thread::scope(|scope| {
        let init = scope.spawn(|| init_at(&cluster, &place.to_string()));
        let mut exits = HashSet::new();
        eventually(|| {
            exits.extend(knocking_at(place.port()));
            exits.len() > 1 || init.is_finished()
        });
        std::thread::spawn(move || {
            for client in front.incoming() {
                relay(client.unwrap(), TcpStream::connect(server).unwrap());
            }
        });
        init.join().unwrap().exits(0);
    });
}

#[test]
#[ignore = "needs Tor"]
fn an_exit_that_breaks_the_handshake_is_gone_round_and_a_closed_port_is_reported() {
    require_sandbox();
    let (cluster, mut connections) = (Cluster::hosted(), 0);
    let server = cluster.address.endpoint.loopback().unwrap();
    init_at(&cluster, "198.51.100.1:1").fails_with("nothing answers on that port");
    let place = listen_at(INTERNET, move |client| {
        connections += 1;
        match connections % 2 {
            // It waits for the first bytes, so that Tor has reported the connection as made.
            1 => drop(client.peek(&mut [0])),
            _ => drop(relay(client, TcpStream::connect(server).unwrap())),
        }
    });
    init_at(&cluster, &place).exits(0);
}
