//! Ten years of steady use, by a clock that is set ahead. The server runs in this process, on a disk
//! in memory, since it closes 350,000 epochs.

use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use ghostor_load::{Figure, Table};
use ghostor_sdk::User;
use ghostor_server::internal::set_clock_ahead;
use ghostor_server::{Server, Settings};
use ghostor_verifier::{Verdict, Verifier};

use crate::Report;
use crate::goals::Bound::AtMost;
use crate::plan::Plan;
use crate::trees;

/// What the manual says stays for ever, in bytes.
const FOR_AN_EPOCH: u64 = 900;
const FOR_A_DELETED_OBJECT: u64 = 3000;
const CHARTS: u64 = 100;
const CALLS_A_DAY: u64 = 16;
const COLUMNS: [&str; 3] = ["Highest disk, MB", "Less what stays, MB", "Start-up, ms"];

struct Life {
    server: Server,
    settings: Settings,
    user: User,
    epoch: u64,
    day: u64,
}

pub async fn run(plan: &Plan, report: &mut Report) -> Result<()> {
    let (years, months, days) = if plan.is_tiny { (2, 1, 1) } else { (10, 12, 365) };
    let folder = tempfile::tempdir_in("/dev/shm")?;
    let (data, home) = (folder.path().join("data"), folder.path().join("home"));
    let (mut life, mut table) =
        (Life::begin(&data, &home).await?, Table::new("Years of steady use"));
    let mut all = Vec::new();
    for year in 0..years {
        let (mut highest, mut starts) = ([0.0f64; 2], Figure::default());
        for month in 1..=months {
            while life.day < year * days + month * days / months {
                life.live_a_day(if plan.is_tiny { 2 } else { 96 }).await?;
                let (disk, stays) = (blocks_under(&data) as f64, life.stays() as f64);
                highest = [highest[0].max(disk / 1e6), highest[1].max((disk - stays) / 1e6)];
            }
            let millis;
            (life, millis) = life.restart(&data).await?;
            starts.add(millis);
        }
        let figures = [highest[0], highest[1], starts.median()];
        table.record(
            &format!("year {}", year + 1),
            &Vec::from_iter(COLUMNS.into_iter().zip(figures)),
        );
        all.push(figures);
    }
    life.end(&data, folder.path()).await?;
    let ratios = (0..3).map(|at| (COLUMNS[at], all[all.len() - 1][at] / all[0][at]));
    table.record("Last / first", &Vec::from_iter(ratios));
    for (what, column) in [("Disk, less what stays", COLUMNS[1]), ("Start-up time", COLUMNS[2])] {
        report.aim(
            &format!("{what}, year {years} × year 1"),
            &table,
            ["Last / first", column],
            AtMost(2.0),
        )?;
    }
    report.tables.push(table);
    Ok(())
}

impl Life {
    async fn begin(data: &Path, home: &Path) -> Result<Self> {
        let mut settings = Settings::default();
        (settings.work_bits, settings.token_work_bits) = (0, 0);
        (settings.listen, settings.calm_calls_per_second) = ("127.0.0.1:0".parse()?, u32::MAX);
        let server = Server::start(data, settings.clone()).await?;
        settings.listen = server.address().endpoint.clone();
        let user = User::init(home, server.address()).await?;
        Ok(Self { server, settings, user, epoch: 0, day: 0 })
    }

    /// Charts are written and read in turn. One object is made, and last month's is deleted.
    async fn live_a_day(&mut self, epochs: u64) -> Result<()> {
        self.user.put(&format!("visit/{}", self.day), vec![0; 100_000]).await?;
        if let Some(old) = self.day.checked_sub(30) {
            self.user.delete(&format!("visit/{old}")).await?;
        }
        self.day += 1;
        while self.epoch < self.day * epochs {
            if self.epoch.is_multiple_of(epochs.div_ceil(CALLS_A_DAY / 2)) {
                let chart = format!("chart/{}", rand::random_range(0..CHARTS));
                self.user.put(&chart, vec![0; 4000]).await?;
                self.user.get(&chart).await?;
            }
            set_clock_ahead(self.settings.epoch * u32::try_from(self.epoch + 1)?);
            self.epoch = self.server.close_epoch().await?.0;
        }
        Ok(())
    }

    fn stays(&self) -> u64 {
        self.epoch * FOR_AN_EPOCH + self.day.saturating_sub(30) * FOR_A_DELETED_OBJECT
    }

    /// Also returns the milliseconds that the start took.
    async fn restart(self, data: &Path) -> Result<(Self, f64)> {
        self.server.stop().await;
        let start = Instant::now();
        let server = Server::start(data, self.settings.clone()).await?;
        Ok((Self { server, ..self }, start.elapsed().as_secs_f64() * 1e3))
    }

    /// What is left must be whole, and must verify for a device that comes now.
    async fn end(self, data: &Path, folder: &Path) -> Result<()> {
        let options = ghostor_sdk::InitOptions::default().recover(&self.user.phrase());
        let late = User::init_with(folder.join("late"), self.server.address(), options).await?;
        late.get(&format!("visit/{}", self.day - 1)).await?;
        self.server.close_epoch().await?;
        let report = Verifier::open(folder.join("late")).await?.verify().await?;
        ensure!(report.verdict == Verdict::Verified, "{report:?}");
        self.server.stop().await;
        let survey = ghostor_server::scrub(data, |_| ()).await?;
        set_clock_ahead(Duration::ZERO);
        ensure!(survey.damaged == 0, "{:?}", survey.damage);
        Ok(())
    }
}

/// The server may remove a file under the walk, which is then begun again.
fn blocks_under(folder: &Path) -> u64 {
    let walk = |_| {
        let mut bytes = 0;
        let add = &mut |_: &Path, status: &std::fs::Metadata| {
            bytes += status.blocks() * 512;
            Ok(())
        };
        trees::walk(folder, add).ok().map(|()| bytes)
    };
    (0..100).find_map(walk).unwrap_or(u64::MAX)
}
