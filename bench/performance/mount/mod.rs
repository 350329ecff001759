//! A mount beside rclone's, and what each level of consistency costs.

mod rclone;

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use ghostor_load::{Figure, Table};
use ghostor_sdk::{Address, InitOptions, User};

use crate::Report;
use crate::goals::Bound::AtMost;
use crate::plan::{KIB, MIB, Plan};
use crate::process::{Service, measure, wait_until};
use crate::relay::Meter;
use crate::stage::{Stage, ghostor, scratch};
use crate::streams::write_noise;
use crate::trees;
use rclone::Rclone;

const FOLDER: &str = "files";
const ASK_EVERY: Duration = Duration::from_millis(250);

/// It unmounts when it is dropped.
pub struct Mounted {
    process: Option<Service>,
    top: PathBuf,
}

impl Drop for Mounted {
    fn drop(&mut self) {
        let _ = self.process.take().map(Service::stop);
    }
}

pub async fn run(plan: &Plan, report: &mut Report) -> Result<()> {
    let (work, files) = (scratch()?, if plan.is_tiny { 20 } else { 15_000 });
    let [tree, archive, large] = ["part", "part.tar", "large"].map(|name| work.path().join(name));
    trees::copy_first(&trees::real(plan, work.path())?, &tree, files)?;
    shell("tar -cf part.tar part", work.path())?;
    write_noise(&large, plan.stream_bytes)?;
    let rows = [
        format!("unpack {files} files, until they are on the server"),
        "`ls -lR` from cold".into(),
        format!("read {} MiB from cold", plan.stream_bytes / MIB as u64),
    ];
    let mut table =
        Table::new(format!("Through a mount, in seconds, beside {}", Rclone::version()?));
    let mut fetched = Table::new("Reading 4 KiB from within the large file, from cold");
    for _ in 0..plan.runs {
        let (stage, rclone) = (Stage::start("")?, Rclone::start()?);
        let user = stage.user("writer").await?;
        user.folders().create(FOLDER).await?.put_local("large", &large).await?;
        rclone.put(&large)?;
        stage.second_home(&user, "reader").await?;

        let mut status = ghostor(&stage.path("writer"));
        status.args(["mount", FOLDER, "--status", "--json"]);
        let has_sent_all = || Ok(status.output()?.stdout.ends_with(b"\"unsent\":[]}\n"));
        let ours = unpack(&archive, mount(&stage, "writer", &[])?, has_sent_all)?;
        let peer = unpack(&archive, rclone.mount("writer")?, || rclone.has_sent_all())?;
        let [listed, read] = read_from_cold(mount(&stage, "reader", &[])?, work.path())?;
        let [peer_listed, peer_read] = read_from_cold(rclone.mount("reader")?, work.path())?;
        for (row, (ours, peer)) in
            rows.iter().zip([(ours, peer), (listed, peer_listed), (read, peer_read)])
        {
            table.record(row, &[("Ghostor", ours), ("rclone", peer), ("Ratio", ours / peer)]);
        }
        small_reads(&stage, &user, &large, &mut fetched).await?;
        stage.verify("writer").await?;
    }
    for row in &rows {
        report.aim(
            &format!("Mount, {row}, × rclone's time"),
            &table,
            [row, "Ratio"],
            AtMost(1.0),
        )?;
    }
    report.aim(
        "Mount, fetched for 4 KiB, MB",
        &fetched,
        ["the middle", "Fetched, MB"],
        AtMost(2.0),
    )?;
    report.tables.extend([table, fetched, levels(plan).await?]);
    Ok(())
}

fn mount(stage: &Stage, home: &str, flags: &[&str]) -> Result<Mounted> {
    let (top, mut command) = (stage.path(home).with_extension("files"), ghostor(&stage.path(home)));
    let process = Service::start(command.args(["mount", FOLDER]).arg(&top).args(flags))?.0;
    Ok(Mounted { process: Some(process), top })
}

fn shell(script: &str, directory: &Path) -> Result<f64> {
    Ok(measure(Command::new("sh").args(["-ec", script]).current_dir(directory))?.seconds)
}

fn unpack(
    archive: &Path,
    mounted: Mounted,
    has_sent_all: impl FnMut() -> Result<bool>,
) -> Result<f64> {
    trees::sync()?;
    let (start, mut tar) = (Instant::now(), Command::new("tar"));
    tar.args(["--no-same-owner", "--no-same-permissions", "-xf"]).arg(archive);
    measure(tar.arg("-C").arg(&mounted.top))?;
    wait_until(ASK_EVERY, has_sent_all)?;
    Ok(start.elapsed().as_secs_f64())
}

/// The seconds to list and to read. Then all is held against the originals in `work`.
fn read_from_cold(mounted: Mounted, work: &Path) -> Result<[f64; 2]> {
    trees::sync()?;
    let listed = shell("ls -lR > /dev/null", &mounted.top)?;
    let read = shell("cat large > /dev/null", &mounted.top)?;
    for name in ["part", "large"] {
        measure(Command::new("diff").arg("-rq").arg(work.join(name)).arg(mounted.top.join(name)))?;
    }
    Ok([listed, read])
}

/// All that the server sends from the `open` to the `close`.
async fn small_reads(stage: &Stage, user: &User, large: &Path, table: &mut Table) -> Result<()> {
    let meter = Meter::start(stage.address.endpoint.loopback().context("not on loopback")?)?;
    let address = Address { endpoint: meter.place.into(), ..stage.address.clone() };
    User::init_with(
        stage.path("metered"),
        &address,
        InitOptions::default().recover(&user.phrase()),
    )
    .await?;
    let (mounted, size) = (mount(stage, "metered", &[])?, large.metadata()?.len());
    for place in [50].into_iter().chain((1..100).step_by(2)) {
        let read = |path: &Path| {
            let mut bytes = vec![0; 4 * KIB];
            File::open(path)?.read_exact_at(&mut bytes, size / 100 * place).map(|()| bytes)
        };
        meter.take();
        ensure!(read(&mounted.top.join("large"))? == read(large)?, "it came back changed");
        let row = if place == 50 { "the middle" } else { "50 other places" };
        table.record(row, &[("Fetched, MB", meter.take().1 as f64 / 1e6)]);
    }
    Ok(())
}

async fn levels(plan: &Plan) -> Result<Table> {
    type Call = fn(&Path) -> std::io::Result<()>;
    let calls: [(&str, Call); 5] = [
        ("create, write 4 KiB, close", |file| {
            fs::write(file, ghostor_proto::crypto::random::<4096>())
        }),
        ("open, write 16 × 4 KiB, close", |file| {
            let file = File::options().write(true).open(file)?;
            (0..16).try_for_each(|at| {
                file.write_all_at(&ghostor_proto::crypto::random::<4096>(), at * 4096)
            })
        }),
        ("stat", |file| fs::metadata(file).map(drop)),
        ("open, read, close", |file| fs::read(file).map(drop)),
        ("rename", |file| fs::rename(file, file.with_extension("new"))),
    ];
    let mut table = Table::new("Milliseconds at each level");
    for level in ["linearizable", "sequential", "eventual"] {
        for each_call in [&["--no-close-to-open"][..], &[]] {
            let (stage, flags) =
                (Stage::start("")?, [&["--consistency", level], each_call].concat());
            stage.user("home").await?.folders().create(FOLDER).await?;
            let (mounted, row) =
                (mount(&stage, "home", &flags)?, format!("`{}`", flags[1..].join(" ")));
            for (column, call) in calls {
                let mut times = Figure::default();
                for number in 0..if plan.is_tiny { 1 } else { 31 } {
                    let start = Instant::now();
                    call(&mounted.top.join(number.to_string()))?;
                    times.add(start.elapsed().as_secs_f64() * 1e3);
                }
                table.record(&row, &[(column, times.median())]);
            }
            drop(mounted);
            stage.verify("home").await?;
        }
    }
    Ok(table)
}
