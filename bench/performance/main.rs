//! The benchmark. `bench/run` starts it, and `docs/performance.md` says what it measures and how.

mod audits;
mod backends;
mod baseline;
mod bulk;
mod chart;
mod fleet;
mod folders;
mod goals;
mod headers;
mod history;
mod mount;
mod operations;
mod plan;
mod process;
mod relay;
mod scale;
mod stage;
mod streams;
mod sync;
mod tahoe;
mod tor;
mod trees;
mod years;

use std::path::PathBuf;

use anyhow::Result;
use clap::{Parser, ValueEnum};
use ghostor_load::Table;
use serde_json::{Value, json};

use goals::Goal;
use plan::Plan;

#[derive(Parser)]
#[command(bin_name = "bench/run")]
struct Args {
    /// The parts to run [default: all]
    parts: Vec<Part>,
    /// Use sizes that show only that everything works
    #[arg(long)]
    tiny: bool,
    /// How often each figure is measured [default: 3]
    #[arg(long, value_name = "N")]
    runs: Option<usize>,
    /// The objects on the larger server of `scale` [default: 1000000]
    #[arg(long, value_name = "N")]
    objects: Option<u64>,
    /// Where to write performance.json, performance.md and performance.svg
    #[arg(long, value_name = "DIR", default_value = env!("CARGO_TARGET_TMPDIR"))]
    out: PathBuf,
    #[arg(long, value_name = "DIR", hide = true)]
    serve_baseline: Option<PathBuf>,
    /// Cargo passes this.
    #[arg(long, hide = true)]
    bench: bool,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Part {
    /// Throughput and server CPU, against the baseline
    Operations,
    /// One call at a time, against the baseline and Tahoe-LAFS
    Latency,
    /// One large object, against Tahoe-LAFS and the primitives
    Streams,
    /// A source tree in a folder, against restic, and what small changes send
    Folders,
    /// Folders with very many files, and with a sparse one
    Trees,
    /// From one device to another, against Syncthing, and a synced tree at rest
    Sync,
    /// Through a mount, against rclone's, and the cost of each level of consistency
    Mount,
    /// Headers of small and large ACLs
    Headers,
    /// Verifying a long history
    History,
    /// A season of nightly passes over many objects, against the released verifier
    Audits,
    /// The disk and the start-up time through ten years of steady use
    Years,
    /// Checkpoints, latency and memory with many objects, and a full home
    Scale,
    /// PostgreSQL and S3, under one server process and under three
    Backends,
    /// A small read over a private Tor network, with and without the agent
    Tor,
}

/// What the parts have found.
#[derive(Default)]
pub struct Report {
    tables: Vec<Table>,
    goals: Vec<Goal>,
}

#[tokio::main]
async fn main() -> Result<()> {
    let args = Args::parse();
    if let Some(folder) = &args.serve_baseline {
        return baseline::serve(folder).await;
    }
    let (plan, mut report) = (Plan::new(args.tiny, args.runs, args.objects), Report::default());
    let is_wanted = |part: &&Part| args.parts.is_empty() || args.parts.contains(part);
    for part in Part::value_variants().iter().filter(is_wanted) {
        let shown = report.tables.len();
        match part {
            Part::Operations => operations::throughput(&plan, &mut report).await?,
            Part::Latency => operations::latency(&plan, &mut report).await?,
            Part::Streams => streams::run(&plan, &mut report).await?,
            Part::Folders => folders::beside_restic(&plan, &mut report).await?,
            Part::Trees => folders::large_trees(&plan, &mut report).await?,
            Part::Sync => sync::run(&plan, &mut report).await?,
            Part::Mount => mount::run(&plan, &mut report).await?,
            Part::Headers => headers::run(&plan, &mut report)?,
            Part::History => history::run(&plan, &mut report).await?,
            Part::Audits => audits::run(&plan, &mut report).await?,
            Part::Years => years::run(&plan, &mut report).await?,
            Part::Scale => scale::run(&plan, &mut report).await?,
            Part::Backends => backends::run(&plan, &mut report).await?,
            Part::Tor => tor::run(&plan, &mut report).await?,
        }
        report.tables[shown..].iter().for_each(|table| println!("{}\n", table.lines().join("\n")));
    }
    let verdicts = goals::lines(&report.goals).join("\n");
    println!("{verdicts}");

    let tables = report.tables.iter().map(|table| table.lines().join("\n"));
    let markdown: Vec<String> = tables.chain([verdicts]).collect();
    let json = json!({
        "tables": Value::from_iter(report.tables.iter().map(Table::json)),
        "goals": Value::from_iter(report.goals.iter().map(Goal::json)),
    });
    std::fs::create_dir_all(&args.out)?;
    std::fs::write(args.out.join("performance.md"), markdown.join("\n\n") + "\n")?;
    std::fs::write(args.out.join("performance.json"), format!("{json:#}\n"))?;
    std::fs::write(args.out.join("performance.svg"), chart::draw(&report.goals))?;
    eprintln!("Tables, JSON and the chart are in {}", args.out.display());
    Ok(())
}
