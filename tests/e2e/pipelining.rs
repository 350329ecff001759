//! Uploads with several parts in flight, and what can happen to those behind the first.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpStream};
use std::path::Path;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use ghostor_io::blocking;
use ghostor_proto::content::PART_BYTES;
use ghostor_proto::wire::*;
use ghostor_proto::work::Challenge;
use ghostor_proto::{Access, Address, Rejection, Seed, WorkProblem};
use ghostor_sdk::{Error, PutOptions, User};

use crate::assert_matches;
use crate::support::backend::Reply;
use crate::support::process::Cluster;
use crate::support::rig::{Exchange, Rig};
use crate::support::tap::listen;
use crate::support::{eventually, files_under, noise};

/// Five parts. At a rig, the first, the third and the fifth each bring a token.
const LARGE: usize = 5 * PART_BYTES;

fn index_of(exchange: &Exchange) -> Option<u64> {
    match exchange.call::<Stage>()?.order.claim().action {
        StagingAction::Append { index, .. } => Some(index),
        _ => None,
    }
}

/// An upload's record is a frame, and then the root of each part that may have left.
fn roots_in(home: &Path) -> usize {
    let record = std::fs::read(&files_under(&home.join("uploads"))[0]).unwrap();
    (record.len() - 4 - u32::from_le_bytes(*record.first_chunk().unwrap()) as usize) / 32
}

/// Has `meddle` answer in place of the server, the first time that part `index` comes.
fn at_part<F>(rig: &Rig, index: u64, meddle: impl FnOnce(Exchange) -> F + Send + 'static)
where
    F: Future<Output = Reply> + Send + 'static,
{
    let meddle = Mutex::new(Some(meddle));
    rig.intercept(move |exchange| {
        let meddle = meddle.lock().unwrap().take_if(|_| index_of(&exchange) == Some(index));
        let meddling = meddle.map(|meddle| meddle(exchange.clone()));
        async move {
            match meddling {
                Some(meddling) => meddling.await,
                None => exchange.forward().await,
            }
        }
    });
}

/// Uploads a stream, which cannot start over, and checks what it stored and what it cost.
async fn upload(rig: &Arc<Rig>, user: &User, tokens: u64) {
    let (content, before) = (noise(LARGE), user.fetch_tokens(1).await.unwrap());
    let written = user.put_stream("scan", &content[..], PutOptions::default()).await.unwrap();
    assert!(user.get("scan").await.unwrap().bytes == content);
    assert_eq!(before - user.token_balance().await.unwrap(), tokens);
    assert_eq!(rig.hand().await.open(written.stamp().object).await.credit, Credit(3));
}

/// The relay lets no part reach the server until it has three, so a client that waits fails.
/// It then cuts the connection once, with none of them answered.
#[test]
fn parts_leave_unanswered_but_never_unrecorded_and_survive_a_cut() {
    let cluster = Cluster::start();
    let (server, home) = (cluster.address.endpoint.loopback().unwrap(), cluster.path("alice"));
    let roots = Arc::new(Mutex::new(None));
    let seen = roots.clone();
    let place = listen(move |mut client| {
        let mut server = TcpStream::connect(server).unwrap();
        let (mut answers, mut back) = (server.try_clone().unwrap(), client.try_clone().unwrap());
        std::thread::spawn(move || std::io::copy(&mut answers, &mut back));
        // The limit only keeps a failure from hanging.
        client.set_read_timeout(Some(Duration::from_secs(120))).unwrap();
        let (seen, home) = (seen.clone(), home.clone());
        std::thread::spawn(move || {
            let (mut buffer, mut held) = (vec![0; 1 << 16], Vec::new());
            while let Ok(count @ 1..) = client.read(&mut buffer) {
                held.extend(&buffer[..count]);
                if !held.starts_with(b"POST /v1/stage") || seen.lock().unwrap().is_some() {
                    let _ = server.write_all(&std::mem::take(&mut held));
                } else if held.len() > 3 * PART_BYTES {
                    *seen.lock().unwrap() = Some(roots_in(&home));
                    client.shutdown(Shutdown::Both).unwrap();
                    return drop(server.write_all(&held));
                }
            }
            let _ = [client, server].map(|socket| socket.shutdown(Shutdown::Both));
        });
    });
    let address = Address { endpoint: place.parse().unwrap(), ..cluster.address.clone() };
    let (alice, content) = (cluster.person_at("alice", &address), noise(LARGE));
    alice.pipe(&["put", "scan", "-"], &content).exits(0);
    assert!(alice.run(&["get", "scan"]).stdout == content);
    assert_eq!(*roots.lock().unwrap(), Some(3));
}

#[tokio::test]
async fn whatever_befalls_a_part_those_behind_it_arrive_and_are_paid_for_once() {
    for (index, mishap) in [(0, "lost"), (1, "lost"), (2, "unanswered"), (1, "busy"), (2, "work")] {
        let rig = Rig::start().await;
        at_part(&rig, index, async move |exchange| match mishap {
            "busy" => Reply::rejecting(Rejection::Busy),
            "work" => {
                let challenge = Challenge { bits: 0, seal: [0; 32] };
                Reply::rejecting(Rejection::Work { problem: WorkProblem::Stale, challenge })
            }
            "unanswered" => exchange.forward().await.cut_at(9),
            _ => Reply::lost(),
        });
        upload(&rig, &rig.user(0).await, 3).await;
    }
}

#[tokio::test]
async fn parts_in_flight_outlast_a_change_of_acl_and_a_restart() {
    let rig = Rig::start().await;
    let (alice, doctor) = (rig.user(0).await, rig.user(1).await);
    alice.put("scan", "first").await.unwrap();
    let link = alice.share("scan", &doctor.id(), Access::Write).await.unwrap();
    doctor.add("scan", &link).await.unwrap();
    at_part(&rig, 1, async move |exchange| {
        alice.share("scan", &Seed::generate().user_id(), Access::Read).await.unwrap();
        exchange.rig.restart_on(exchange.rig.backend().records).await;
        exchange.forward().await
    });
    upload(&rig, &doctor, 2).await;
}

#[tokio::test]
async fn a_rejection_in_mid_flight_is_reported_and_the_upload_resumes() {
    let rig = Rig::start().await;
    let (alice, content) = (rig.user(0).await, noise(LARGE));
    at_part(&rig, 1, async |_| Reply::rejecting(Rejection::Unavailable("its disk is full".into())));
    let failed = alice.put("scan", &content).await;
    assert_matches!(failed, Err(Error::Rejected(Rejection::Unavailable(_))));
    at_part(&rig, 0, async |_| Reply::rejecting(Rejection::Invalid("it was sent before".into())));
    alice.put("scan", &content).await.unwrap();
    assert!(alice.get("scan").await.unwrap().bytes == content);
    assert_eq!(alice.token_balance().await.unwrap(), 13);
}

/// The first answer is so late that the challenge has aged, and that the next token is due.
#[tokio::test]
async fn no_part_is_sent_in_vain_for_an_old_challenge_or_a_token_in_flight() {
    let rig = Rig::start().await;
    let (alice, paths) = (rig.user(0).await, Arc::new(Mutex::new(Vec::new())));
    let log = paths.clone();
    rig.intercept(move |exchange| {
        log.lock().unwrap().push(exchange.path.trim_start_matches("/v1/").to_owned());
        async move {
            if index_of(&exchange) == Some(0) {
                let home = exchange.rig.home(0);
                blocking(move || eventually(|| roots_in(&home) == 3)).await;
                tokio::time::pause();
                tokio::time::advance(Duration::from_secs(31)).await;
                tokio::time::resume();
            }
            exchange.forward().await
        }
    });
    upload(&rig, &alice, 3).await;
    let paths = paths.lock().unwrap().join(" ");
    assert!(paths.contains("stage stage open stage stage stage open"), "{paths}");
    assert_eq!(paths.matches("stage").count(), 5, "{paths}");
}

#[tokio::test]
async fn an_upload_that_starts_over_forgets_the_parts_in_flight() {
    let rig = Rig::start().await;
    let (alice, content) = (rig.user(0).await, noise(LARGE));
    alice.add_credit("all but one token", 15).await.unwrap();
    let rejection = Mutex::new(Some(Rejection::StagingIncomplete { parts: 0 }));
    rig.intercept(move |exchange| {
        let rejection =
            rejection.lock().unwrap().take_if(|_| exchange.call::<IssueTokens>().is_some());
        async move {
            match rejection {
                Some(rejection) => Reply::rejecting(rejection),
                None => exchange.forward().await,
            }
        }
    });
    alice.put("scan", &content).await.unwrap();
    assert!(alice.get("scan").await.unwrap().bytes == content);
}
