//! One large file, up and down, by the command line.

use std::fs::File;
use std::hint::black_box;
use std::io::Write;
use std::path::Path;
use std::process::Command;
use std::time::Instant;

use anyhow::{Context, Result};
use ghostor_load::Table;
use ghostor_proto::content::{ContentId, PART_BYTES, SEALED_PART_BYTES, part_chunks};
use ghostor_proto::crypto::Secret;
use ghostor_sdk::{Address, User};
use rand::Rng;

use crate::goals::Bound::{AtLeast, AtMost};
use crate::plan::{MIB, Plan};
use crate::process::measure;
use crate::stage::{Stage, ghostor};
use crate::tahoe::Tahoe;
use crate::{Report, relay};

pub async fn run(plan: &Plan, report: &mut Report) -> Result<()> {
    on_loopback(plan, report).await?;
    over_a_slow_link(plan, report).await
}

async fn on_loopback(plan: &Plan, report: &mut Report) -> Result<()> {
    let (stage, tahoe) = (Stage::start("")?, Tahoe::start().await?);
    let (home, input, output) = (stage.path("home"), stage.path("in"), stage.path("out"));
    let user = stage.user("home").await?;
    let (size, mut table) = (plan.stream_bytes / MIB as u64, Table::new("A large file"));
    let rows = ["up", "down"].map(|way| format!("{size} MiB {way}"));
    let require_same = || require_same(&input, &output);
    for run in 0..plan.runs {
        // Afresh, or Tahoe-LAFS would find that it has the file already.
        let disk = write_noise(&input, plan.stream_bytes)?;
        user.fetch_tokens(plan.stream_bytes.div_ceil(64 << 20)).await?;
        let (cipher, hash) =
            (seconds_to_seal(plan.stream_bytes)?, seconds_to_hash(plan.stream_bytes)?);
        let (name, server) = (run.to_string(), stage.server()?);

        let copy = relay::seconds_to_copy(&input, &output)?;
        require_same()?;
        // Or the upload would pay for removing that copy.
        measure(&mut Command::new("sync"))?;
        let up = measure(ghostor(&home).args(["put", &name]).arg(&input))?;
        let down = measure(ghostor(&home).args(["get", &name]).arg(&output))?;
        require_same()?;
        let peer_up = tahoe.upload(&input)?;
        let peer_down = tahoe.download(&peer_up.output, &output)?;
        require_same()?;
        measure(&mut Command::new("sync"))?;

        // On the way up the server hashes too, on the same cores.
        let ways = [(up, peer_up, cipher + 2.0 * hash), (down, peer_down, cipher + hash)];
        for (row, (ours, peer, floor)) in rows.iter().zip(ways) {
            table.record(row, &[("Ghostor, s", ours.seconds), ("Tahoe-LAFS, s", peer.seconds)]);
            table.record(row, &[("Tahoe-LAFS / Ghostor", peer.seconds / ours.seconds)]);
            table.record(row, &[("Cipher and hash, s", floor), ("Share", floor / ours.seconds)]);
            table.record(row, &[("Writing and syncing alone, s", disk)]);
            let ratio = ours.seconds / (floor + copy);
            table.record(row, &[("A plain copy, s", copy), ("× cipher, hash and copy", ratio)]);
            let (client, server) = (ours.peak_megabytes, server.peak_megabytes()?);
            table.record(row, &[("Client, MB", client), ("Server, MB", server)]);
        }
    }
    stage.verify("home").await?;
    for row in &rows {
        for (what, column, bound) in [
            ("Tahoe-LAFS's time, × ours", "Tahoe-LAFS / Ghostor", AtLeast(1.0)),
            ("share of what cipher and hash allow", "Share", AtLeast(0.7)),
            ("× the time of cipher, hash and a plain copy", "× cipher, hash and copy", AtMost(1.3)),
            ("the client's memory, MB", "Client, MB", AtMost(100.0)),
        ] {
            report.aim(&format!("{row}: {what}"), &table, [row, column], bound)?;
        }
    }
    let what = "Both ways: the server's memory, MB";
    report.aim(what, &table, [&rows[1], "Server, MB"], AtMost(100.0))?;
    report.tables.push(table);
    Ok(())
}

async fn over_a_slow_link(plan: &Plan, report: &mut Report) -> Result<()> {
    let stage = Stage::start("")?;
    let (home, input, output) = (stage.path("home"), stage.path("in"), stage.path("out"));
    let relay = relay::start(stage.address.endpoint.loopback().context("not on loopback")?)?;
    let address = Address { endpoint: relay.into(), ..stage.address.clone() };
    let user = User::init(&home, &address).await?;
    let (millis, rate) = (relay::ROUND_TRIP.as_millis(), relay::BYTES_PER_SECOND / 1e6);
    let mut table = Table::new(format!("A link of {millis} ms and {rate} MB/s"));
    let rows = ["up", "down"].map(|way| format!("{} MiB {way}", plan.relayed_bytes / MIB as u64));
    for name in (0..plan.runs).map(|run| run.to_string()) {
        write_noise(&input, plan.relayed_bytes)?;
        user.fetch_tokens(plan.relayed_bytes.div_ceil(64 << 20)).await?;
        let plain = relay::seconds_to_stream(&input)?;
        let up = measure(ghostor(&home).args(["put", &name]).arg(&input))?;
        let down = measure(ghostor(&home).args(["get", &name]).arg(&output))?;
        require_same(&input, &output)?;
        for (row, ours) in rows.iter().zip([up, down]) {
            table.record(row, &[("Ghostor, s", ours.seconds), ("A plain stream, s", plain)]);
            table.record(row, &[("Share", plain / ours.seconds)]);
            let (client, server) = (ours.peak_megabytes, stage.server()?.peak_megabytes()?);
            table.record(row, &[("Client, MB", client), ("Server, MB", server)]);
        }
    }
    stage.verify("home").await?;
    for row in &rows {
        for (what, column, bound) in [
            ("share of what a plain stream gets", "Share", AtLeast(0.8)),
            ("the client's memory, MB", "Client, MB", AtMost(100.0)),
        ] {
            report.aim(&format!("{row}, slow link: {what}"), &table, [row, column], bound)?;
        }
    }
    report.tables.push(table);
    Ok(())
}

/// Removes `output` afterwards.
fn require_same(input: &Path, output: &Path) -> Result<()> {
    measure(Command::new("cmp").args([input, output]))?;
    Ok(std::fs::remove_file(output)?)
}

/// Returns the seconds that it took, nearly all of them the file system's.
pub fn write_noise(path: &Path, bytes: u64) -> Result<f64> {
    let (mut file, mut block) = (File::create(path)?, vec![0; MIB]);
    let mut rng: rand::rngs::SmallRng = rand::make_rng();
    rng.fill_bytes(&mut block);
    let start = Instant::now();
    for _ in 0..bytes / MIB as u64 {
        block.chunks_mut(4096).for_each(|page| rng.fill_bytes(&mut page[..8]));
        file.write_all(&block)?;
    }
    file.sync_all()?;
    Ok(start.elapsed().as_secs_f64())
}

fn seconds_to_seal(bytes: u64) -> Result<f64> {
    let key = Secret::generate();
    on_all_cores(bytes, |part, sealed| {
        part_chunks(0, part, sealed).for_each(|chunk| _ = black_box(chunk.seal(&key)));
    })
}

fn seconds_to_hash(bytes: u64) -> Result<f64> {
    on_all_cores(bytes, |part, _| drop(black_box(ContentId::of_part(part))))
}

/// How long all cores take to put `bytes` through `work`, a part at a time, with nothing else to do.
fn on_all_cores(bytes: u64, work: impl Fn(&[u8], &mut [u8]) + Sync) -> Result<f64> {
    let (cores, start) = (std::thread::available_parallelism()?.get(), Instant::now());
    std::thread::scope(|scope| {
        for _ in 0..cores {
            scope.spawn(|| {
                let (part, mut spare) = (vec![1; PART_BYTES], vec![1; SEALED_PART_BYTES]);
                (0..bytes as usize / PART_BYTES / cores).for_each(|_| work(&part, &mut spare));
            });
        }
    });
    Ok(start.elapsed().as_secs_f64())
}
