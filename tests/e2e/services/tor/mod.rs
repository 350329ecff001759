//! Over the private Tor network of `tests/services/tor-network.sh`, which says what is where.

mod agent;
mod detours;
mod sync;

use std::collections::HashSet;
use std::io::{Read, Write};
use std::net::TcpStream;
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};

use ghostor_sdk::{InitOptions, Linkability, User};
use memchr::memmem::find;

use super::chain::node::{Anvil, deployment};
use crate::support::process::{Cluster, Person, Ran, Running, ghostor, text};
use crate::support::tap::{listen_at, relay};
use crate::support::{eventually, files_under, noise};
use crate::transports::NOBODYS_ONION;

const SOCKS: &str = "127.0.0.1:9050";
const CONTROL: &str = "127.0.0.1:9051";

fn network(file: &str) -> PathBuf {
    super::require_sandbox();
    PathBuf::from(std::env::var_os("GHOSTOR_TOR_NETWORK").unwrap()).join(file)
}

fn line_of(file: &str) -> String {
    std::fs::read_to_string(network(file)).unwrap().trim().into()
}

/// A service of the stand-alone `tor` takes a moment to be found.
fn join(cluster: &Cluster, name: &str, flags: &[&str]) -> Person {
    let (person, address) = (cluster.home(name), cluster.address.to_string());
    let mut init = person.command(&[&["init", &address], flags].concat());
    init.env("GHOSTOR_TOR_CONFIG", network("arti.toml"));
    eventually(|| {
        let ran = Ran::of(&mut init, b"");
        print!("{}", ran.stderr);
        ran.code == 0
    });
    person
}

fn share_revoke_and_verify(cluster: &Cluster, flags: &[&str]) -> Person {
    let [alice, doctor] = ["alice", "doctor"].map(|name| join(cluster, name, flags));
    let scan = noise(5 << 20);
    alice.put("scan", &scan);
    alice.share("scan", &doctor, &["--write"]);
    assert!(doctor.run(&["get", "scan"]).exits(0).stdout == scan);
    doctor.put("scan", "seen");
    alice.ok(&["revoke", "scan", &doctor.ok(&["id"])]);
    doctor.run(&["get", "scan"]).fails_with("no access");
    assert_eq!(alice.ok(&["get", "scan"]), "seen");
    cluster.close_epoch();
    alice.ok(&["verify"]);
    doctor.ok(&["verify"]);
    alice
}

fn guards(person: &Person) -> Vec<serde_json::Value> {
    let file = std::fs::read(person.home.join("tor/state/state/guards.json")).unwrap();
    let state: serde_json::Value = serde_json::from_slice(&file).unwrap();
    state["default"]["confirmed"].as_array().unwrap().clone()
}

#[test]
#[ignore = "needs Tor"]
fn the_built_in_tor_reaches_the_built_in_onion_service() {
    // The ledger is on the "internet", so server and clients reach it by an exit, with TLS.
    let mut cluster = Cluster::at("127.0.0.1:0", Some("198.51.100.1:0"), "onion = true");
    assert!(cluster.address.endpoint.is_onion());
    let alice = share_revoke_and_verify(&cluster, &[]);

    let before = guards(&alice);
    std::thread::scope(|scope| {
        for _ in 0..3 {
            scope.spawn(|| assert_eq!(alice.ok(&["get", "scan"]), "seen"));
        }
    });
    assert!(!before.is_empty() && guards(&alice).starts_with(&before));
    assert!(!files_under(&alice.home.join("tor/cache")).is_empty());

    let (exposed, tor_config) = (cluster.home("exposed"), network("arti.toml"));
    let init =
        ["init", &cluster.address.to_string(), "--direct", "--tor-config", text(&tor_config)];
    exposed.run(&init).fails_with("would see your IP address");

    // The same address again, this time from a backup and by the flag.
    cluster.stop();
    cluster.admin("backup", "data", &[text(&cluster.path("backup"))]).exits(0);
    std::fs::remove_dir_all(cluster.path("data")).unwrap();
    cluster.admin("restore", "data", &[text(&cluster.path("backup"))]).exits(0);
    let mut run = ghostor();
    run.args(["server", "run", "--onion", "--listen", "127.0.0.1:0", "--data"])
        .arg(cluster.path("data"));
    run.env("GHOSTOR_SERVER_TOR_CONFIG", network("arti.toml"));
    let (_server, address) = Running::start(&mut run, &cluster.path("data.log")).unwrap();
    assert_eq!(address, cluster.address.to_string());
    eventually(|| alice.run(&["get", "scan"]).text() == "seen");

    alice.repoint(cluster.address.endpoint.host(), NOBODYS_ONION);
    alice.run(&["get", "scan"]).fails_with("the onion service is not running");
}

#[test]
#[ignore = "needs Tor"]
fn a_proxy_or_a_bridge_reaches_a_server_behind_a_stand_alone_tor() {
    let host = line_of("service/server/hostname");
    let settings = format!("advertise = '{host}:7400'\nadvertise_ledger = 'http://{host}:7401'");
    let cluster = Cluster::at("127.0.0.1:7500", Some("127.0.0.1:7501"), &settings);
    let alice = share_revoke_and_verify(&cluster, &["--socks", SOCKS]);
    assert!(!alice.home.join("tor").exists());
    alice.repoint(SOCKS, "127.0.0.1:9052");
    alice.run(&["get", "scan"]).fails_with("takes no login");
    alice.repoint("127.0.0.1:9052", "127.0.0.1:9053");
    alice.repoint(&host, NOBODYS_ONION);
    alice.run(&["get", "scan"]).fails_with("The onion service is not running");

    // These know no relay to start from, so the bridge is their only way in.
    let config = std::fs::read_to_string(network("arti.toml")).unwrap();
    let no_way_in = cluster.path("no-way-in.toml");
    std::fs::write(&no_way_in, config.replace("127.0.0.1:500", "127.0.0.1:")).unwrap();
    for kind in ["bridge", "bridge-obfs4"] {
        let censored =
            join(&cluster, kind, &["--tor-config", text(&no_way_in), "--bridge", &line_of(kind)]);
        censored.put("note", kind);
        assert_eq!(censored.ok(&["get", "note"]), kind);
    }
}

#[test]
#[ignore = "needs Tor"]
fn a_contract_is_deployed_and_looked_at_through_an_exit() {
    let (node, folder) = (Anvil::start(), tempfile::tempdir().unwrap());
    let place = node.place.clone();
    let front = listen_at("198.51.100.1:0", move |client| {
        relay(client, TcpStream::connect(&place).unwrap());
    });
    let (mut deploy, mut status) =
        (deployment(folder.path(), &format!("http://{front}")), ghostor());
    status.args(["ledger", "status", "--data"]).arg(folder.path().join("data"));
    for command in [deploy.arg("--tor"), &mut status] {
        let ran =
            Ran::of(command.env("GHOSTOR_SERVER_TOR_CONFIG", network("arti.toml")), b"").exits(0);
        assert!(!ran.stderr.contains("without Tor"), "{}", ran.stderr);
    }
    assert!(!files_under(&folder.path().join("data/tor/cache")).is_empty());
}

/// The circuits that connections come over, as the service's own `tor` numbers them.
#[derive(Clone, Default)]
struct Circuits {
    seen: Arc<Mutex<Vec<u32>>>,
    /// Has `tor` destroy the next circuit that brings a COMMIT, once the server has answered it.
    kill_next_commit: Arc<AtomicBool>,
}

impl Circuits {
    fn watch(self, front: &str, server: &'static str) -> Self {
        let this = self.clone();
        listen_at(front, move |mut client| {
            let circuit = read_circuit(&mut client);
            this.seen.lock().unwrap().push(circuit);
            let server = TcpStream::connect(server).unwrap();
            match this.kill_next_commit.swap(false, Ordering::SeqCst) {
                true => kill_after_third_request(circuit, client, server),
                false => drop(relay(client, server)),
            }
        });
        self
    }

    fn take(&self) -> Vec<u32> {
        std::mem::take(&mut self.seen.lock().unwrap())
    }
}

/// From a line such as `PROXY TCP6 fc00:dead:beef:4dad::0:1a ::1 26 7400`.
fn read_circuit(client: &mut TcpStream) -> u32 {
    let mut line = Vec::new();
    while line.last() != Some(&b'\n') {
        line.push(0);
        client.read_exact(line.last_chunk_mut::<1>().unwrap()).unwrap();
    }
    let source = std::str::from_utf8(&line).unwrap().split(' ').nth(2).unwrap();
    source.parse::<std::net::Ipv6Addr>().unwrap().to_bits() as u32
}

fn kill_after_third_request(circuit: u32, mut client: TcpStream, mut server: TcpStream) {
    let (mut from, mut to) = (client.try_clone().unwrap(), server.try_clone().unwrap());
    std::thread::spawn(move || std::io::copy(&mut from, &mut to));
    let (mut answers, mut buffer) = (0, vec![0; 1 << 16]);
    loop {
        let count = server.read(&mut buffer).unwrap();
        answers += usize::from(find(&buffer[..count], b"HTTP/1.1 200").is_some());
        if answers == 3 {
            break;
        }
        client.write_all(&buffer[..count]).unwrap();
    }
    assert!(control(&format!("CLOSECIRCUIT {circuit}")).starts_with("250 OK"));
}

fn control(command: &str) -> String {
    let (mut control, mut replies) = (TcpStream::connect(CONTROL).unwrap(), String::new());
    write!(control, "AUTHENTICATE\r\n{command}\r\nQUIT\r\n").unwrap();
    control.read_to_string(&mut replies).unwrap();
    replies.strip_prefix("250 OK\r\n").unwrap().into()
}

fn is_any_open(circuits: &[u32]) -> bool {
    let open = control("GETINFO circuit-status");
    circuits.iter().any(|circuit| open.contains(&format!("\n{circuit} BUILT")))
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs Tor"]
async fn each_call_has_a_circuit_and_a_pseudonym_has_one() {
    let host = line_of("service/watched/hostname");
    let cluster = Cluster::at("127.0.0.1:7602", None, &format!("advertise = '{host}:7400'"));
    let circuits = Circuits::default().watch("127.0.0.1:7600", "127.0.0.1:7602");
    let mut all = Vec::new();
    for (name, flags, calls) in [("built-in", &[][..], 200), ("socks", &["--socks", SOCKS], 20)] {
        let user = User::open(join(&cluster, name, flags).home).await.unwrap();
        user.put("chart", "0").await.unwrap();
        all.extend(circuits.take());
        let tasks = || tokio::runtime::Handle::current().metrics().num_alive_tasks();
        let tasks_before = tasks();
        for call in 0..calls {
            match call % 2 {
                0 => drop(user.put("chart", call.to_string()).await.unwrap()),
                _ => assert_eq!(
                    user.get("chart").await.unwrap().bytes,
                    (call - 1).to_string().as_bytes()
                ),
            }
            all.extend(<[u32; 1]>::try_from(circuits.take()).expect("one circuit for a call"));
        }

        if flags.is_empty() {
            // Had they lived on, they would all end with this process, and so be linked.
            eventually(|| !is_any_open(&all));
            // A task that outlived its call would hold the call's descriptor. Spare circuits have some.
            println!("{tasks_before} tasks before {calls} calls, and {} after", tasks());
            assert!(tasks() < tasks_before + calls / 2);
        }

        let named = |name: &str| Linkability::Pseudonym(name.into());
        for linkability in [named("work"), named("play"), Linkability::PerObject] {
            let linkable = user.with_linkability(linkability);
            for _ in 0..5 {
                linkable.stat("chart").await.unwrap();
            }
            let shared = circuits.take();
            assert_eq!(shared, [shared[0]; 5]);
            assert!(is_any_open(&shared));
            linkable.fetch_tokens(1).await.unwrap();
            all.extend(circuits.take().into_iter().chain([shared[0]]));
        }

        // A dead circuit is a lost reply: the write is still one PREPARE and one COMMIT.
        let before = user.put("chart", "before").await.unwrap().version.unwrap();
        all.extend(circuits.take());
        circuits.kill_next_commit.store(true, Ordering::SeqCst);
        let after = user.put("chart", "after").await.unwrap().version.unwrap();
        all.extend(<[u32; 2]>::try_from(circuits.take()).unwrap());
        assert_eq!((after.0, user.stat("chart").await.unwrap().version), (before.0 + 2, after));
    }
    assert_eq!(all.iter().collect::<HashSet<_>>().len(), all.len());

    let options = InitOptions::default().tor_config(network("arti.toml"));
    let newcomer = User::init_with(cluster.path("new"), &cluster.address, options).await.unwrap();
    newcomer.put("chart", "still works").await.unwrap();
}
