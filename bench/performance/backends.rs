//! PostgreSQL and S3. One process and three take turns, and each ratio is between neighbouring runs.

use std::sync::Arc;

use anyhow::Result;
use ghostor_load::{Dataset, Mix, Table};
use ghostor_sdk::User;

use crate::Report;
use crate::fleet::Fleet;
use crate::goals::Bound::{AtLeast, AtMost};
use crate::plan::{KIB, Load, Plan};

const ONE: &str = "1 process";
const THREE: &str = "3 processes";

struct Loaded {
    name: &'static str,
    fleet: Fleet,
    user: User,
    dataset: Arc<Dataset>,
}

impl Loaded {
    async fn start(name: &'static str, processes: usize, size: usize) -> Result<Self> {
        let fleet = Fleet::start(processes)?;
        let user = fleet.stage.user("home").await?;
        Ok(Self { name, fleet, dataset: Dataset::new(Arc::new(user.clone()), "", size, 0), user })
    }

    /// Adds a row, and returns the microseconds of CPU for each call: the server's, and with the database's.
    async fn crowd(&self, table: &mut Table, mix: Mix, load: &Load) -> Result<[f64; 2]> {
        let count = if mix.name == Mix::CREATE.name { load.objects } else { load.operations };
        self.user.fetch_tokens(mix.tokens_for(count)).await?;
        let before = self.fleet.meters().await?;
        let rate = self.dataset.run(mix, load.callers, count).await?.per_second();
        let (after, calls) = (self.fleet.meters().await?, count as f64);
        let server = (after.server_seconds - before.server_seconds) * 1e6 / calls;
        let database = (after.database_seconds - before.database_seconds) * 1e6 / calls;
        let row = format!("{}, {}", mix.name, self.name);
        table
            .record(&row, &[("Calls/s", rate), ("Server µs", server), ("PostgreSQL µs", database)]);
        if load.size > KIB {
            table.record(
                &row,
                &[("Ceph µs", (after.ceph_seconds - before.ceph_seconds) * 1e6 / calls)],
            );
        } else {
            table
                .record(&row, &[("Round trips", (after.round_trips - before.round_trips) / calls)]);
            table.record(&row, &[("Calls per commit", calls / (after.commits - before.commits))]);
        }
        Ok([server, server + database])
    }

    /// With one caller, no round trip is shared. The count ends with the calls, since even an idle
    /// server makes some.
    async fn alone(&self, table: &mut Table, mix: Mix, load: &Load) -> Result<()> {
        let before = self.fleet.meters().await?;
        let median = self.dataset.run(mix, 1, load.lone_calls).await?.millis(50);
        let round_trips = (self.fleet.round_trips()? - before.round_trips) / load.lone_calls as f64;
        table.record(
            &format!("{}, {}, {}", mix.name, load.name, self.name),
            &[("Median, ms", median), ("Round trips", round_trips)],
        );
        Ok(())
    }
}

pub async fn run(plan: &Plan, report: &mut Report) -> Result<()> {
    let mut lone = Table::new("PostgreSQL and S3, one caller");
    for load in &plan.loads {
        let (one, three) =
            (Loaded::start(ONE, 1, load.size).await?, Loaded::start(THREE, 3, load.size).await?);
        let mut table =
            Table::new(format!("PostgreSQL and S3, {}, {} callers", load.name, load.callers));
        for mix in (0..plan.runs).flat_map(|_| [Mix::CREATE, Mix::GET, Mix::PUT, Mix::A, Mix::HOT])
        {
            let (base, spread) = (
                one.crowd(&mut table, mix, load).await?,
                three.crowd(&mut table, mix, load).await?,
            );
            let ratios = [
                ("Server, × 1 process", spread[0] / base[0]),
                ("With PostgreSQL, × 1 process", spread[1] / base[1]),
            ];
            table.record(&format!("{}, {THREE}", mix.name), &ratios);
        }
        for loaded in [&one, &three] {
            for mix in (0..plan.runs).flat_map(|_| [Mix::GET, Mix::PUT]) {
                loaded.alone(&mut lone, mix, load).await?;
            }
            loaded.fleet.stage.verify("home").await?;
        }
        if load.size == KIB {
            aim(report, &table, &lone)?;
        }
        report.tables.push(table);
    }
    report.tables.extend([lone, growth(plan).await?]);
    Ok(())
}

fn aim(report: &mut Report, crowded: &Table, lone: &Table) -> Result<()> {
    for (call, most) in [(Mix::PUT.name, 4.0), (Mix::GET.name, 3.0)] {
        let (row, what) = (
            format!("{call}, 1 KiB, {THREE}"),
            format!("Database round trips for a lone {call}, {THREE}"),
        );
        report.aim(&what, lone, [&row, "Round trips"], AtMost(most))?;
    }
    let row = format!("{}, {THREE}", Mix::A.name);
    report.aim(
        &format!("Calls in one commit, {row}"),
        crowded,
        [&row, "Calls per commit"],
        AtLeast(2.0),
    )?;
    report.aim(
        &format!("Server CPU per call, {row}, × one's"),
        crowded,
        [&row, "Server, × 1 process"],
        AtMost(1.3),
    )?;
    report.aim(
        "The same, with PostgreSQL's CPU",
        crowded,
        [&row, "With PostgreSQL, × 1 process"],
        AtMost(1.3),
    )
}

/// What each call, and each object in a checkpoint, leaves in a new database.
async fn growth(plan: &Plan) -> Result<Table> {
    let (load, mut table) = (&plan.loads[0], Table::new("In the database, for each"));
    let (Loaded { fleet, user, dataset, .. }, count) =
        (Loaded::start(ONE, 1, load.size).await?, 5 * load.operations);
    // The first map is made from nothing. The one that is measured must read the nodes that it replaces.
    user.fetch_tokens(2 * count as u64).await?;
    dataset.run(Mix::CREATE, load.callers, count).await?;
    fleet.stage.close_epoch().await?;
    for mix in [Some(Mix::CREATE), None, Some(Mix::GET), Some(Mix::PUT)] {
        let row = mix.map_or("object in a checkpoint", |mix| mix.name);
        let (before, bytes_before) = (fleet.meters().await?, fleet.database_bytes()?);
        let seconds = match mix {
            Some(mix) => count as f64 / dataset.run(mix, load.callers, count).await?.per_second(),
            None => fleet.stage.close_epoch().await?,
        };
        let (after, bytes) = (fleet.meters().await?, fleet.database_bytes()?);
        let figures = [
            ("Bytes kept", bytes[0] - bytes_before[0]),
            ("Bytes of log", bytes[1] - bytes_before[1]),
            ("Round trips", after.round_trips - before.round_trips),
            ("Server µs", (after.server_seconds - before.server_seconds) * 1e6),
            ("PostgreSQL µs", (after.database_seconds - before.database_seconds) * 1e6),
            ("Elapsed µs", seconds * 1e6),
        ];
        table.record(row, &figures.map(|(column, total)| (column, total / count as f64)));
    }
    fleet.stage.verify("home").await?;
    Ok(table)
}
