//! Which way a client's connections go, and what happens when that way fails. No Tor runs here.

use std::collections::HashSet;
use std::io::{Read, Write};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use memchr::memmem::find;

use crate::support::process::{Cluster, Person, Ran, start_server};
use crate::support::tap::{Proxied, Proxy, listen};

pub const NOBODYS_ONION: &str = "pg6mmjiyjmcrsslvykfwnntlaru7p5svn6y2ymmju6nubxndf4pscryd.onion";

/// No resolver knows this name, so it works only if it reaches the proxy as it is.
fn hidden(cluster: &Cluster) -> String {
    format!(
        "ghostor://hidden.invalid:{}/{}",
        cluster.address.endpoint.port(),
        cluster.address.server
    )
}

fn behind(proxy: &Proxy, cluster: &Cluster, name: &str) -> Person {
    let (person, address) = (cluster.home(name), hidden(cluster));
    let ledger = cluster.ledger_url.iter().map(|url| url.replace("127.0.0.1", "ledger.invalid"));
    let mut init = person.command(&["init", &address, "--socks", &proxy.place]);
    Ran::of(init.args(ledger.flat_map(|url| ["--ledger".into(), url])), b"").exits(0);
    person
}

fn logins(seen: &[Proxied]) -> HashSet<Vec<u8>> {
    seen.iter().map(|connection| connection.login.clone()).collect()
}

/// A socket that nobody should connect to.
fn canary() -> (String, Arc<AtomicUsize>) {
    let visits = Arc::<AtomicUsize>::default();
    let counter = visits.clone();
    (listen(move |_| _ = counter.fetch_add(1, Ordering::SeqCst)), visits)
}

#[test]
fn a_proxy_gets_every_connection_with_its_name_and_its_own_login() {
    let (cluster, proxy) = (Cluster::start(), Proxy::start());
    let alice = behind(&proxy, &cluster, "alice");
    alice.put("chart", "x");
    alice.put("scan", "y");
    assert_eq!(alice.ok(&["get", "chart"]), "x");
    cluster.close_epoch();
    alice.ok(&["verify"]);

    let seen = proxy.take();
    let count = |name| seen.iter().filter(|c| c.name.as_deref() == Some(name)).count();
    assert_eq!(
        count("hidden.invalid"),
        9,
        "init twice, tokens, two puts, get, the lists, two to verify"
    );
    assert_eq!(count("ledger.invalid"), seen.len() - 9);
    assert!(seen.len() >= 11, "init and verify read the ledger");
    assert_eq!(logins(&seen).len(), seen.len());
}

#[test]
fn calls_share_a_login_only_as_far_as_was_asked() {
    let (cluster, proxy) = (Cluster::hosted(), Proxy::start());
    let [alice, bob] = ["alice", "bob"].map(|name| behind(&proxy, &cluster, name));
    proxy.take();
    let run = |person: &Person, linkability: &str, args: &[&str]| {
        person.pipe(&[args, &["--linkability", linkability]].concat(), b"x");
        proxy.take().into_iter().map(|connection| connection.login).collect::<Vec<_>>()
    };
    let [tokens, work] = run(&alice, "pseudonym:work", &["put", "a", "-"]).try_into().unwrap();
    assert_eq!(run(&alice, "pseudonym:work", &["put", "b", "-"]), std::slice::from_ref(&work));
    let [call, ledger] = run(&alice, "pseudonym:work", &["get", "absent"]).try_into().unwrap();
    assert_eq!(call, work);
    let object = run(&alice, "per-object", &["get", "a"]);
    assert_eq!(run(&alice, "per-object", &["stat", "a"]), object);

    cluster.close_epoch();
    let apart = [
        vec![tokens, work, ledger],
        object,
        run(&alice, "per-object", &["get", "b"]),
        run(&alice, "pseudonym:play", &["get", "a"]),
        run(&alice, "per-call", &["get", "a"]),
        run(&alice, "per-call", &["get", "a"]),
        run(&alice, "pseudonym:work", &["tokens", "get", "17"]),
        run(&alice, "pseudonym:work", &["verify"]),
        run(&bob, "pseudonym:work", &["put", "a", "-"]),
    ];
    assert!(apart.iter().all(|logins| !logins.is_empty()));
    assert_eq!(apart.iter().flatten().collect::<HashSet<_>>().len(), apart.concat().len());
    alice.run(&["ls", "--linkability", "pseudonym:"]).exits(2);
}

/// The types of the extensions in a ClientHello, with their contents.
fn extensions(hello: &[u8]) -> Vec<(u16, &[u8])> {
    let number = |bytes: &[u8]| u16::from_be_bytes([bytes[0], bytes[1]]);
    assert_eq!((hello[0], hello[5]), (0x16, 1), "not a ClientHello");
    let mut rest = &hello[43..5 + number(&hello[3..]) as usize];
    rest = &rest[1 + rest[0] as usize..];
    rest = &rest[2 + number(rest) as usize..];
    rest = &rest[1 + rest[0] as usize + 2..];
    let next = || {
        let (head, body) = rest.split_at_checked(4)?;
        let (content, after) = body.split_at(number(&head[2..]) as usize);
        rest = after;
        Some((number(head), content))
    };
    std::iter::from_fn(next).collect()
}

#[tokio::test(flavor = "multi_thread")]
async fn another_host_gets_tls_1_3_with_no_name_and_no_resumption() {
    let (cluster, proxy) = (Cluster::start(), Proxy::start());
    // In one process, where a session could be kept.
    let alice = ghostor_sdk::User::open(behind(&proxy, &cluster, "alice").home).await.unwrap();
    let object = alice.put("chart", "x").await.unwrap().stamp().object;
    alice.get("chart").await.unwrap();

    let seen = proxy.take();
    assert_eq!(seen.len(), 6);
    for connection in seen {
        let sent = connection.sent.lock().unwrap();
        let (server_name, pre_shared_key, versions) = (0, 41, 43);
        let offered = extensions(&sent);
        assert!(offered.iter().all(|(kind, _)| ![server_name, pre_shared_key].contains(kind)));
        assert!(offered.contains(&(versions, &[2, 3, 4])));
        assert!(find(&sent, b"/v1/").is_none() && find(&sent, object.as_bytes()).is_none());
    }
}

#[test]
fn a_server_or_ledger_with_another_tls_key_is_sent_nothing() {
    let (cluster, other, proxy) = (Cluster::start(), Cluster::start(), Proxy::start());
    let alice = behind(&proxy, &cluster, "alice");
    alice.put("chart", "x");
    let ledger_port =
        |of: &Cluster| of.ledger_url.as_ref().unwrap().replace("http://127.0.0.1", "");
    alice.repoint(&ledger_port(&cluster), &ledger_port(&other));
    alice.run(&["get", "absent"]).fails_with("does not have the expected TLS key");

    let port = |of: &Cluster| format!(":{}/", of.address.endpoint.port());
    alice.repoint(&port(&cluster), &port(&other));
    alice.run(&["get", "chart"]).fails_with("does not have the server's TLS key");
    let mixed = hidden(&cluster).replace(&port(&cluster), &port(&other));
    let bob = cluster.home("bob");
    bob.run(&["init", &mixed, "--socks", &proxy.place]).fails_with("not the server that");
}

#[test]
fn each_way_of_failing_has_its_own_error() {
    let (cluster, proxy) = (Cluster::start(), Proxy::start());
    let alice = cluster.home("alice");
    let init = |host: &str, flags: &[&str]| {
        let address = format!("ghostor://{host}:1/{}", cluster.address.server);
        alice.run(&[&["init", &address, "--tor-timeout", "1s"], flags].concat())
    };
    init(&NOBODYS_ONION.replace("pg6", "pg7"), &[]).fails_with("not a valid onion address");
    init(NOBODYS_ONION, &["--socks", "127.0.0.1:1"]).fails_with("proxy at 127.0.0.1:1 does not");
    let no_proxy = listen(|mut client| _ = client.write_all(b"HTTP/1.1 400 Bad Request\r\n\r\n"));
    init(NOBODYS_ONION, &["--socks", &no_proxy]).fails_with("does not work");
    init(NOBODYS_ONION, &["--socks", &proxy.place]).fails_with("the proxy says: Host unreachable");
    for flags in [&[][..], &["--direct"]] {
        let failed = init(NOBODYS_ONION, flags).fails_with("cannot reach the Tor network");
        assert!(failed.stderr.contains("starting Tor: ") && failed.stderr.contains("`bridges`"));
    }
    init(NOBODYS_ONION, &["--bridge", "obfs4 nonsense"]).fails_with("a bridge line is wrong");
    let mistyped = cluster.path("arti.toml");
    let config = std::fs::read_to_string(crate::support::process::NO_TOR).unwrap();
    std::fs::write(&mistyped, format!("brigdes.enabled = true\n{config}")).unwrap();
    init(NOBODYS_ONION, &["--tor-config", mistyped.to_str().unwrap()]).fails_with("key `brigdes`");
    alice.run(&["id"]).fails_with("no user");
}

#[test]
fn a_proxy_that_takes_no_login_is_refused_unless_the_user_accepts_it() {
    let (cluster, proxy) = (Cluster::hosted(), Proxy::behaving(false, None));
    let (alice, address) = (cluster.home("alice"), hidden(&cluster));
    let init = ["init", &address, "--socks", &proxy.place, "--socks-without-login"];
    alice.run(&init[..4]).fails_with("takes no login");
    assert!(proxy.take().is_empty());
    assert!(alice.run(&init).exits(0).stderr.contains("can link"));
    alice.put("chart", "x");
    alice.repoint("socks_without_login = true", "");
    alice.run(&["get", "chart"]).fails_with("takes no login");
}

#[test]
fn tors_own_socks_codes_are_explained() {
    let cluster = Cluster::hosted();
    let meanings = [
        "is not running",
        "descriptor is invalid",
        "none of its introduction points",
        "rendezvous",
        "needs a client key",
        "refuses Tor's client key",
        "address is invalid",
        "timed out",
        "Error F8",
    ];
    for (meaning, code) in meanings.into_iter().zip(0xf0..) {
        let proxy = Proxy::behaving(true, Some(code));
        let init = ["init", &hidden(&cluster), "--socks", &proxy.place];
        cluster.home("alice").run(&init).fails_with(meaning).fails_with("cannot reach the server");
    }
}

#[test]
fn a_setting_that_would_protect_nobody_is_refused() {
    let alice = Cluster::hosted().home("unused");
    alice.run(&["init", "x", "--direct", "--bridge", "x"]).exits(2);
    alice.run(&["init", "x", "--ipv6-prefix", "2001:db8::/64"]).exits(2);
    let cluster = Cluster::hosted();
    let alice = cluster.person("alice");
    alice.repoint("bridges = []", "ipv6_prefix = '2001:db8::/64'");
    alice.run(&["id"]).fails_with("only for `direct`");
    alice.repoint("ipv6_prefix = '2001:db8::/64'", "bridges = ['x']\nsocks = 'localhost:1'");
    alice.run(&["id"]).fails_with("do not go with");
}

#[test]
fn nothing_that_others_say_leads_a_client_round_its_transport() {
    let ((trap, visits), proxy) = (canary(), Proxy::start());
    let mut cluster = Cluster::with_settings(&format!("advertise_ledger = 'http://{trap}'"));
    let eve = cluster.home("eve");
    eve.run(&["init", &hidden(&cluster), "--socks", &proxy.place]).fails_with("your own machine");

    let [alice, bob] = ["alice", "bob"].map(|name| behind(&proxy, &cluster, name));
    alice.put("chart", "x");
    let link = alice.ok(&["share", "chart", &bob.ok(&["id"])]);
    let place = format!("hidden.invalid:{}", cluster.address.endpoint.port());
    bob.ok(&["add", "chart", &link.replace(&place, &trap)]);
    let mut get = bob.command(&["get", "chart"]);
    for variable in ["http_proxy", "https_proxy", "all_proxy", "HTTP_PROXY", "ALL_PROXY"] {
        get.env(variable, format!("http://{trap}")).env("no_proxy", "*").env("NO_PROXY", "*");
    }
    proxy.take();
    assert_eq!(Ran::of(&mut get, b"").exits(0).text(), "x");
    assert_eq!(proxy.take().len(), 1);

    let redirect =
        format!("HTTP/1.1 307 Moved\r\nlocation: http://{trap}/\r\ncontent-length: 0\r\n\r\n");
    let mover = listen(move |mut client| {
        let _ = client.read(&mut [0; 4096]);
        client.write_all(redirect.as_bytes()).unwrap();
        let _ = std::io::copy(&mut client, &mut std::io::sink());
    });
    let moved = format!("ghostor://{mover}/{}", cluster.address.server);
    eve.run(&["init", &moved]).fails_with("HTTP status 307");
    assert_eq!(visits.load(Ordering::SeqCst), 0);

    // A server that cannot start Tor says so, and gives out no address.
    cluster.stop();
    std::fs::write(cluster.path("server.toml"), "onion = true\ntor_timeout = '1s'").unwrap();
    let log = start_server(cluster.folder.path(), "data", "127.0.0.1:0", None).err().unwrap();
    assert!(log.contains("cannot reach the Tor network") && !cluster.path("data/address").exists());

    // Behind a stand-alone `tor`, too, a server reaches a ledger elsewhere only through Tor.
    let hidden = format!("advertise = '{NOBODYS_ONION}:1'\ntor_timeout = '1s'");
    std::fs::write(cluster.path("server.toml"), hidden).unwrap();
    let ledger = cluster.ledger_url.as_ref().unwrap().replace("127.0.0.1", "0.0.0.0");
    let log =
        start_server(cluster.folder.path(), "new", "127.0.0.1:0", Some(&ledger)).err().unwrap();
    assert!(log.contains("cannot reach the Tor network"));
}
