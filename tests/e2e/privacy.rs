//! What a server can find out from its folder, its log and its traffic.

use std::net::TcpStream;
use std::sync::{Arc, Mutex};

use ghostor_proto::Seed;
use ghostor_sdk::{Address, ObjectId, UserId};

use crate::support::process::Cluster;
use crate::support::tap::{Recording, listen, relay};
use crate::support::{files_under, noise};

#[test]
fn no_plaintext_name_or_user_reaches_the_server() {
    let mut cluster = Cluster::start();
    let (recordings, server) =
        (Arc::<Mutex<Vec<Recording>>>::default(), cluster.address.endpoint.loopback().unwrap());
    let sink = recordings.clone();
    let tap = listen(move |client| {
        sink.lock().unwrap().extend(relay(client, TcpStream::connect(server).unwrap()))
    });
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

    // A backup has all rows and content, wherever they are kept.
    let backup = cluster.admin("backup", "data", &["-"]).exits(0).stdout;
    let folder = files_under(&cluster.path("data")).into_iter();
    let folder = folder.map(|file| std::fs::read(file).unwrap()).chain([backup]);
    let traffic = recordings.lock().unwrap().iter().map(|r| r.lock().unwrap().clone()).collect();
    let log = vec![std::fs::read(cluster.path("data.log")).unwrap()];
    // The last of each row is something that must be there, to show that the search can find.
    for (place, haystacks, known) in [
        ("folder", folder.collect(), &object.as_bytes()[..]),
        ("traffic", traffic, object.as_bytes()),
        ("log", log, b"epoch=1"),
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
