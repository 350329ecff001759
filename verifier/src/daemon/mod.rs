//! The verifier that is installed once and forgotten.
//!
//! All of its progress is in the home, so it may be killed at any moment and started again.

mod command;
mod metrics;
mod reporter;
mod schedule;

use std::fs::File;
use std::path::PathBuf;
use std::time::Duration;

use ghostor_io::files;
use ghostor_sdk::{Endpoint, Error};
use tokio::sync::mpsc;

use crate::pass::Scope;
use crate::{Report, Verifier};
use reporter::Reporter;
use schedule::{Next, Schedule};

const LONGEST_SPREAD: Duration = Duration::from_secs(3600);

/// Verifies a home again and again, and makes sure that its alarms reach a person.
#[derive(Clone, Debug)]
pub struct Daemon {
    home: PathBuf,
    every: Duration,
    spread: Option<Duration>,
    on_alarm: Option<String>,
    metrics: Option<Endpoint>,
}

impl Daemon {
    /// A daemon for the home in this folder, with a pass every 24 hours.
    pub fn new(home: impl Into<PathBuf>) -> Self {
        let every = Duration::from_secs(24 * 3600);
        Self { home: home.into(), every, spread: None, on_alarm: None, metrics: None }
    }

    /// The time between passes, give or take a tenth. It is kept between 100 ms and a year.
    pub fn every(self, every: Duration) -> Self {
        Self { every: every.clamp(Duration::from_millis(100), schedule::YEAR), ..self }
    }

    /// A pass asks about each object at its own random time within this long. By default that is
    /// a quarter of the time between passes, and an hour at most.
    pub fn spread(self, spread: Duration) -> Self {
        Self { spread: Some(spread.min(schedule::YEAR)), ..self }
    }

    /// Has `sh` run this until it succeeds, with each alarm as JSON on standard input.
    pub fn on_alarm(self, command: impl Into<String>) -> Self {
        Self { on_alarm: Some(command.into()), ..self }
    }

    /// Serves Prometheus metrics at `/metrics` here.
    pub fn metrics(self, listen: Endpoint) -> Self {
        Self { metrics: Some(listen), ..self }
    }

    /// Runs until it is dropped, or the home becomes unusable. `tune` sets the verifier's limits.
    pub async fn run(self, tune: impl FnOnce(Verifier) -> Verifier) -> Error {
        let Err(error) = self.watch(tune, false).await else {
            // Only `once` ends with a report.
            return std::future::pending().await;
        };
        error
    }

    /// Makes one pass, and a few more tries if the server or the ledger is away. For a timer.
    pub async fn run_once(self, tune: impl FnOnce(Verifier) -> Verifier) -> Result<Report, Error> {
        self.watch(tune, true).await
    }

    async fn watch(
        &self,
        tune: impl FnOnce(Verifier) -> Verifier,
        once: bool,
    ) -> Result<Report, Error> {
        let (verifier, _lock) = self.open(tune).await?;
        let (finished, reports) = mpsc::channel(1);
        // Side by side, because a pass can take an hour and an alarm should not wait for its end.
        let passes = self.make_passes(verifier.clone(), once, finished);
        let reporting = Reporter::new(self, &verifier).run(reports);
        self.report_failure(tokio::try_join!(passes, reporting).map(|(last, ())| last)).await
    }

    /// Returns only if `once` is set.
    async fn make_passes(
        &self,
        mut verifier: Verifier,
        once: bool,
        finished: mpsc::Sender<Report>,
    ) -> Result<Report, Error> {
        let (mut schedule, mut scope, spread) =
            (Schedule::new(self.every), Scope::All, verifier.spread);
        loop {
            verifier.will_retry = schedule.has_quick_retries_left();
            let report = verifier.pass(scope).await?;
            let _ = finished.send(report.clone()).await;
            if once && !(report.is_delayed() && verifier.will_retry) {
                return Ok(report);
            }
            (scope, verifier.spread) = match schedule.wait(report.is_delayed()).await {
                Next::Retry { after } if report.ledger_delay.is_none() => {
                    (Scope::Delayed, spread.min(after))
                }
                _ => (Scope::All, spread),
            };
        }
    }

    async fn open(
        &self,
        tune: impl FnOnce(Verifier) -> Verifier,
    ) -> Result<(Verifier, File), Error> {
        let mut verifier = tune(self.report_failure(Verifier::open(&self.home).await).await?);
        verifier.spread = self.spread.unwrap_or((self.every / 4).min(LONGEST_SPREAD));
        let taken = || files::invalid(&self.home, "another verifier is running on this home");
        Ok((verifier, files::try_lock(&self.home.join("verifier.lock"))?.ok_or_else(taken)?))
    }

    /// A verifier that cannot work must not fall silent, and cannot keep its alarm in the home.
    async fn report_failure<T>(&self, result: Result<T, Error>) -> Result<T, Error> {
        if let Err(error) = &result {
            reporter::report_failure(self, error).await;
        }
        result
    }
}
