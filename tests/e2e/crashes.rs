//! `kill -9` at random moments. `GHOSTOR_ROUNDS` says how often.

use std::collections::{HashMap, HashSet};
use std::process::Stdio;
use std::time::Duration;

use ghostor_proto::token::Token;
use ghostor_proto::wire::{Open, Reserve, Stage, Submit};
use ghostor_proto::{Format, ObjectId, Rejection, Seed};
use ghostor_sdk::{Error, Options, User};
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};
use tokio::task::block_in_place;

use crate::assert_matches;
use crate::support::hand::{Hand, solve};
use crate::support::process::{Cluster, Ran, Running, text};
use crate::support::tap::Tap;

/// Kept in a row, in one file, and staged in two.
const SIZES: [usize; 4] = [100, 1000, 200_000, (4 << 20) + 1];

fn rounds() -> u64 {
    std::env::var("GHOSTOR_ROUNDS").map_or(5, |rounds| rounds.parse().unwrap())
}

fn content(number: u64, size: usize) -> Vec<u8> {
    number.to_le_bytes().repeat(size.div_ceil(8))
}

/// Writes rising numbers until a write fails. Returns the last that was acknowledged.
async fn write_until_failure(user: User, size: usize, mut acknowledged: u64) -> u64 {
    loop {
        match user.put("counter", content(acknowledged + 1, size)).await {
            Ok(_) => acknowledged += 1,
            Err(Error::Unreachable { .. } | Error::OutcomeUnknown(_)) => return acknowledged,
            Err(other) => panic!("{other}"),
        }
    }
}

/// Spends each token on an object of its own, until the server is gone or no token is left.
/// Returns what was sent, and whether it was acknowledged.
async fn spend_until_failure(mut hand: Hand, tokens: Vec<Token>) -> Vec<(Reserve, bool)> {
    let mut sent = Vec::new();
    for token in tokens {
        let call = Reserve { object: any_object(&hand), tokens: vec![token] };
        let Ok(opened) = hand.send(&Open { object: call.object }, None, &[]).await else { break };
        let credit = hand.send(&call, Some(solve(&opened.challenge, &call)), &[]).await;
        sent.push((call, credit.is_ok()));
    }
    sent
}

fn any_object(hand: &Hand) -> ObjectId {
    hand.owner(&Seed::generate(), "any").object()
}

#[tokio::test(flavor = "multi_thread")]
async fn a_killed_server_loses_no_write_spends_no_token_twice_and_raises_no_alarm() {
    let mut cluster = Cluster::with_settings("epoch = '150ms'\ngrace = '1s'");
    let people = SIZES.map(|size| cluster.person(&format!("writer-{size}")));
    let mut writers = Vec::new();
    for (person, size) in people.iter().zip(SIZES) {
        person.put("counter", content(0, size));
        let impatient = Options::default().patience(Duration::ZERO);
        writers.push((User::open_with(&person.home, impatient).await.unwrap(), size, 0));
    }
    let (mut random, mut writes, mut spends) = (SmallRng::seed_from_u64(9), 0, 0);
    for _ in 0..rounds() {
        let mut hand = Hand::to(&cluster.address).await;
        let mut tokens = vec![hand.token().await];
        tokens.append(&mut hand.wallet);
        let spending = tokio::spawn(spend_until_failure(hand, tokens));
        let start =
            |(user, size, at): &(User, usize, u64)| write_until_failure(user.clone(), *size, *at);
        let writing: Vec<_> = writers.iter().map(start).map(tokio::spawn).collect();
        // The moment of the kill, not a wait for anything.
        tokio::time::sleep(Duration::from_millis(random.random_range(5..500))).await;
        cluster.server = None;
        let acknowledged = futures_util::future::try_join_all(writing).await.unwrap();
        let sent = spending.await.unwrap();
        block_in_place(|| cluster.restart());

        for ((user, size, at), acknowledged) in writers.iter_mut().zip(acknowledged) {
            let found = user.get("counter").await.unwrap().bytes.clone();
            let is_found = |number: &u64| content(*number, *size) == found;
            writes += acknowledged - *at;
            *at =
                [acknowledged, acknowledged + 1].into_iter().find(is_found).expect("a lost write");
        }
        let mut hand = Hand::to(&cluster.address).await;
        for (call, was_acknowledged) in sent {
            let credit = hand.open(call.object).await.credit.0;
            assert!(credit == 1 || (credit == 0 && !was_acknowledged));
            let again = hand.call(&Reserve { object: any_object(&hand), ..call }, &[]).await;
            match credit {
                1 => assert_matches!(again, Err(Rejection::TokenSpent { .. })),
                _ => assert_eq!(again.unwrap().0, 1),
            }
            spends += 1;
        }
    }
    people.iter().for_each(|person| drop(person.ok(&["verify", "--wait"])));
    cluster.admin("scrub", "data", &[]).exits(0);
    println!(
        "{writes} acknowledged writes, {spends} tokens and {} epochs",
        cluster.status()["sealed_epoch"]
    );
    assert!(writes > 0 && spends > 0);
}

/// Each token that was shown to the server, with the objects that it was shown for.
fn objects_by_token(tap: &Tap) -> HashMap<Vec<u8>, HashSet<ObjectId>> {
    let mut shown: HashMap<_, HashSet<_>> = HashMap::new();
    for request in tap.take().into_iter().flatten() {
        let call = &request.envelope.call;
        let paid = (Submit::decode(call).map(|call| (call.request.claim().object, call.tokens)))
            .or(Stage::decode(call).map(|call| (call.order.claim().object, call.tokens)))
            .or(Reserve::decode(call).map(|call| (call.object, call.tokens)));
        for (object, token) in
            paid.iter().flat_map(|(object, all)| all.iter().map(move |t| (object, t)))
        {
            shown.entry(token.encode()).or_default().insert(*object);
        }
    }
    shown
}

#[test]
fn a_killed_client_loses_no_write_spends_no_token_twice_and_raises_no_alarm() {
    let cluster = Cluster::with_settings("epoch = '150ms'");
    let (tap, alice, file) =
        (Tap::before(&cluster.address), cluster.home("alice"), cluster.path("content"));
    alice.ok(&["init", &tap.address.to_string()]);

    let (mut random, mut stored, mut killed) = (SmallRng::seed_from_u64(9), HashMap::new(), 0);
    let mut usual = SIZES.map(|_| Duration::from_millis(60));
    for round in 0..4 * rounds() {
        // Half of the writes create an object, and so spend a token.
        let (name, kind) = (format!("object-{}", round / 2), random.random_range(0..SIZES.len()));
        let (before, new) = (stored.get(&name).cloned(), content(round, SIZES[kind]));
        std::fs::write(&file, &new).unwrap();
        let mut put = alice.command(&["put", &name, text(&file)]);
        let mut running = Running(put.stderr(Stdio::null()).spawn().unwrap());
        // The moment of the kill, which homes in on the length of a call.
        std::thread::sleep(usual[kind].mul_f64(random.random_range(0.2..1.2)));
        running.0.kill().unwrap();
        let was_acknowledged = running.0.wait().unwrap().success();
        usual[kind] = usual[kind].mul_f64(if was_acknowledged { 0.6 } else { 1.1 });
        killed += u64::from(!was_acknowledged);

        let read = alice.run(&["get", &name]);
        let found = (read.code == 0).then(|| read.stdout.clone());
        assert!(found.is_some() || read.stderr.contains("there is no object"), "{}", read.stderr);
        assert!(found.as_ref() == Some(&new) || (!was_acknowledged && found == before));
        Ran::of(&mut put, b"").exits(0);
        stored = HashMap::from([(name, new)]);
    }
    alice.ok(&["verify", "--wait"]);
    let shown = objects_by_token(&tap);
    assert!(shown.len() as u64 >= 2 * rounds() && shown.values().all(|objects| objects.len() == 1));
    println!("{killed} of {} calls were killed, and {} tokens spent", 4 * rounds(), shown.len());
}
