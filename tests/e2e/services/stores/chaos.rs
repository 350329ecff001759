//! Eight clients, nginx and three processes, while the processes and the database come to harm.
//! `GHOSTOR_ROUNDS` says how often each harm is done.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};

use futures_util::future::join_all;
use ghostor_proto::Rejection;
use ghostor_proto::token::Token;
use ghostor_sdk::Address;
use rustix::process::Signal;
use tokio::task::block_in_place;

use super::database::Database;
use super::fleet::Fleet;
use crate::assert_matches;
use crate::support::eventually;
use crate::support::hand::Hand;
use crate::support::register::{CLIENTS, Client, clients, require_linearizable, require_verified};

/// Replaced content goes soon, so that collection runs beside the uploads.
const SETTINGS: &str = "epoch = '500ms'\ngrace = '200ms'\n";

#[derive(Default)]
struct Progress {
    steps: [AtomicU64; CLIENTS as usize],
    is_done: AtomicBool,
}

impl Progress {
    /// Returns once every client has got through `count` more steps.
    fn wait_for(&self, count: u64) {
        let goals = self.steps.each_ref().map(|steps| steps.load(SeqCst) + count);
        eventually(|| self.steps.iter().zip(goals).all(|(steps, goal)| steps.load(SeqCst) >= goal));
    }
}

/// Beside the shared object, it counts up one of its own, so that each lost write would show.
async fn keep_calling(mut client: Client, number: usize, progress: Arc<Progress>) -> Client {
    let own = |step: u64| {
        step.to_le_bytes().repeat(if step % 16 == 7 {
            600_000
        } else {
            1 + step as usize % 2 * 10_000
        })
    };
    for step in 0.. {
        client.step(if step % 3 == 0 { 80_000 } else { 0 }).await;
        client.user.put("own", own(step)).await.unwrap();
        progress.steps[number].fetch_add(1, SeqCst);
        assert!(client.user.get("own").await.unwrap().bytes == own(step));
        if progress.is_done.load(SeqCst) {
            break;
        }
    }
    client
}

/// Whether the token was taken. A lost answer is asked for again, which costs nothing.
async fn offer(mut hand: Hand, token: &Token) -> bool {
    let call = hand.spending(token);
    loop {
        match hand.call(&call, &[]).await {
            Ok(_) => return true,
            Err(Rejection::TokenSpent { .. }) => return false,
            Err(other) => {
                assert_matches!(other, Rejection::Unavailable(_) | Rejection::StorageAway)
            }
        }
        tokio::time::sleep(std::time::Duration::from_millis(20)).await;
    }
}

/// Offers each token for three objects at once. Returns the tokens.
async fn keep_spending(server: Address, progress: Arc<Progress>) -> Vec<Token> {
    let (mut buyer, mut spent) = (Hand::to(&server).await, Vec::new());
    while !progress.is_done.load(SeqCst) {
        if let Ok(token) = buyer.try_token().await {
            let taken = join_all([0; 3].map(|_| offer(buyer.another(), &token))).await;
            assert_eq!(taken.into_iter().filter(|taken| *taken).count(), 1);
            spent.push(token);
        }
        tokio::time::sleep(std::time::Duration::from_millis(50)).await;
    }
    spent
}

fn do_harm(fleet: &mut Fleet, database: &mut Database, progress: &Progress) {
    for (is_keeper, signal) in
        [true, false].into_iter().flat_map(|who| [(who, Signal::KILL), (who, Signal::STOP)])
    {
        progress.wait_for(1);
        let victim = (fleet.keeper_among(&[0, 1, 2]) + usize::from(!is_keeper)) % 3;
        fleet.signal(victim, signal);
        let keeper = fleet.keeper_among(&[(victim + 1) % 3, (victim + 2) % 3]);
        let sealed = fleet.metric(keeper, "sealed_epoch");
        progress.wait_for(1);
        eventually(|| fleet.metric(keeper, "sealed_epoch") > sealed + 1);
        match signal {
            Signal::KILL => fleet.try_restart(victim).unwrap(),
            _ => fleet.signal(victim, Signal::CONT),
        }
    }
    progress.wait_for(1);
    database.crash();
    eventually(|| fleet.metric(0, "ready") == 0);
    database.start(&[]);
    progress.wait_for(2);
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs PostgreSQL, Ceph and nginx"]
async fn no_kill_freeze_or_crash_shows_in_the_history() {
    let mut database = Database::new();
    let mut fleet = Fleet::on(&database.url(), SETTINGS);
    let ((_nginx, server), progress) = (fleet.balancer(), Arc::<Progress>::default());
    let users = clients(&fleet.cluster, &server).await.into_iter().enumerate();
    let call =
        |(n, user)| tokio::spawn(keep_calling(Client::new(n as u64, user), n, progress.clone()));
    let calling: Vec<_> = users.map(call).collect();
    let spending = tokio::spawn(keep_spending(server.clone(), progress.clone()));

    let rounds = std::env::var("GHOSTOR_ROUNDS").map_or(2, |rounds| rounds.parse().unwrap());
    block_in_place(|| (0..rounds).for_each(|_| do_harm(&mut fleet, &mut database, &progress)));
    progress.is_done.store(true, SeqCst);
    let (mut history, spent) = (Vec::new(), spending.await.unwrap());
    for client in join_all(calling).await {
        let mut client = client.unwrap();
        client.read_once_more().await;
        history.extend(client.history);
    }
    let hand = Hand::to(&server).await;
    for token in &spent {
        assert!(!offer(hand.another(), token).await);
    }
    let (calls, epochs) = (3 * history.len(), fleet.close_epoch(0));
    assert!(
        spent.len() > 8
            && (0..3).all(|process| fleet.metric(process, "database_commits_total") > 0)
    );
    require_linearizable(history);
    require_verified(&fleet.cluster).await;
    fleet.admin(1, "scrub", &[]).exits(0);
    println!("{rounds} rounds: about {calls} calls, {} tokens, {epochs} epochs", spent.len());
}
