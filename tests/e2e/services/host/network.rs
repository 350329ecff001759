//! Where a client's packets go, and where they come from.

use std::collections::BTreeSet;
use std::io::{Read, Write};
use std::net::TcpStream;
use std::process::Command;
use std::sync::{Arc, Mutex};

use crate::services::{require_sandbox, shell};
use crate::support::process::{Cluster, Ran, Running, text, wrapped};
use crate::support::tap::{listen_at, relay};
use crate::transports::NOBODYS_ONION;

#[test]
#[ignore = "needs a namespace"]
fn with_tor_or_the_proxy_away_nothing_else_is_tried() {
    require_sandbox();
    let cluster = Cluster::start();
    let (alice, trace) = (cluster.person("alice"), cluster.path("trace"));
    alice.put("chart", "x");
    cluster.close_epoch();
    // Every IP address that the process names to the kernel, a resolver's included.
    let contacts = |args: &[&str], code| {
        let strace =
            ["strace", "-fqq", "-e", "trace=connect,sendto,sendmsg,sendmmsg", "-o", text(&trace)];
        Ran::of(&mut wrapped(&strace, &alice.command(args)), b"x").exits(code);
        let trace = std::fs::read_to_string(&trace).unwrap();
        let addresses =
            trace.split("{sa_family=AF_INET").skip(1).map(|rest| rest.split('}').next());
        addresses.map(|address| address.unwrap().to_owned()).collect::<BTreeSet<_>>()
    };
    let only =
        |port| [format!(", sin_port=htons({port}), sin_addr=inet_addr(\"127.0.0.1\")")].into();

    let ledger = cluster.ledger_url.as_ref().unwrap();
    alice.repoint("\"1m 30s\"", "\"1s\"");
    alice.repoint(ledger, "http://ledger.invalid:1");
    let mut place = cluster.address.endpoint.to_string();
    for (socks, port) in [("", 1), ("socks = '127.0.0.1:2'", 2)] {
        alice.repoint("direct = false", &format!("{socks}\ndirect = false"));
        for host in [NOBODYS_ONION, "198.51.100.9", "server.invalid"] {
            let before = std::mem::replace(&mut place, format!("{host}:7400"));
            alice.repoint(&before, &place);
            assert_eq!(contacts(&["put", "chart", "-"], 1), only(port), "{host}");
        }
        assert_eq!(contacts(&["tokens", "get", "1"], 1), only(port));
        assert_eq!(contacts(&["verify"], 4), only(port));
    }
    // The same watch does see a query, once the user allows one.
    alice.repoint("socks = '127.0.0.1:2'\ndirect = false", "direct = true");
    assert!(contacts(&["get", "chart"], 1).iter().any(|address| address.contains("htons(53)")));
}

#[test]
#[ignore = "needs a namespace"]
fn each_pseudonym_has_its_own_ipv6_address() {
    let cluster = Cluster::hosted();
    let mut keeper = Command::new("unshare");
    keeper.args(["--net", "sh", "-c", "echo ready; exec sleep 600"]);
    let (laptop, _) = Running::start(&mut keeper, &cluster.path("laptop.log")).unwrap();
    let pid = laptop.0.id().to_string();
    shell(&format!(
        "ip link add name to-laptop type veth peer name eth0 netns {pid}
        ip address add 2001:db8::1/64 dev to-laptop nodad; ip link set to-laptop up
        ip route add 2001:db8:a::/64 via 2001:db8::2
        nsenter -t {pid} -n sh -ec 'ip link set lo up; ip link set eth0 up
            ip address add 2001:db8::2/64 dev eth0 nodad; ip route add local 2001:db8:a::/64 dev lo'"
    ));
    let (server, peers) =
        (cluster.address.endpoint.loopback().unwrap(), Arc::<Mutex<Vec<_>>>::default());
    let seen = peers.clone();
    let front = listen_at("[2001:db8::1]:0", move |client| {
        seen.lock().unwrap().push(client.peer_addr().unwrap().ip().to_string());
        relay(client, TcpStream::connect(server).unwrap());
    });

    let alice = cluster.home("alice");
    let run = |args: &[&str]| {
        Ran::of(&mut wrapped(&["nsenter", "-t", &pid, "-n"], &alice.command(args)), b"x")
    };
    let sources = |linkability: &str, args: &[&str]| {
        run(&[args, &["--linkability", linkability]].concat()).exits(0);
        std::mem::take(&mut *peers.lock().unwrap())
    };
    let address = format!("ghostor://{front}/{}", cluster.address.server);
    let mut all =
        sources("per-call", &["init", &address, "--direct", "--ipv6-prefix", "2001:db8:a::/64"]);
    let [tokens, work] = sources("pseudonym:work", &["put", "chart", "-"]).try_into().unwrap();
    assert_eq!(sources("pseudonym:work", &["get", "chart"]), std::slice::from_ref(&work));
    all.extend([tokens, work]);
    for linkability in ["pseudonym:play", "per-call", "per-call"] {
        all.extend(sources(linkability, &["get", "chart"]));
    }
    assert!(all.iter().all(|source| source.starts_with("2001:db8:a:")), "{all:?}");
    assert_eq!((all.iter().collect::<BTreeSet<_>>().len(), all.len()), (8, 8), "{all:?}");

    // IPv4 has one address for all pseudonyms.
    alice.repoint("[2001:db8::1]", "198.51.100.9");
    run(&["get", "chart"]).fails_with("no IPv6 address");
}

#[test]
#[ignore = "needs a namespace"]
fn another_machine_must_use_tls() {
    shell("ip address add 198.51.100.2/32 dev lo");
    for (setting, status) in [("", "426"), ("allow_plaintext = true", "404")] {
        let cluster = Cluster::at("198.51.100.2:0", Some("198.51.100.2:0"), setting);
        let mut plain = TcpStream::connect(cluster.address.endpoint.to_string()).unwrap();
        plain.write_all(b"GET / HTTP/1.1\r\nconnection: close\r\n\r\n").unwrap();
        let mut answer = String::new();
        plain.read_to_string(&mut answer).unwrap();
        assert!(answer.starts_with(&format!("HTTP/1.1 {status}")), "{answer}");

        let alice = cluster.home("alice");
        let init = alice.run(&["init", &cluster.address.to_string(), "--direct"]).exits(0);
        assert!(init.stderr.contains("sees your IP address"));
        alice.put("chart", "x");
        cluster.close_epoch();
        alice.ok(&["verify"]);
    }
}
