//! A server beside peers that waste its time and memory, all on loopback and all bounded.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};

use ghostor_proto::Operation;
use ghostor_proto::wire::{Call, Envelope, Open, Submit, Transfer, frame};
use ghostor_proto::work::Work;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use crate::support::hand::{Draft, Hand, seed_of, solve};
use crate::support::process::Cluster;
use crate::support::{eventually, noise};

const MEMORY_CAP: u64 = 256 << 20;

fn connect(cluster: &Cluster) -> TcpStream {
    TcpStream::connect(cluster.address.endpoint.to_string()).unwrap()
}

fn head(path: &str, len: usize) -> Vec<u8> {
    format!("POST {path} HTTP/1.1\r\ncontent-length: {len}\r\n\r\n").into()
}

fn request<C: Call>(call: &C, work: Work, attached: usize) -> Vec<u8> {
    let body = frame(&Envelope { work: Some(work), call: call.encode() });
    [head(C::PATH, body.len() + attached), body].concat()
}

/// A connection that has sent `bytes`, or as many as the server would take.
fn after(cluster: &Cluster, bytes: &[u8]) -> TcpStream {
    let mut stream = connect(cluster);
    let _ = stream.write_all(bytes);
    stream
}

fn status_line(mut stream: TcpStream) -> String {
    let mut start = [0; 12];
    stream
        .read_exact(&mut start)
        .map_or("closed".into(), |()| String::from_utf8_lossy(&start).into())
}

#[tokio::test(flavor = "multi_thread")]
async fn an_honest_client_finishes_beside_a_flood() {
    let most = getrlimit(Resource::Nofile).maximum;
    setrlimit(Resource::Nofile, Rlimit { current: most, maximum: most }).unwrap();
    let cluster = Cluster::start();
    let (alice, scan) = (cluster.person("alice"), noise(9 << 20));
    alice.put("scan", &scan);
    let user = ghostor_sdk::User::open(&alice.home).await.unwrap();
    let (mut hand, seed) = (Hand::to(&cluster.address).await, seed_of(&user));
    let view = hand.open(hand.owner(&seed, "scan").object()).await;
    let read_key = hand.unlock(&view, &seed).unwrap().read;

    let mut lingering: Vec<_> = (0..1000).map(|_| connect(&cluster)).collect();
    // Messages and uploads that never end, and downloads that nobody reads.
    let unfinished =
        [head(Submit::PATH, 1 << 30), (1u32 << 20).to_le_bytes().into(), noise(1_000_000)].concat();
    lingering.extend((0..300).map(|_| after(&cluster, &unfinished)));
    let mut create =
        Draft::create(&view, &hand.owner(&seed, "scan"), &Default::default(), b"").0.submit;
    create.manifest.as_mut().unwrap().content.len = 4 << 20;
    let upload = |_| {
        [request(&create, solve(&view.challenge, &create), 4 << 20), vec![0; 4_000_000]].concat()
    };
    lingering.extend((0..40).map(upload).map(|bytes| after(&cluster, &bytes)));
    let get = Draft::new(&view, &read_key, Operation::Get)
        .edited(|get| get.content = Transfer::Fetch(0..u64::MAX));
    let stalled =
        |_| after(&cluster, &request(&get.submit, solve(&view.challenge, &get.submit), 0));
    lingering.extend((0..100).map(stalled));

    let open = Open { object: view.statement.claim().object };
    let mut bad_work = solve(&view.challenge, &open);
    bad_work.challenge.bits = 200;
    let volleys = [
        [request(&get.submit, bad_work.clone(), 1 << 20), noise(1 << 20)].concat(),
        request(&open, bad_work, 0),
        [head(Submit::PATH, 10_004), 10_000u32.to_le_bytes().into(), noise(10_000)].concat(),
        [&[0x16][..], &noise(30_000)].concat(),
    ];
    // Now, since on a busy machine they time out before the calls have ended.
    eventually(|| cluster.status()["connections"].as_u64().unwrap() >= 1100);
    let (is_done, sent) = (AtomicBool::new(false), AtomicU64::new(0));
    let calls = std::thread::scope(|scope| {
        for volley in &volleys {
            scope.spawn(|| {
                while !is_done.load(SeqCst) && sent.fetch_add(1, SeqCst) < 20_000 {
                    assert_ne!(status_line(after(&cluster, volley)), "HTTP/1.1 200");
                }
            });
        }
        let calls = [alice.pipe(&["put", "copy", "-"], &scan), alice.run(&["get", "copy"])];
        is_done.store(true, SeqCst);
        calls
    });
    let [_, read] = calls.map(|call| call.exits(0));
    assert!(read.stdout == scan);
    cluster.close_epoch();
    alice.ok(&["verify"]);
    let peak = cluster.server.as_ref().unwrap().peak_bytes();
    println!("{} bad requests, and a peak of {} MiB", sent.into_inner(), peak >> 20);
    assert!(peak < MEMORY_CAP);
    drop(lingering);
}

#[test]
fn idle_connections_make_way() {
    let cluster = Cluster::with_settings("max_connections = 20");
    let alice = cluster.person("alice");
    let mut idle: Vec<_> = (0..100).map(|_| connect(&cluster)).collect();
    assert_eq!(status_line(idle.remove(0)), "closed");
    alice.put("chart", "x");
    eventually(|| (10..=20).contains(&cluster.status()["connections"].as_u64().unwrap()));
}

#[tokio::test(flavor = "multi_thread")]
async fn input_past_a_limit_is_refused_before_it_is_sent() {
    let cluster = Cluster::with_settings("upload_memory_bytes = 5242880");
    let mut hand = Hand::to(&cluster.address).await;
    let owner = hand.owner(&ghostor_proto::Seed::generate(), "chart");
    let view = hand.open(owner.object()).await;
    let announcing = |len: u64| {
        let mut create = Draft::create(&view, &owner, &Default::default(), b"").0.submit;
        create.manifest.as_mut().unwrap().content.len = len;
        request(&create, solve(&view.challenge, &create), len as usize)
    };
    let huge_message = [head(Open::PATH, 1 << 40), u32::MAX.to_le_bytes().into()].concat();
    let huge_head = [&b"POST /v1/open HTTP/1.1\r\nx: "[..], &[b'x'; 32 << 10]].concat();
    assert_eq!(status_line(after(&cluster, &huge_message)), "HTTP/1.1 413");
    assert_eq!(status_line(after(&cluster, &announcing(1 << 40))), "HTTP/1.1 413");
    assert!(["HTTP/1.1 431", "closed"].contains(&&*status_line(after(&cluster, &huge_head))));

    // Two uploads do not fit at once. Announcing one holds no room, and one that stalls makes way.
    let upload = |sent: usize| after(&cluster, &[announcing(3 << 20), vec![0; sent]].concat());
    let _announced: Vec<_> = (0..20).map(|_| upload(0)).collect();
    assert_eq!(status_line(upload(3 << 20)), "HTTP/1.1 409");
    eventually(|| {
        let mut stalled = upload((3 << 20) - 1);
        let was_full = status_line(upload(3 << 20)) == "HTTP/1.1 503";
        eventually(|| status_line(upload(3 << 20)) != "HTTP/1.1 503");
        stalled.write_all(&[0]).unwrap();
        was_full && status_line(stalled) == "HTTP/1.1 503"
    });
    assert!(cluster.server.as_ref().unwrap().peak_bytes() < MEMORY_CAP);
}
