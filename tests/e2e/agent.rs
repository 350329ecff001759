//! A home's agent, and the commands that use it. No Tor runs here.

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpListener};
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::{UnixListener, UnixStream};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use async_trait::async_trait;
use ghostor_io::agent::{self, Lent, Offer};
use ghostor_io::{DialError, Dialer, Duplex, EmbeddedTor, Label, TorSettings, TorStanding};
use ghostor_proto::{Endpoint, Hash};
use ghostor_sdk::{Agent, AgentStatus, Error, User};
use rustix::process::Signal;
use serde_json::{Value, json};
use tokio::net::TcpStream;
use tokio::runtime::Runtime;

use crate::assert_matches;
use crate::support::process::{Cluster, NO_TOR, Person, Running, text};
use crate::support::tap::Proxy;
use crate::support::{eventually, noise};
use crate::transports::NOBODYS_ONION;

/// What a command says when it has tried a Tor of its own.
const OWN_TOR: &str = "cannot reach the Tor network";

pub fn start_agent(person: &Person, flags: &[&str]) -> Running {
    let mut command = person.command(&[&["agent", "run"], flags].concat());
    Running::start(&mut command, &person.home.with_extension("log")).unwrap().0
}

pub fn status(person: &Person) -> Value {
    person.run(&["agent", "status", "--json"]).json()
}

/// One whose server is at `host`, which only Tor may be asked for.
fn person_with_server_at(cluster: &Cluster, name: &str, host: &str) -> Person {
    let person = cluster.home(name);
    person.ok(&["init", &cluster.address.to_string(), "--tor-timeout", "1s"]);
    person.repoint("127.0.0.1", host);
    person
}

/// Stands for Tor, and leads every connection to one socket.
struct FakeTor {
    server: SocketAddr,
    /// Where the next connections go instead.
    detours: Mutex<Vec<SocketAddr>>,
    dials: Mutex<Vec<Label>>,
    shunned: Mutex<Vec<Label>>,
}

#[async_trait]
impl Dialer for FakeTor {
    async fn dial(&self, _: &Endpoint, label: Label) -> Result<Box<dyn Duplex>, DialError> {
        self.dials.lock().unwrap().push(label);
        let to = self.detours.lock().unwrap().pop().unwrap_or(self.server);
        let stream = TcpStream::connect(to).await;
        let stream = stream.map_err(|_| DialError::Unreachable("the fake says no".into()))?;
        // Like Tor, it holds back what has not been flushed.
        Ok(Box::new(tokio::io::BufWriter::new(stream)))
    }

    fn shun_exit(&self, _: &Endpoint, label: Label) -> bool {
        self.shunned.lock().unwrap().push(label);
        true
    }
}

impl Lent for FakeTor {
    fn fingerprint(&self) -> Hash {
        let (config, timeout) = (Some(NO_TOR.into()), Duration::from_secs(1));
        let settings = TorSettings { bridges: Vec::new(), config, timeout };
        EmbeddedTor::new("/".as_ref(), &settings).unwrap().fingerprint()
    }

    fn standing(&self) -> TorStanding {
        TorStanding::Running { spares: 3 }
    }
}

struct FakeAgent {
    tor: Arc<FakeTor>,
    _runtime: Runtime,
}

impl FakeAgent {
    fn start(person: &Person, cluster: &Cluster) -> Self {
        let (server, (detours, dials, shunned)) =
            (cluster.address.endpoint.loopback().unwrap(), Default::default());
        let (tor, runtime) =
            (Arc::new(FakeTor { server, detours, dials, shunned }), Runtime::new());
        let (_runtime, offer) = (runtime.unwrap(), Offer::Tor(tor.clone()));
        let socket = _runtime.block_on(async { agent::bind(&person.home) }).unwrap().unwrap();
        _runtime.spawn(async move { agent::serve(&socket, offer).await });
        Self { tor, _runtime }
    }

    fn take_dials(&self) -> Vec<Label> {
        std::mem::take(&mut self.tor.dials.lock().unwrap())
    }
}

#[test]
fn commands_and_the_verifier_go_through_the_agent_with_their_labels() {
    let mut cluster = Cluster::hosted();
    let alice = person_with_server_at(&cluster, &"deep".repeat(40), NOBODYS_ONION);
    let (agent, scan) = (FakeAgent::start(&alice, &cluster), noise(9 << 20));
    alice.put("scan", &scan);
    assert!(alice.run(&["get", "scan"]).exits(0).stdout == scan);
    cluster.close_epoch();
    alice.ok(&["verify"]);
    let dials = agent.take_dials();
    assert!(dials.len() >= 5 && dials.iter().all(|label| *label == Label::Alone));
    assert!(!alice.home.join("tor").exists());
    let ready = json!({ "running": true, "tor": "ready", "circuits": 3, "problem": null });
    assert_eq!(status(&alice), ready);

    let [work, again, play, object] =
        ["pseudonym:work", "pseudonym:work", "pseudonym:play", "per-object"].map(|linkability| {
            alice.ok(&["stat", "scan", "--linkability", linkability]);
            <[Label; 1]>::try_from(agent.take_dials()).unwrap()[0]
        });
    assert!(work == again && work != play && ![work, play, Label::Alone].contains(&object));

    // What the agent's Tor says stands, and no other way is tried.
    cluster.stop();
    alice.run(&["get", "scan"]).fails_with("the fake says no");
    assert!(!alice.home.join("tor").exists());
}

#[test]
fn a_long_lived_user_follows_the_agent_as_it_comes_and_goes() {
    let (cluster, runtime) = (Cluster::hosted(), Runtime::new().unwrap());
    // A direct connection to this address would work, so a call that fails has made none.
    let alice = person_with_server_at(&cluster, "alice", "0.0.0.0");
    let user = runtime.block_on(User::open(&alice.home)).unwrap();
    for _ in 0..2 {
        assert_matches!(runtime.block_on(user.put("chart", "x")), Err(Error::Tor(_)));
        let _agent = FakeAgent::start(&alice, &cluster);
        runtime.block_on(user.put("chart", "x")).unwrap();
    }
}

#[test]
fn a_bad_exit_is_shunned_in_the_agent_and_its_connection_ends_with_the_call() {
    let cluster = Cluster::hosted();
    let alice = person_with_server_at(&cluster, "alice", "hidden.invalid");
    let (agent, exit) = (FakeAgent::start(&alice, &cluster), TcpListener::bind("127.0.0.1:0"));
    let exit = exit.unwrap();
    alice.put("chart", "x");
    agent.take_dials();
    agent.tor.detours.lock().unwrap().push(exit.local_addr().unwrap());
    let meddler = std::thread::spawn(move || {
        let mut client = exit.accept().unwrap().0;
        client.write_all(b"this is not TLS").unwrap();
        let _ = client.read_to_end(&mut Vec::new());
    });
    assert_eq!(alice.ok(&["get", "chart", "--linkability", "per-object"]), "x");
    let [first, second] = agent.take_dials().try_into().unwrap();
    assert!(first == second && *agent.tor.shunned.lock().unwrap() == [first]);
    eventually(|| meddler.is_finished());
}

#[test]
fn an_agent_with_other_settings_is_not_used() {
    let (cluster, proxy) = (Cluster::hosted(), Proxy::start());
    let alice = person_with_server_at(&cluster, "alice", "hidden.invalid");
    let (agent, further) = (FakeAgent::start(&alice, &cluster), cluster.path("arti.toml"));
    let config = std::fs::read_to_string(NO_TOR).unwrap();
    std::fs::write(&further, &config).unwrap();
    alice.repoint(NO_TOR, text(&further));
    alice.put("chart", "x");
    agent.take_dials();

    let is_not_used = || drop(alice.run(&["get", "chart"]).fails_with("other settings"));
    std::fs::write(&further, format!("vanguards.mode = 'full'\n{config}")).unwrap();
    is_not_used();
    std::fs::write(&further, &config).unwrap();
    let bridged = format!("bridges = ['127.0.0.1:1 {}']", "0".repeat(40));
    alice.repoint("bridges = []", &bridged);
    is_not_used();
    alice.repoint(&bridged, &format!("socks = '{}'", proxy.place));
    assert_eq!(alice.ok(&["get", "chart"]), "x");
    assert_eq!((proxy.take().len(), agent.take_dials().len()), (1, 0));
}

#[test]
fn a_home_has_one_agent_and_commands_outlive_it() {
    let cluster = Cluster::hosted();
    cluster.home("nobody").run(&["agent", "run"]).fails_with("no user");
    let alice = person_with_server_at(&cluster, "alice", NOBODYS_ONION);
    let (socket, get) = (alice.home.join("run/agent.sock"), || alice.run(&["get", "chart"]));
    let mut command = alice.command(&["agent", "run", "--json"]);
    let (agent, line) = Running::start(&mut command, &cluster.path("agent.log")).unwrap();
    assert_eq!(line.parse::<Value>().unwrap(), json!({ "socket": socket }));
    let mode = |name| alice.home.join(name).metadata().unwrap().permissions().mode() & 0o777;
    assert_eq!(["run", "run/agent.sock"].map(mode), [0o700, 0o600]);
    alice.run(&["agent", "run"]).fails_with("is running for");
    eventually(|| status(&alice)["problem"].as_str().is_some_and(|text| text.contains(OWN_TOR)));
    assert!(!get().fails_with(OWN_TOR).stderr.contains("starting Tor: "));

    agent.signal(Signal::STOP);
    get().fails_with("the agent is not used: it does not answer").fails_with("starting Tor: ");
    drop(agent);
    assert!(socket.exists() && !get().fails_with("starting Tor: ").stderr.contains("agent"));
    assert_eq!(
        alice.run(&["agent", "status", "--json"]).exits(1).json(),
        json!({"running": false})
    );
    assert_eq!(start_agent(&alice, &[]).terminate(), Some(0));
    assert!(!socket.exists());

    let mut agent = start_agent(&alice, &[]);
    std::fs::remove_dir_all(alice.home.join("run")).unwrap();
    let _next = start_agent(&alice, &[]);
    assert_eq!(agent.0.wait().unwrap().code(), Some(1));
    assert_eq!(status(&alice)["running"], true);
}

#[test]
fn the_agent_follows_the_settings_and_a_migration() {
    let (old, new) = (Cluster::hosted(), Cluster::hosted());
    let alice = old.home("alice");
    alice.ok(&["init", &old.address.to_string(), "--tor-timeout", "1s"]);
    let _agent = start_agent(&alice, &[]);
    let fails_with = |cause| status(&alice)["problem"].as_str().is_some_and(|p| p.contains(cause));
    alice.put("chart", "x");
    alice.ok(&["migrate", &new.address.to_string()]);
    assert_eq!(alice.ok(&["get", "chart"]), "x");

    alice.repoint("127.0.0.1", NOBODYS_ONION);
    eventually(|| fails_with(OWN_TOR));
    alice.repoint("bridges = []", "bridges = ['nonsense']");
    eventually(|| fails_with("a bridge line is wrong"));
    alice.run(&["agent", "run"]).fails_with("a bridge line is wrong");
    alice.repoint("bridges = ['nonsense']", "socks = '127.0.0.1:1'");
    eventually(|| status(&alice)["tor"] == "idle");
    alice.repoint(&new.address.server.to_string(), &old.address.server.to_string());
    eventually(|| fails_with("must name the pinned server"));
}

#[test]
fn each_side_explains_a_newer_other_side() {
    let cluster = Cluster::hosted();
    let alice = person_with_server_at(&cluster, "alice", NOBODYS_ONION);
    let framed = |bytes: &[u8]| [&(bytes.len() as u32).to_le_bytes(), bytes].concat();
    let (agent, socket) = (FakeAgent::start(&alice, &cluster), alice.home.join("run/agent.sock"));
    for (request, cause) in [
        (framed(b"ghostor/agent-request\0\x02"), "upgrade Ghostor"),
        (framed(b"ghostor/agent-request\0\x01\x09"), "cannot read the request"),
        (vec![0xff; 4], "too long"),
    ] {
        let (mut stream, mut reply) = (UnixStream::connect(&socket).unwrap(), Vec::new());
        stream.write_all(&request).unwrap();
        stream.read_to_end(&mut reply).unwrap();
        assert!(String::from_utf8_lossy(&reply).contains(cause));
    }
    drop(agent);

    let newer = UnixListener::bind(&socket).unwrap();
    std::thread::spawn(move || {
        let mut client = newer.accept().unwrap().0;
        client.write_all(&framed(b"ghostor/agent-reply\0\x02")).unwrap();
        let _ = client.read_to_end(&mut Vec::new());
    });
    alice.run(&["get", "chart"]).fails_with("upgrade Ghostor").fails_with(OWN_TOR);
}

#[test]
fn the_status_is_asked_again_of_an_agent_that_hangs_up() {
    let cluster = Cluster::hosted();
    let alice = cluster.person("alice");
    drop(FakeAgent::start(&alice, &cluster));
    let leaving = UnixListener::bind(alice.home.join("run/agent.sock")).unwrap();
    std::thread::spawn(move || {
        leaving.incoming().take(3).for_each(drop);
    });
    assert_eq!(status(&alice), json!({ "running": false }));
}

#[tokio::test(flavor = "multi_thread")]
async fn an_application_can_be_the_agent() {
    let cluster = Cluster::hosted();
    let home = cluster.person("alice").home;
    let running = tokio::spawn(Agent::bind(&home).await.unwrap().run());
    assert_matches!(Agent::bind(&home).await, Err(Error::AgentRunning(_)));
    assert_eq!(Agent::status(&home).await.unwrap(), Some(AgentStatus::Idle));
    running.abort();
    assert!(running.await.is_err());
    assert_eq!(Agent::status(&home).await.unwrap(), None);
}
