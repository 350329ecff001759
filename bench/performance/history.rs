//! `ghostor verify` on a long history that someone else made.

use std::sync::Arc;

use anyhow::Result;
use ghostor_load::{Dataset, Mix, Table};
use ghostor_sdk::Access;

use crate::Report;
use crate::goals::Bound::AtLeast;
use crate::plan::{KIB, Plan};
use crate::process::measure;
use crate::stage::{Stage, ghostor};

pub async fn run(plan: &Plan, report: &mut Report) -> Result<()> {
    let stage = Stage::start("")?;
    let writer = stage.user("writer").await?;
    let dataset = Dataset::new(Arc::new(writer.clone()), "", KIB, 0);
    dataset.run(Mix::CREATE, 1, 1).await?;
    let homes: Vec<String> = (0..plan.runs).map(|run| format!("reader-{run}")).collect();
    for home in &homes {
        let reader = stage.user(home).await?;
        let link = writer.share("0", &reader.id(), Access::Read).await?;
        reader.add("watched", &link).await?;
    }
    dataset.run(Mix::HOT, plan.loads[0].callers, plan.history_calls).await?;
    // A version is the number of the entry that made it.
    dataset.run(Mix::PUT, 1, 1).await?;
    let entries = writer.stat("0").await?.version.0 as f64;
    stage.verify("writer").await?;

    let (mut table, row) = (Table::new("Verifying"), "one object, in one epoch");
    for home in &homes {
        let cost = measure(ghostor(&stage.path(home)).arg("verify"))?;
        table.record(row, &[("Entries", entries), ("Seconds", cost.seconds)]);
        let rate = entries / cost.cpu_seconds;
        table.record(row, &[("Entries per CPU second", rate), ("Memory, MB", cost.peak_megabytes)]);
    }
    let what = "Verifying: entries a second per core";
    report.aim(what, &table, [row, "Entries per CPU second"], AtLeast(30_000.0))?;
    report.tables.push(table);
    Ok(())
}
