//! Folders by the command line: a real tree beside restic, large trees, and what a change sends.

mod restic;

use std::ffi::OsStr;
use std::fs::{self, File};
use std::io::{Read, Write};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use ghostor_load::Table;
use ghostor_sdk::{Address, User};
use serde_json::Value;

use crate::Report;
use crate::goals::Bound::AtMost;
use crate::plan::{MIB, Plan};
use crate::process::{Cost, measure};
use crate::relay::Meter;
use crate::stage::{Stage, ghostor, scratch};
use crate::streams::write_noise;
use crate::trees;
use restic::Restic;

const JOBS: [&str; 3] = ["first upload", "upload with nothing changed", "download"];

pub async fn beside_restic(plan: &Plan, report: &mut Report) -> Result<()> {
    let work = scratch()?;
    let (tree, out) = (trees::real(plan, work.path())?, work.path().join("out"));
    let mut table = Table::new(format!("A source tree, beside {}", Restic::version()?));
    for _ in 0..plan.runs {
        let (stage, restic) = (Stage::start("")?, Restic::start()?);
        let folder = Folder::create(&stage).await?;
        let (mut costs, before) = (Vec::new(), trees::megabytes(&stage.data())?);
        for _ in 0..2 {
            trees::sync()?;
            let ours = folder.put("tree", &tree)?;
            trees::sync()?;
            costs.push((ours, restic.upload(&tree)?));
        }
        let stored = trees::megabytes(&stage.data())? - before;
        let ours = folder.get("tree", &out)?;
        trees::require_same(&tree, &out)?;
        trees::remove_and_sync(&out)?;
        costs.push((ours, restic.download(&out)?));
        trees::remove_and_sync(&out)?;
        for (job, (ours, peer)) in JOBS.iter().zip(costs) {
            table.record(job, &[("Ghostor", ours.seconds), ("restic", peer.seconds)]);
            table.record(job, &[("Ratio", ours.seconds / peer.seconds)]);
            let (client, peer) = (ours.peak_megabytes, peer.peak_megabytes);
            table.record(job, &[("Client, MB", client), ("restic, MB", peer)]);
        }
        let peer = trees::megabytes(&restic.data())?;
        let row = "on the server's disk, MB";
        table.record(row, &[("Ghostor", stored), ("restic", peer), ("Ratio", stored / peer)]);
        stage.verify("home").await?;
    }
    for job in JOBS {
        report.aim(
            &format!("Folder, {job}, × restic's time"),
            &table,
            [job, "Ratio"],
            AtMost(1.0),
        )?;
        report.aim(&format!("Folder, {job}, MB"), &table, [job, "Client, MB"], AtMost(300.0))?;
    }
    let cell = ["on the server's disk, MB", "Ratio"];
    report.aim("Folder, × restic's bytes", &table, cell, AtMost(1.1))?;
    report.tables.push(table);
    traffic(plan, report, &tree).await
}

pub async fn large_trees(plan: &Plan, report: &mut Report) -> Result<()> {
    let (mut table, files) = (Table::new("Large trees, one run"), plan.tree_files);
    let row = format!("{files} files");
    let smaller = round_trip(&mut table, &row, |top| trees::make(top, files, 40)).await?;
    let row = format!("{} files", 10 * files);
    let larger = round_trip(&mut table, &row, |top| trees::make(top, 10 * files, 40)).await?;
    for (column, (smaller, larger)) in smaller.iter().zip(larger).map(|(s, l)| (s.0, (s.1, l.1))) {
        table.record("ten times the files, ×", &[(column, larger / smaller)]);
        let what = format!("Folder, ten times the files: {column}, ×");
        report.aim(&what, &table, ["ten times the files, ×", column], AtMost(10.0))?;
    }
    let (flat, sparse) = (files * 5 / 2, plan.sparse_bytes);
    let row = format!("{flat} files in one directory");
    round_trip(&mut table, &row, |top| trees::make(top, flat, flat)).await?;
    let make_sparse = |top: &Path| {
        let file = fs::create_dir(top).and_then(|()| File::create(top.join("sparse")))?;
        file.write_all_at(b"middle", sparse / 2)?;
        Ok(file.set_len(sparse)?)
    };
    round_trip(&mut table, &format!("a sparse file of {} MiB", sparse >> 20), make_sparse).await?;
    report.tables.push(table);
    Ok(())
}

async fn round_trip(
    table: &mut Table,
    row: &str,
    make: impl FnOnce(&Path) -> Result<()>,
) -> Result<[(&'static str, f64); 5]> {
    let stage = Stage::start("")?;
    let (folder, tree, out) = (Folder::create(&stage).await?, stage.path("in"), stage.path("out"));
    make(&tree)?;
    trees::sync()?;
    let (up, again) = (folder.put("tree", &tree)?, folder.put("tree", &tree)?);
    let down = folder.get("tree", &out)?;
    trees::require_same(&tree, &out)?;
    stage.verify("home").await?;
    let figures = [
        ("Up, s", up.seconds),
        ("Again, s", again.seconds),
        ("Down, s", down.seconds),
        ("Up, MB", up.peak_megabytes.max(again.peak_megabytes)),
        ("Down, MB", down.peak_megabytes),
    ];
    table.record(row, &figures);
    Ok(figures)
}

/// Bytes on the wire, with all of the protocol's own.
async fn traffic(plan: &Plan, report: &mut Report, tree: &Path) -> Result<()> {
    let stage = Stage::start("")?;
    let meter = Meter::start(stage.address.endpoint.loopback().context("not on loopback")?)?;
    let address = Address { endpoint: meter.place.into(), ..stage.address.clone() };
    User::init(stage.path("home"), &address).await?;
    let (folder, doctor) =
        (Folder(stage.path("home")), stage.user("doctor").await?.id().to_string());
    let mut table = Table::new("On the wire");
    let mut count = |row: &str, command: &[&dyn AsRef<OsStr>]| {
        meter.take();
        folder.run(command)?;
        let (sent, received) = meter.take();
        table.record(
            row,
            &[("Sent, kB", sent as f64 / 1e3), ("Received, kB", received as f64 / 1e3)],
        );
        anyhow::Ok(())
    };
    folder.run(&[&"create"])?;
    count("share the empty folder", &[&"share", &doctor])?;
    count("revoke there", &[&"revoke", &doctor])?;

    let (small, large, edited) = (stage.path("small"), stage.path("large"), stage.path("edited"));
    folder.put("tree", tree)?;
    count("read one small file of the tree", &[&"get", &plan.small_file, &small])?;
    trees::make(&stage.path("many"), plan.tree_files / 8, 100)?;
    folder.put("many", &stage.path("many"))?;
    count("rename a directory of many files", &[&"mv", &"many", &"tree/renamed"])?;

    write_noise(&large, plan.stream_bytes)?;
    folder.put("large", &large)?;
    let (mut old, mut new) = (File::open(&large)?, File::create(&edited)?);
    std::io::copy(&mut (&mut old).take(plan.stream_bytes / 3), &mut new)?;
    new.write_all(b"!")?;
    std::io::copy(&mut old, &mut new)?;
    let insertion = format!("insert a byte into {} MiB", plan.stream_bytes / MIB as u64);
    count(&insertion, &[&"put", &"large", &edited])?;
    count("share all of that", &[&"share", &doctor])?;
    count("revoke again", &[&"revoke", &doctor])?;

    let stat: Value = serde_json::from_str(&folder.run(&[&"stat", &"--json"])?.output)?;
    ensure!(
        stat["stored_bytes"].as_u64() > Some(plan.stream_bytes),
        "too little is stored: {stat}"
    );
    stage.verify("home").await?;
    for (row, column, most) in [
        ("read one small file of the tree", "Received, kB", 1000.0),
        ("rename a directory of many files", "Sent, kB", 1000.0),
        (&insertion, "Sent, kB", 8000.0),
    ] {
        report.aim(&format!("Folder, {row}, kB"), &table, [row, column], AtMost(most))?;
    }
    report.tables.push(table);
    Ok(())
}

/// The one folder of a home.
struct Folder(PathBuf);

impl Folder {
    async fn create(stage: &Stage) -> Result<Self> {
        stage.user("home").await?;
        let folder = Self(stage.path("home"));
        folder.run(&[&"create"]).map(|_| folder)
    }

    fn put(&self, path: &str, local: &Path) -> Result<Cost> {
        self.run(&[&"put", &path, &local])
    }

    fn get(&self, path: &str, local: &Path) -> Result<Cost> {
        self.run(&[&"get", &path, &local])
    }

    fn run(&self, words: &[&dyn AsRef<OsStr>]) -> Result<Cost> {
        let mut command = ghostor(&self.0);
        measure(command.arg("folder").arg(words[0]).arg("files").args(&words[1..]))
    }
}
