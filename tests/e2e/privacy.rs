//! What a server can find out from its folder, its log and its traffic.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::{Arc, Mutex};

use ghostor_proto::Seed;
use ghostor_sdk::{Address, ObjectId, UserId};

use crate::support::process::Cluster;
use crate::support::{files_under, noise};

type Recordings = Arc<Mutex<Vec<Arc<Mutex<Vec<u8>>>>>>;

/// Joins two sockets, and records each direction by itself.
fn relay(client: TcpStream, server: TcpStream, recordings: &Recordings) {
    let directions = [(client.try_clone().unwrap(), server.try_clone().unwrap()), (server, client)];
    for (mut from, mut to) in directions {
        let recording = Arc::<Mutex<Vec<u8>>>::default();
        recordings.lock().unwrap().push(recording.clone());
        std::thread::spawn(move || {
            let mut buffer = vec![0; 1 << 16];
            while let Ok(count @ 1..) = from.read(&mut buffer) {
                recording.lock().unwrap().extend(&buffer[..count]);
                let _ = to.write_all(&buffer[..count]);
            }
            let _ = to.shutdown(Shutdown::Write);
        });
    }
}

/// Listens on loopback, and returns where.
fn listen(mut accept: impl FnMut(TcpStream) + Send + 'static) -> String {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let place = listener.local_addr().unwrap().to_string();
    std::thread::spawn(move || listener.incoming().for_each(|client| accept(client.unwrap())));
    place
}

#[test]
fn no_plaintext_name_or_user_reaches_the_server() {
    let mut cluster = Cluster::start();
    let (recordings, server) =
        (Recordings::default(), cluster.address.endpoint.loopback().unwrap());
    let sink = recordings.clone();
    let tap = listen(move |client| relay(client, TcpStream::connect(server).unwrap(), &sink));
    let tapped = Address { endpoint: tap.parse().unwrap(), ..cluster.address.clone() }.to_string();
    let people = ["alice", "doctor", "insurer"].map(|name| cluster.home(name));
    people.iter().for_each(|person| drop(person.ok(&["init", &tapped])));
    let [alice, doctor, insurer] = &people;

    let (name, note, large) = ("oncology-referral", "the biopsy came back benign", noise(5 << 20));
    alice.pipe(&["put", name, "-", "--meta", "ward=radiotherapy"], note.as_bytes()).exits(0);
    alice.share(name, doctor, &["--write"]);
    alice.share(name, insurer, &[]);
    assert_eq!(insurer.ok(&["get", name]), note);
    alice.ok(&["revoke", name, &insurer.ok(&["id"])]);
    insurer.run(&["get", name]).exits(1);
    doctor.put(name, &large);
    assert!(alice.run(&["get", name]).stdout == large);
    alice.ok(&["acl", name]);
    let object: ObjectId =
        alice.json(&["stat", name])["object_id"].as_str().unwrap().parse().unwrap();
    cluster.close_epoch();
    people.iter().for_each(|person| drop(person.ok(&["verify"])));
    cluster.stop();

    let mut secrets: Vec<Vec<u8>> = vec![name.into(), note.into(), "radiotherapy".into()];
    secrets.extend(large.chunks(1 << 19).map(|piece| piece[..16].to_vec()));
    for person in &people {
        let (id, phrase) = (person.ok(&["id"]), person.ok(&["phrase"]));
        let key = *id.parse::<UserId>().unwrap().as_bytes();
        assert_eq!(Seed::from_phrase(&phrase).unwrap().exchange_secret().public().0, key);
        secrets.extend([id.into(), phrase.into(), key.into(), hex::encode(key).into()]);
    }

    let folder =
        files_under(&cluster.path("data")).into_iter().map(|file| std::fs::read(file).unwrap());
    let traffic = recordings.lock().unwrap().iter().map(|r| r.lock().unwrap().clone()).collect();
    let log = vec![std::fs::read(cluster.path("data.log")).unwrap()];
    // The last of each row is something that must be there, to show that the search can find.
    for (place, haystacks, known) in [
        ("folder", folder.collect(), &object.as_bytes()[..]),
        ("traffic", traffic, object.as_bytes()),
        ("log", log, b"epoch 1"),
    ] {
        let holds = |needle: &[u8]| {
            haystacks.iter().any(|bytes: &Vec<u8>| memchr::memmem::find(bytes, needle).is_some())
        };
        assert!(holds(known), "the search of the {place} is blind");
        for secret in &secrets {
            assert!(!holds(secret), "the {place} holds {}", String::from_utf8_lossy(secret));
        }
    }
}

/// Reads a SOCKS5 request with a login. Returns the login, and the host if it came as a name.
fn socks_handshake(client: &mut TcpStream) -> (Vec<u8>, Option<String>, u16) {
    fn take(client: &mut TcpStream, count: usize) -> Vec<u8> {
        let mut bytes = vec![0; count];
        client.read_exact(&mut bytes).unwrap();
        bytes
    }
    fn counted(client: &mut TcpStream) -> Vec<u8> {
        let count = take(client, 1)[0];
        take(client, count.into())
    }
    take(client, 1);
    assert!(counted(client).contains(&2));
    client.write_all(&[5, 2]).unwrap();
    take(client, 1);
    let (login, _password) = (counted(client), counted(client));
    client.write_all(&[1, 0]).unwrap();
    let name = match take(client, 4)[3] {
        3 => Some(String::from_utf8(counted(client)).unwrap()),
        _ => take(client, 4).first().and(None),
    };
    let port = u16::from_be_bytes(take(client, 2).try_into().unwrap());
    client.write_all(&[5, 0, 0, 1, 0, 0, 0, 0, 0, 0]).unwrap();
    (login, name, port)
}

#[test]
fn a_proxy_gets_every_connection_with_its_name_and_its_own_login() {
    let cluster = Cluster::start();
    let seen = Arc::new(Mutex::new(Vec::new()));
    let log = seen.clone();
    let proxy = listen(move |mut client| {
        let (login, name, port) = socks_handshake(&mut client);
        log.lock().unwrap().push((login, name, port));
        relay(client, TcpStream::connect(("127.0.0.1", port)).unwrap(), &Recordings::default());
    });
    // No resolver knows this name, so it works only if it reaches the proxy as it is.
    let port = cluster.address.endpoint.port();
    let address = format!("ghostor://hidden.invalid:{port}/{}", cluster.address.server);
    let alice = cluster.home("alice");
    alice.run(&["init", &address]).fails_with("--socks");
    alice.ok(&["init", &address, "--socks", &proxy]);
    alice.put("chart", "x");
    alice.put("scan", "y");
    assert_eq!(alice.ok(&["get", "chart"]), "x");
    cluster.close_epoch();
    alice.ok(&["verify"]);

    let seen = seen.lock().unwrap();
    let (to_server, to_ledger): (Vec<_>, Vec<_>) = seen.iter().partition(|(.., to)| *to == port);
    assert_eq!(to_server.len(), 7, "init, tokens, two puts, get, and each object to verify");
    assert!(to_server.iter().all(|(_, name, _)| name.as_deref() == Some("hidden.invalid")));
    assert!(to_ledger.len() >= 2, "init and verify read the ledger");
    let logins: std::collections::HashSet<_> = seen.iter().map(|(login, ..)| login).collect();
    assert_eq!(logins.len(), seen.len());
}
