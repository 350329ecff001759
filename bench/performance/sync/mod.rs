//! Sync by the command line: from one device to another beside Syncthing, and what it costs at rest.

mod syncthing;

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use ghostor_load::{Figure, Table};

use crate::Report;
use crate::goals::Bound::AtMost;
use crate::plan::Plan;
use crate::process::{Cost, PATIENCE, Service, measure, wait_until};
use crate::stage::{Stage, ghostor, scratch};
use crate::streams::write_noise;
use crate::trees;
use syncthing::Syncthing;

const EDIT: &str = "a small edit, with `--watch`";

pub async fn run(plan: &Plan, report: &mut Report) -> Result<()> {
    let work = scratch()?;
    let tree = trees::real(plan, work.path())?;
    let mut table = Table::new(format!(
        "From one device to another, in seconds, beside {}",
        Syncthing::version()?
    ));
    for (number, Workload { name, source, files, most }) in
        workloads(plan, &tree, work.path())?.iter().enumerate()
    {
        for _ in 0..plan.runs {
            let (pair, peers) = (Pair::start().await?, scratch()?);
            let [from, to] = [0, 1].map(|device| pair.directory(device).join("work"));
            trees::copy(source, &from)?;
            let ours = pair.sync(0)?.seconds + pair.sync(1)?.seconds;
            trees::require_same_files(source, &to)?;

            let (syncthing, waiting) =
                (Syncthing::start(peers.path())?, peers.path().join("waiting"));
            let [from, to] = syncthing.directories().map(|directory| directory.join("work"));
            trees::copy(source, &waiting)?;
            let start = Instant::now();
            fs::rename(waiting, &from)?;
            syncthing.scan()?;
            // Asking takes some of its time, so that is done less often as it goes on.
            while !syncthing.has_received(*files)? {
                ensure!(start.elapsed() < PATIENCE, "Syncthing does not finish");
                sleep(start.elapsed() / 100);
            }
            let peer = start.elapsed().as_secs_f64();
            trees::require_same_files(source, &to)?;
            table.record(name, &[("Ghostor", ours), ("Syncthing", peer), ("Ratio", ours / peer)]);
            if number == 1 {
                let peer = time_edits(plan, &syncthing.directories())?;
                drop(syncthing);
                let _watching = [pair.watch(0)?, pair.watch(1)?];
                let ours = time_edits(plan, &[0, 1].map(|device| pair.directory(device)))?;
                table.record(
                    EDIT,
                    &[("Ghostor", ours), ("Syncthing", peer), ("Ratio", ours / peer)],
                );
            }
            pair.0.verify("1").await?;
        }
        report.aim(
            &format!("Sync, {name}, × Syncthing's time"),
            &table,
            [name, "Ratio"],
            AtMost(*most),
        )?;
    }
    report.aim("Sync, a small edit, s", &table, [EDIT, "Ghostor"], AtMost(2.0))?;
    report.aim("Sync, a small edit, × Syncthing's time", &table, [EDIT, "Ratio"], AtMost(1.0))?;
    report.tables.push(table);
    at_rest(plan, report, &tree).await
}

struct Workload {
    name: String,
    source: PathBuf,
    files: u64,
    /// Of Syncthing's time.
    most: f64,
}

/// After MetaSync's: a source tree, a paper, and photos.
fn workloads(plan: &Plan, tree: &Path, work: &Path) -> Result<[Workload; 3]> {
    let [sources, small, photos] = if plan.is_tiny { [20, 5, 1] } else { [15_000, 70, 50] };
    let workload =
        |name: String, files, most| Workload { source: work.join(&name), name, files, most };
    let all = [
        workload(format!("{sources} files of the source tree"), sources, 0.125),
        workload(format!("{small} small files"), small, 0.5),
        workload(format!("{photos} photos of 4 MB"), photos, 0.5),
    ];
    trees::copy_first(tree, &all[0].source, sources as usize)?;
    for (workload, bytes, directories) in [(&all[1], 23_000, 3), (&all[2], 4_000_000, 1)] {
        for number in 0..workload.files {
            let directory = workload.source.join((number % directories).to_string());
            fs::create_dir_all(&directory)?;
            write_noise(&directory.join(number.to_string()), bytes)?;
        }
    }
    Ok(all)
}

/// The median of the seconds from a write in one directory until it can be read in the other.
fn time_edits(plan: &Plan, [from, to]: &[PathBuf; 2]) -> Result<f64> {
    let mut times = Figure::default();
    for number in 0..if plan.is_tiny { 1 } else { 3 } {
        let (text, start) = (format!("edit {number}"), Instant::now());
        fs::write(from.join("work/0/0"), &text)?;
        let has_come =
            || Ok(fs::read(to.join("work/0/0")).is_ok_and(|read| read == text.as_bytes()));
        wait_until(Duration::from_millis(5), has_come)?;
        times.add(start.elapsed().as_secs_f64());
    }
    Ok(times.median())
}

async fn at_rest(plan: &Plan, report: &mut Report, tree: &Path) -> Result<()> {
    let (pair, mut table) = (Pair::start().await?, Table::new("Syncing the whole source tree"));
    fs::rename(tree, pair.directory(0).join("tree"))?;
    for (device, row) in ["first upload", "first download"].into_iter().enumerate() {
        let cost = pair.sync(device)?;
        table.record(row, &[("Seconds", cost.seconds), ("Client, MB", cost.peak_megabytes)]);
    }
    trees::require_same_files(&pair.directory(0).join("tree"), &pair.directory(1).join("tree"))?;
    let (unchanged, idle) = ("a round with nothing changed", "an idle `--watch`");
    let mut find = Command::new("find");
    // Comparing a size takes a stat, and prints nothing.
    find.arg(pair.directory(1)).args(["-size", "+1000G"]);
    measure(&mut find)?;
    for _ in 0..plan.runs * 3 {
        let (peer, ours) = (measure(&mut find)?, pair.sync(1)?);
        ensure!(ours.output.starts_with("in step"), "{}", ours.output);
        table.record(unchanged, &[("Seconds", ours.seconds), ("Client, MB", ours.peak_megabytes)]);
        table.record(
            unchanged,
            &[("`find`, s", peer.seconds), ("× `find`", ours.seconds / peer.seconds)],
        );
    }
    let (watch, rest) = (pair.watch(1)?, Duration::from_secs(if plan.is_tiny { 1 } else { 100 }));
    let before = watch.settled_cpu_seconds().await?;
    tokio::time::sleep(rest).await;
    let share = 100.0 * (watch.cpu_seconds()? - before) / rest.as_secs_f64();
    table.record(idle, &[("Client, MB", watch.peak_megabytes()?), ("% of a core", share)]);
    report.aim("Sync, nothing changed, × `find`", &table, [unchanged, "× `find`"], AtMost(3.0))?;
    report.aim("Sync, idle, % of a core", &table, [idle, "% of a core"], AtMost(1.0))?;
    report.aim("Sync, idle, MB", &table, [idle, "Client, MB"], AtMost(150.0))?;
    report.tables.push(table);
    Ok(())
}

/// A server, and two devices with an empty folder in step.
struct Pair(Stage);

impl Pair {
    async fn start() -> Result<Self> {
        let pair = Self(Stage::start("")?);
        let first = pair.0.user("0").await?;
        first.folders().create("files").await?;
        pair.0.second_home(&first, "1").await?;
        pair.sync(0).and(pair.sync(1)).map(|_| pair)
    }

    fn directory(&self, device: usize) -> PathBuf {
        self.0.path(&format!("files-{device}"))
    }

    fn sync(&self, device: usize) -> Result<Cost> {
        measure(&mut self.command(device))
    }

    /// Returns after its first round.
    fn watch(&self, device: usize) -> Result<Service> {
        Ok(Service::start(self.command(device).arg("--watch"))?.0)
    }

    fn command(&self, device: usize) -> Command {
        let mut command = ghostor(&self.0.path(&device.to_string()));
        command.args(["sync", "files"]).arg(self.directory(device));
        command
    }
}
