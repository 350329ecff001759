//! The honest clients: random calls through the SDK, and verifiers with wrong clocks.

use std::task::Poll;

use ghostor_proto::content::CHUNK_BYTES;
use ghostor_sdk::{Access, Error, PutOptions, User};
use ghostor_verifier::Verdict;
use rand::RngExt;
use rand::rngs::SmallRng;

use super::Weather;
use super::mallory::MALLORYS;
use crate::support::released;
use crate::support::world::{ALICE, BOB, CAROL, CHART, World};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Phase {
    Honest,
    AfterLie { closes_epochs: bool },
}

/// One pass, by any verifier that a user may have, on a home that any other may have used.
pub async fn verify(
    world: &World,
    weather: &Weather,
    client: usize,
    random: &mut SmallRng,
) -> Result<Verdict, Error> {
    let (kind, verifier) = match random.random_range(0..4) {
        0 if released::binary().is_some() && !weather.would_be_fooled(client) => {
            weather.count("released passes");
            return Ok(released::verify(&world.rig, client).await);
        }
        // It looks at the lists only for its own entries.
        1 if !weather.needs_lists() => ("full passes", world.rig.verifier(client).await),
        _ => ("passes by the lists", world.following_lists(client).await),
    };
    weather.count(kind);
    let report = verifier.clock_offset(random.random_range(-3600..=3600)).verify().await?;
    report
        .alarms
        .iter()
        .for_each(|alarm| weather.alarms.lock().unwrap().push(alarm.message.clone()));
    Ok(report.verdict)
}

pub async fn act(
    world: &World,
    weather: &Weather,
    client: usize,
    mut random: SmallRng,
    steps: u32,
    phase: Phase,
) {
    for _ in 0..steps {
        let user = if random.random_ratio(1, 6) {
            world.rig.impatient(client).await
        } else {
            world.users[client].clone()
        };
        let polls = if random.random_ratio(1, 10) { random.random_range(1..20) } else { u32::MAX };
        let step = step(world, weather, client, &user, &mut random, phase);
        match killed_after(polls, step).await {
            None => weather.count("client crashes"),
            Some(Err(error)) if phase == Phase::Honest => assert_blames_nobody(&error),
            Some(_) => {}
        }
    }
}

async fn step(
    world: &World,
    weather: &Weather,
    client: usize,
    user: &User,
    random: &mut SmallRng,
    phase: Phase,
) -> Result<(), Error> {
    let name = if random.random_ratio(1, 6) { MALLORYS } else { CHART };
    let content = vec![7; if random.random_ratio(1, 12) { CHUNK_BYTES + 1 } else { 9 }];
    let member = world.users[if random.random() { BOB } else { CAROL }].id();
    match random.random_range(0..if client == ALICE { 18 } else { 13 }) {
        0..3 => user.get(name).await.map(drop),
        3..6 => user.put(name, content).await.map(drop),
        6..8 => {
            let options = PutOptions::default().if_version(user.stat(name).await?.version);
            user.put_with(name, content, options).await.map(drop)
        }
        8 => user.put_with(name, content, PutOptions::default().if_absent()).await.map(drop),
        9..11 => {
            let verdict = verify(world, weather, client, random).await?;
            assert!(phase != Phase::Honest || verdict <= Verdict::Pending, "{:?}", weather.alarms);
            Ok(())
        }
        11..13 if phase == (Phase::AfterLie { closes_epochs: false }) => Ok(()),
        11..13 => {
            // It is the server's doing, so it goes on if this client dies. It fails in a crash.
            let (epochs, busy) = (world.rig.backend().server.epochs, world.rig.busy());
            let close = async move { (epochs.close_epoch().await, busy).0 };
            if tokio::spawn(close).await.unwrap().is_ok() {
                weather.count("epochs closed");
            }
            Ok(())
        }
        13..16 => user
            .share(CHART, &member, if random.random() { Access::Write } else { Access::Read })
            .await
            .map(drop),
        16 => user.revoke(CHART, &member).await.map(drop),
        _ => user.delete(CHART).await.map(drop),
    }
}

/// Drops `call` in mid-air, as the death of its process would.
pub async fn killed_after<T>(mut polls: u32, call: impl Future<Output = T>) -> Option<T> {
    let mut call = std::pin::pin!(call);
    std::future::poll_fn(|context| {
        polls -= 1;
        if polls == 0 { Poll::Ready(None) } else { call.as_mut().poll(context).map(Some) }
    })
    .await
}

fn assert_blames_nobody(error: &Error) {
    match error {
        Error::OutcomeUnknown(cause) => assert_blames_nobody(cause),
        Error::BadReply(_)
        | Error::Contradiction(_)
        | Error::ServerMisbehaved { .. }
        | Error::Home(_)
        | Error::Io(_) => {
            panic!("against an honest server: {error}")
        }
        _ => {}
    }
}
