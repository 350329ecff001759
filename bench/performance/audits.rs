//! A season of nightly passes over a home with many objects, of which few change.

use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Result, ensure};
use ghostor_load::Table;
use ghostor_proto::changes::SEASON_EPOCHS;
use ghostor_sdk::{Address, InitOptions, User};
use rand::seq::index::sample;

use crate::Report;
use crate::bulk::Owner;
use crate::goals::Bound::AtLeast;
use crate::plan::Plan;
use crate::process::measure;
use crate::relay::Meter;
use crate::stage::{Stage, ghostor};
use crate::trees;

const OURS: &str = "following the lists";
const RELEASED: &str = "the released verifier";
const COLUMNS: [&str; 3] = ["Requests", "MB fetched", "Seconds"];

struct Clinic {
    stage: Stage,
    /// Between the doctor's home and the server, which hosts the ledger too.
    meter: Meter,
    /// Makes the changes, from another home.
    writer: User,
    objects: usize,
}

pub async fn run(plan: &Plan, report: &mut Report) -> Result<()> {
    let (objects, changed, day) = if plan.is_tiny { (16, 1, 2) } else { (10_000, 100, 96) };
    let nights = if plan.is_tiny { 1 } else { SEASON_EPOCHS.div_ceil(day) };
    let clinic = Clinic::with(objects).await?;
    // So that the nights have one whole season, with its anchor at the start.
    for _ in 1..if plan.is_tiny { 2 } else { SEASON_EPOCHS - 1 } {
        clinic.stage.close_epoch().await?;
    }
    let home = clinic.stage.path("doctor");
    let mut table =
        Table::new(format!("A nightly pass over {objects} objects, {changed} of them changed"));
    table.record("the first pass", &named(clinic.pass(ghostor(&home).arg("verify"))?));

    let (mut ours, mut released) = (Vec::new(), Vec::new());
    for night in 0..nights {
        clinic.live_a_day(changed, day).await?;
        // Its nights are all alike, and each takes minutes.
        if night == 0 || night + 1 == nights {
            let copy = clinic.stage.path(&format!("copy-{night}"));
            trees::copy(&home, &copy)?;
            released.push(clinic.pass(&mut released_verifier(&copy))?);
        }
        ours.push(clinic.pass(ghostor(&home).arg("verify"))?);
    }
    let [ours, released] = [ours, released].map(|passes| mean(&passes));
    table.record(OURS, &named(ours));
    table.record(RELEASED, &named(released));
    table.record("Ratio", &named(std::array::from_fn(|at| released[at] / ours[at])));
    report.aim(
        "A nightly pass: times fewer requests",
        &table,
        ["Ratio", COLUMNS[0]],
        AtLeast(10.0),
    )?;
    report.aim(
        "A nightly pass: times fewer bytes",
        &table,
        ["Ratio", COLUMNS[1]],
        AtLeast(20.0),
    )?;
    report.tables.push(table);
    Ok(())
}

impl Clinic {
    async fn with(objects: usize) -> Result<Self> {
        let mut stage = Stage::start("retention = '8640 epochs'")?;
        let writer = stage.user("writer").await?;
        let bulk = Owner::of(&writer)?;
        bulk.credit(&mut stage, objects as u64)?;
        bulk.create(&stage, 0..objects as u64).await?;

        let meter = Meter::start(stage.address.endpoint.to_string().parse()?)?;
        let address = Address { endpoint: meter.place.into(), ..stage.address.clone() };
        let options = InitOptions::default().recover(&writer.phrase());
        let doctor = &User::init_with(stage.path("doctor"), &address, options).await?;
        let read_lane = async |lane| {
            for number in (lane..objects).step_by(64) {
                doctor.stat(&number.to_string()).await?;
            }
            anyhow::Ok(())
        };
        futures_util::future::try_join_all((0..64).map(read_lane)).await?;
        Ok(Self { stage, meter, writer, objects })
    }

    async fn live_a_day(&self, changed: usize, epochs: u64) -> Result<()> {
        let numbers = sample(&mut rand::rng(), self.objects, changed).into_vec();
        for epoch in 0..epochs as usize {
            for number in numbers.iter().skip(epoch).step_by(epochs as usize) {
                self.writer.put(&number.to_string(), "changed").await?;
            }
            self.stage.close_epoch().await?;
        }
        Ok(())
    }

    fn pass(&self, verify: &mut Command) -> Result<[f64; 3]> {
        let _ = (self.meter.take(), self.meter.take_requests());
        let cost = measure(verify)?;
        let verified = cost.output.lines().filter(|line| line.starts_with("verified")).count();
        ensure!(verified >= self.objects, "only {verified} objects are verified");
        Ok([self.meter.take_requests() as f64, self.meter.take().1 as f64 / 1e6, cost.seconds])
    }
}

/// `bench/run` builds it, except for `--tiny`, where the full check stands in.
fn released_verifier(home: &Path) -> Command {
    let binary = std::env::var_os("GHOSTOR_RELEASED").map(PathBuf::from);
    let mut command = binary.as_ref().map_or_else(|| ghostor(home), Command::new);
    command.env("GHOSTOR_HOME", home).arg("verify").args(binary.is_none().then_some("--full"));
    command
}

fn mean(passes: &[[f64; 3]]) -> [f64; 3] {
    std::array::from_fn(|at| passes.iter().map(|pass| pass[at]).sum::<f64>() / passes.len() as f64)
}

fn named(figures: [f64; 3]) -> [(&'static str, f64); 3] {
    std::array::from_fn(|at| (COLUMNS[at], figures[at]))
}
