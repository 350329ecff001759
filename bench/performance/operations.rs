//! Whole calls, side by side. The systems take turns, and each ratio is between neighbouring runs.

use std::sync::Arc;

use anyhow::Result;
use ghostor_load::{Dataset, Mix, Table};

use crate::Report;
use crate::baseline::Baseline;
use crate::goals::Bound::{AtLeast, AtMost};
use crate::plan::{KIB, Load, Plan};
use crate::process::Service;
use crate::stage::Stage;
use crate::tahoe::Tahoe;

const MIXES: [Mix; 9] =
    [Mix::CREATE, Mix::GET, Mix::PUT, Mix::MANY, Mix::HOT, Mix::A, Mix::B, Mix::C, Mix::D];

pub async fn throughput(plan: &Plan, report: &mut Report) -> Result<()> {
    for load in &plan.loads {
        let (stage, baseline) = (Stage::start("grace = '400ms'")?, Baseline::start()?);
        let user = stage.user("home").await?;
        let ours = Dataset::new(Arc::new(user.clone()), "", load.size, 0);
        let theirs = Dataset::new(baseline.clone(), "", load.size, 0);
        let mut table = Table::new(format!("{}, {} callers", load.name, load.callers));
        let mut rates = Vec::new();
        for mix in (0..plan.runs).flat_map(|_| MIXES) {
            let count = if mix.name == Mix::CREATE.name { load.objects } else { load.operations };
            // Paying is no part of a call, and the baseline is free.
            user.fetch_tokens(mix.tokens_for(count)).await?;
            let (rate, cpu) = run(&ours, stage.server()?, mix, load, count).await?;
            let (base_rate, base_cpu) = run(&theirs, &baseline.server, mix, load, count).await?;
            table.record(mix.name, &[("Calls/s", rate), ("Baseline's calls/s", base_rate)]);
            table.record(mix.name, &[("Server µs", cpu), ("Baseline's µs", base_cpu)]);
            table.record(mix.name, &[("CPU ratio", cpu / base_cpu)]);
            if let (true, Some(many)) = (mix.name == Mix::HOT.name, rates.last()) {
                table.record(mix.name, &[("Of many's rate", rate / many)]);
            }
            rates.push(rate);
        }
        stage.verify("home").await?;

        let bound = AtMost(if load.size == KIB { 4.0 } else { 1.5 });
        for Mix { name, .. } in [Mix::A, Mix::B] {
            let what = format!("Server CPU per call, {name} at {}, × the baseline's", load.name);
            report.aim(&what, &table, [name, "CPU ratio"], bound)?;
        }
        if load.size == KIB {
            let what = format!("One hot object, {} callers, × the rate of many", load.callers);
            report.aim(&what, &table, [Mix::HOT.name, "Of many's rate"], AtLeast(0.5))?;
        }
        report.tables.push(table);
    }
    Ok(())
}

/// The calls a second, and the server's microseconds of CPU for each.
async fn run(
    dataset: &Arc<Dataset>,
    server: &Service,
    mix: Mix,
    load: &Load,
    count: usize,
) -> Result<(f64, f64)> {
    let before = server.cpu_seconds()?;
    let rate = dataset.run(mix, load.callers, count).await?.per_second();
    Ok((rate, (server.settled_cpu_seconds().await? - before) * 1e6 / count as f64))
}

pub async fn latency(plan: &Plan, report: &mut Report) -> Result<()> {
    let (stage, baseline, tahoe) = (Stage::start("")?, Baseline::start()?, Tahoe::start().await?);
    let user = Arc::new(stage.user("home").await?);
    let mut table = Table::new("Median latency, one caller");
    for load in &plan.loads {
        user.fetch_tokens((plan.runs * load.lone_calls) as u64).await?;
        let datasets = [
            Dataset::new(user.clone(), load.name, load.size, 0),
            Dataset::new(baseline.clone(), load.name, load.size, 0),
            Dataset::new(tahoe.clone(), load.name, load.size, 0),
        ];
        for mix in (0..plan.runs).flat_map(|_| [Mix::CREATE, Mix::PUT, Mix::GET]) {
            let mut medians = [0.0; 3];
            for (dataset, median) in datasets.iter().zip(&mut medians) {
                *median = dataset.run(mix, 1, load.lone_calls).await?.millis(50);
            }
            let ([ours, base, peer], row) = (medians, format!("{}, {}", mix.name, load.name));
            table.record(&row, &[("Ghostor, ms", ours), ("Baseline, ms", base)]);
            table.record(&row, &[("Tahoe-LAFS, ms", peer), ("Tahoe-LAFS / Ghostor", peer / ours)]);
        }
    }
    stage.verify("home").await?;
    for row in ["PUT, 1 KiB", "GET, 1 KiB"] {
        let what = format!("{row}: Tahoe-LAFS's median latency, × ours");
        report.aim(&what, &table, [row, "Tahoe-LAFS / Ghostor"], AtLeast(3.0))?;
    }
    report.tables.push(table);
    Ok(())
}
