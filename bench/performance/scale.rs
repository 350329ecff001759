//! Two servers, one with ten times the objects of the other, that take turns.

use std::process::Command;
use std::sync::Arc;

use anyhow::Result;
use ghostor_load::{Dataset, Figure, Mix, Table};
use ghostor_sdk::User;
use rand::seq::SliceRandom;

use crate::Report;
use crate::bulk::{self, Handle, Owner};
use crate::goals::Bound::AtMost;
use crate::plan::{KIB, Plan};
use crate::process::measure;
use crate::stage::{Stage, ghostor};

const RATIO: &str = "Larger / smaller";

/// A server that has been filled.
struct Filled {
    stage: Stage,
    name: String,
    handles: Vec<Handle>,
    owner: User,
    /// Calls from a second home on any of the objects. All of them are verified.
    probe: Arc<Dataset>,
}

pub async fn run(plan: &Plan, report: &mut Report) -> Result<()> {
    let mut table = Table::new("Objects stored");
    let mut servers = Vec::new();
    for objects in [plan.objects / 10, plan.objects] {
        servers.push(Filled::with(objects, &mut table).await?);
    }
    announce("probing");
    let touched = plan.objects as usize / 100;
    let close_row = format!("Closing an epoch of {touched}, s");
    for _ in 0..plan.runs {
        let mut figures = Vec::new();
        for server in &mut servers {
            figures.push(server.take_turn(plan, touched).await?);
        }
        let rows = ["GET, ms", "PUT, ms", &close_row, "Slowest GET while it closes, ms"];
        for (row, (small, large)) in rows.into_iter().zip(figures[0].into_iter().zip(figures[1])) {
            table.record(row, &[(&servers[0].name, small), (&servers[1].name, large)]);
            table.record(row, &[(RATIO, large / small)]);
        }
    }
    for server in &mut servers {
        server.finish(plan, &mut table).await?;
    }

    let [small, large] = [0, 1].map(|at| servers[at].name.as_str());
    for (what, cell, most) in [
        (
            format!("Closing an epoch, {touched} of {large} touched, s"),
            [close_row.as_str(), large],
            1.0,
        ),
        (format!("The same, × with {small} stored"), [&close_row, RATIO], 2.0),
        (
            format!("Closing an epoch, all {large} touched, s"),
            ["Closing an epoch of all, s", large],
            30.0,
        ),
        ("The same: memory, MB".into(), ["Memory for that, MB", large], 1000.0),
        (format!("GET with {large} stored, × with {small}"), ["GET, ms", RATIO], 1.3),
        (format!("PUT with {large} stored, × with {small}"), ["PUT, ms", RATIO], 1.3),
        (
            format!("Memory with {large} stored, MB"),
            ["Highest memory until then, MB", large],
            512.0,
        ),
        (
            format!("Ready after a kill with {large} stored, s"),
            ["Ready after a kill, s", large],
            5.0,
        ),
    ] {
        report.aim(&what, &table, cell, AtMost(most))?;
    }
    report.tables.push(table);
    full_home(plan, &servers[0], report).await
}

impl Filled {
    async fn with(objects: u64, table: &mut Table) -> Result<Self> {
        let (mut stage, name) = (Stage::start("")?, objects.to_string());
        announce(&format!("storing {objects} objects"));
        let owner = stage.user("owner").await?;
        let bulk = Owner::of(&owner)?;
        bulk.credit(&mut stage, objects)?;
        let handles = bulk.create(&stage, 0..objects).await?;
        announce("closing the epoch that made them");
        table.record("Closing the epoch that made them, s", &[(&name, stage.close_epoch().await?)]);
        stage.server()?.settled_cpu_seconds().await?;
        let probe = Arc::new(stage.second_home(&owner, "probe").await?);
        Ok(Self { probe: Dataset::new(probe, "", KIB, objects), stage, name, handles, owner })
    }

    /// The median GET and PUT, the time to close an epoch, and the slowest GET meanwhile.
    async fn take_turn(&mut self, plan: &Plan, touched: usize) -> Result<[f64; 4]> {
        let get = self.probe.run(Mix::GET, 1, plan.probes).await?.millis(50);
        let put = self.probe.run(Mix::PUT, 1, plan.probes).await?.millis(50);
        self.stage.close_epoch().await?;
        bulk::touch(&self.stage, self.handles.partial_shuffle(&mut rand::rng(), touched).0).await?;
        self.stage.server()?.settled_cpu_seconds().await?;
        let (closing, slowest) = self.close_under_reads().await?;
        self.stage.server()?.settled_cpu_seconds().await?;
        Ok([get, put, closing, slowest])
    }

    /// A GET that is under way at the switch is refused and starts over; that is counted too.
    async fn close_under_reads(&self) -> Result<(f64, f64)> {
        let (mut closing, mut slowest) = (std::pin::pin!(self.stage.close_epoch()), 0.0);
        loop {
            let mut read = std::pin::pin!(self.probe.run(Mix::GET, 1, 1));
            let closed = tokio::select! {
                closed = &mut closing => closed?,
                run = &mut read => {
                    slowest = run?.millis(100).max(slowest);
                    tokio::time::sleep(std::time::Duration::from_millis(10)).await;
                    continue;
                }
            };
            return Ok((closed, read.await?.millis(100).max(slowest)));
        }
    }

    /// Touches everything, and closes that one epoch again and again in copies of the folder.
    async fn finish(&mut self, plan: &Plan, table: &mut Table) -> Result<()> {
        announce("verifying");
        self.stage.verify("probe").await?;
        announce(&format!("touching all {} objects", self.name));
        bulk::touch(&self.stage, &self.handles).await?;
        let (name, data, kept) = (self.name.clone(), self.stage.data(), self.stage.path("kept"));
        let peak = self.stage.server()?.peak_megabytes()?;
        table.record("Highest memory until then, MB", &[(&name, peak)]);
        announce("restarting, and closing that epoch");
        for _ in 0..plan.runs {
            table.record("Ready after a kill, s", &[(&name, self.stage.restart()?)]);
        }
        self.stage.server()?.settled_cpu_seconds().await?;
        self.stage.stop()?;
        std::fs::rename(&data, &kept)?;
        for _ in 0..plan.runs {
            self.stage.stop()?;
            measure(Command::new("rm").arg("-rf").arg(&data))?;
            measure(Command::new("cp").arg("-a").args([&kept, &data]))?;
            measure(&mut Command::new("sync"))?;
            self.stage.restart()?;
            table.record("Closing an epoch of all, s", &[(&name, self.stage.close_epoch().await?)]);
            table.record("Memory for that, MB", &[(&name, self.stage.server()?.peak_megabytes()?)]);
        }
        self.stage.verify("probe").await
    }
}

/// The whole `ghostor get`, in a home that has a name and a receipt for each of the server's
/// objects and in one that starts with none.
async fn full_home(plan: &Plan, server: &Filled, report: &mut Report) -> Result<()> {
    let Filled { stage, name, owner, handles, .. } = server;
    announce("filling a home");
    let read_lane = async |lane: usize| {
        for number in (lane..handles.len()).step_by(plan.loads[0].callers) {
            owner.stat(&number.to_string()).await?;
        }
        anyhow::Ok(())
    };
    futures_util::future::try_join_all((0..plan.loads[0].callers).map(read_lane)).await?;
    anyhow::ensure!(owner.list("").await?.len() == handles.len(), "the home is not full");
    stage.second_home(owner, "empty").await?;

    let (mut table, row) = (Table::new("`ghostor get` of 1 KiB"), "the whole process");
    for _ in 0..plan.runs {
        let mut times = [Figure::default(), Figure::default()];
        for _ in 0..plan.loads[0].lone_calls {
            for (home, times) in ["empty", "owner"].iter().zip(&mut times) {
                times.add(measure(ghostor(&stage.path(home)).args(["get", "0"]))?.seconds * 1e3);
            }
        }
        let ([empty, full], column) =
            (times.map(|times| times.median()), format!("{name} names, ms"));
        table.record(row, &[("Empty home, ms", empty), (&column, full), ("Ratio", full / empty)]);
    }
    stage.verify("empty").await?;
    let what = format!("`ghostor get` with {name} names in the home, × with none");
    report.aim(&what, &table, [row, "Ratio"], AtMost(1.5))?;
    report.tables.push(table);
    Ok(())
}

fn announce(step: &str) {
    eprintln!("{} {step}", humantime::format_rfc3339_seconds(std::time::SystemTime::now()));
}
