//! Seeded runs of the real server, SDK and verifier among random clients, a malicious one, lost
//! and repeated messages, crashes, wrong clocks and epoch changes, with one lie at most.
//!
//! A seed fixes every choice; the order in which threads get to act on them is the machine's.
//! `GHOSTOR_SEEDS=FIRST..END` chooses the seeds.

mod clients;
mod devices;
mod mallory;
mod weather;

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use futures_util::{FutureExt, StreamExt, stream};
use ghostor_verifier::{Verdict, check_proof};
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

pub use weather::Weather;

use crate::lies::{Due, Lie, reckoning, tell};
use crate::support::world::{ALICE, BOB, CAROL, World};
use clients::{Phase, act};
use mallory::Mallory;

const RUNS_AT_ONCE: usize = 8;

/// How often each thing happened, to show that the runs were not idle.
pub type Tally = BTreeMap<String, u64>;

fn seeds(quick: u64) -> Range<u64> {
    let Ok(chosen) = std::env::var("GHOSTOR_SEEDS") else { return 0..quick };
    let (first, end) = chosen.split_once("..").expect("GHOSTOR_SEEDS=FIRST..END");
    first.parse().unwrap()..end.parse().unwrap()
}

fn add_up(total: &mut Tally, more: Tally) {
    more.into_iter().for_each(|(what, count)| *total.entry(what).or_default() += count);
}

async fn run_all<F: Future<Output = Tally> + Send + 'static>(
    seeds: Range<u64>,
    run: fn(u64) -> F,
) -> Tally {
    let spawn = |seed| tokio::spawn(run(seed)).map(move |result| (seed, result));
    let mut runs = stream::iter(seeds).map(spawn).buffer_unordered(RUNS_AT_ONCE);
    let (mut total, mut failed) = (Tally::new(), Vec::new());
    while let Some((seed, result)) = runs.next().await {
        match result {
            Ok(tally) => add_up(&mut total, tally),
            Err(_) => {
                eprintln!("seed {seed} failed");
                failed.push(seed);
            }
        }
    }
    println!("{total:#?}");
    assert!(failed.is_empty(), "these seeds failed: {failed:?}");
    total
}

/// All clients at once, each with up to `steps` things to do, in bad weather.
async fn traffic(
    world: &World,
    weather: &Arc<Weather>,
    random: &mut SmallRng,
    steps: u32,
    phase: Phase,
) {
    let [alice, bob, carol] = [ALICE, BOB, CAROL].map(|client| {
        act(
            world,
            weather,
            client,
            SmallRng::seed_from_u64(random.random()),
            random.random_range(0..=steps),
            phase,
        )
    });
    let mallory = Mallory::arrive(world, SmallRng::seed_from_u64(random.random())).await;
    let mischief = mallory.act(world.chart, weather, 2 * steps);
    weather.storm(&world.rig, phase == Phase::Honest);
    tokio::join!(alice.boxed(), bob.boxed(), carol.boxed(), mischief.boxed());
    weather.calm(&world.rig).await;
}

/// Seasons are short, so that a run has several, and some runs straddle the edge of a window.
async fn world(random: &mut SmallRng) -> World {
    let world = World { season: random.random_range(2..=8), ..World::new(false).await };
    for _ in 0..if random.random_ratio(1, 8) { random.random_range(25..31) } else { 0 } {
        world.rig.close_epoch().await;
    }
    world
}

/// An honest run, to its end. The weather has seen all that the server said.
pub async fn honest_run(seed: u64) -> (World, Arc<Weather>) {
    let (mut random, weather) = (SmallRng::seed_from_u64(seed), Weather::new(seed));
    let world = world(&mut random).await;
    traffic(&world, &weather, &mut random, 12, Phase::Honest).await;
    for client in [ALICE, BOB, CAROL] {
        for _ in 0..random.random_range(1..4) {
            world.rig.close_epoch().await;
        }
        let verdict = clients::verify(&world, &weather, client, &mut random).await.unwrap();
        assert_eq!(verdict, Verdict::Verified, "{:?}", weather.alarms);
        world.rig.close_epoch().await;
        let report = world.following_lists(client).await.verify().await.unwrap();
        assert!(report.verdict == Verdict::Verified && report.alarms.is_empty(), "{report:#?}");
        assert!(report.objects.iter().all(|object| object.pending == 0), "{report:#?}");
    }
    weather.count("runs");
    (world, weather)
}

async fn lying_run(seed: u64) -> Tally {
    let lie = Lie::ALL[seed as usize % Lie::ALL.len()];
    let (mut random, weather) = (SmallRng::seed_from_u64(seed), Weather::with(seed, Some(lie)));
    let world = world(&mut random).await;
    traffic(&world, &weather, &mut random, 5, Phase::Honest).await;
    Box::pin(tell(lie, &world)).await;
    traffic(
        &world,
        &weather,
        &mut random,
        3,
        Phase::AfterLie { closes_epochs: lie != Lie::EndlessEpoch },
    )
    .await;

    let follows_lists = lie.aims_at_lists() || random.random_ratio(3, 4);
    let report = reckoning(lie, &world, follows_lists).await;
    let least = if matches!(lie.due().1, Due::Proof(_)) {
        Verdict::Misbehaved
    } else {
        Verdict::Unverifiable
    };
    assert!(report.verdict >= least, "{lie:?}: {report:#?}");
    for proof in report.alarms.iter().filter_map(|alarm| alarm.proof.as_ref()) {
        let finding = check_proof(&std::fs::read(proof).unwrap()).unwrap();
        weather.count(&format!("proof: {}", finding.offence));
    }
    weather.count(&format!("runs that ended {}", report.verdict));
    weather.tally()
}

#[tokio::test(flavor = "multi_thread")]
async fn an_honest_server_raises_no_alarm() {
    let tally =
        run_all(seeds(60), |seed| honest_run(seed).map(|(_, weather)| weather.tally())).await;
    let kinds = [
        "server crashes",
        "client crashes",
        "lost replies",
        "repeats",
        "refusals",
        "epochs closed",
        "Conflict",
        "Read",
    ];
    if tally["runs"] >= 60 {
        assert!(kinds.iter().all(|kind| tally.contains_key(*kind)), "{tally:#?}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn every_lie_is_caught() {
    run_all(seeds(2 * Lie::ALL.len() as u64), lying_run).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn two_devices_lose_no_write_and_undo_no_revocation() {
    let tally = run_all(seeds(30), devices::run).await;
    let kinds = ["migrations", "differences named", "revocations", "exports", "restores"];
    assert!(tally["runs"] < 30 || kinds.iter().all(|kind| tally.contains_key(*kind)), "{tally:#?}");
}
