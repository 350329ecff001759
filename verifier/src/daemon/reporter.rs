//! Gets each finding to the log, the status file, the metrics and the alarm command.

use std::time::Duration;

use ghostor_io::{blocking, files};
use ghostor_proto::text::Inert;
use ghostor_sdk::Error;
use ghostor_sdk::internal::unix_time;
use serde_json::{Value, json};
use tokio::sync::{mpsc, watch};
use tokio::time::Instant;

use super::metrics::{self, Passes};
use super::{Daemon, command};
use crate::report::alarm_json;
use crate::{Alarm, Report, SettledChange, Verdict, Verifier};

const STATUS_FILE: &str = "verifier-status.json";
/// How often alarms that applications have raised are looked for.
const ALARM_POLL: Duration = Duration::from_secs(5);
const COMMAND_RETRY: Duration = Duration::from_secs(60);

pub struct Reporter<'a> {
    daemon: &'a Daemon,
    verifier: &'a Verifier,
    passes: Passes,
    /// The alarms in the last status, by number, and whether each was acknowledged.
    shown: Option<Vec<(u64, bool)>>,
    metrics: watch::Sender<ghostor_io::serve::MetricsPage>,
    command_failed_at: Option<Instant>,
}

impl<'a> Reporter<'a> {
    pub fn new(daemon: &'a Daemon, verifier: &'a Verifier) -> Self {
        let metrics = watch::Sender::default();
        Self {
            daemon,
            verifier,
            passes: Passes::default(),
            shown: None,
            metrics,
            command_failed_at: None,
        }
    }

    /// Reports each pass, and in between any change in the alarms, until there are no more passes.
    pub async fn run(mut self, mut passes: mpsc::Receiver<Report>) -> Result<(), Error> {
        let _metrics = match &self.daemon.metrics {
            Some(listen) => Some(metrics::serve(listen, self.metrics.subscribe()).await?),
            None => None,
        };
        loop {
            let alarms = self.verifier.home.alarms().await?;
            if self.shown != Some(summary(&alarms)) {
                self.show(&self.verifier.status().await?).await;
            }
            self.deliver(&alarms).await?;
            match tokio::time::timeout(self.daemon.every.min(ALARM_POLL), passes.recv()).await {
                Ok(Some(report)) => {
                    self.passes =
                        Passes { count: self.passes.count + 1, last_ended_at: Some(unix_time()) };
                    self.show(&report).await;
                    log_pass(&report);
                }
                Ok(None) => return Ok(()),
                Err(_quiet) => {}
            }
        }
    }

    async fn show(&mut self, report: &Report) {
        for alarm in report.alarms.iter().filter(|alarm| !alarm.acknowledged) {
            tracing::error!("alarm {} ({}): {}", alarm.id, alarm.verdict(), Inert(&alarm.message));
        }
        self.metrics.send_replace(metrics::render(report, self.passes));
        self.shown = Some(summary(&report.alarms));
        let mut status = report.to_json();
        status["last_pass_at"] = json!(self.passes.last_ended_at);
        write_status(self.daemon, status).await;
    }

    /// At least once: an alarm is marked only after the command has taken it.
    async fn deliver(&mut self, alarms: &[Alarm]) -> Result<(), Error> {
        let pause = self.daemon.every.min(COMMAND_RETRY);
        let may_try = self.command_failed_at.is_none_or(|failed| failed.elapsed() >= pause);
        let Some(command) = self.daemon.on_alarm.as_ref().filter(|_| may_try) else {
            return Ok(());
        };
        let home = &self.verifier.home;
        for alarm in alarms.iter().filter(|alarm| !alarm.delivered && !alarm.acknowledged) {
            if command::deliver(command, &alarm_json(home.server().id(), alarm)).await {
                home.mark_delivered(alarm.id).await?;
            } else {
                self.command_failed_at = Some(Instant::now());
            }
        }
        Ok(())
    }
}

pub async fn report_failure(daemon: &Daemon, error: &Error) {
    let alarm = json!({
        "format": 1,
        "verdict": Verdict::Unverifiable.to_string(),
        "cause": "home",
        "message": format!("the verifier has stopped: {error}"),
        "raised_at": unix_time(),
    });
    let status = json!({ "format": 1, "verdict": alarm["verdict"], "alarms": [alarm] });
    write_status(daemon, status).await;
    if let Some(command) = &daemon.on_alarm {
        command::deliver(command, &alarm).await;
    }
}

fn summary(alarms: &[Alarm]) -> Vec<(u64, bool)> {
    alarms.iter().map(|alarm| (alarm.id, alarm.acknowledged)).collect()
}

fn log_pass(report: &Report) {
    let delays = report.objects.iter().filter_map(|object| object.delay.as_ref());
    if let Some(delay) = report.ledger_delay.iter().chain(delays).next() {
        tracing::warn!("will try again: {}", Inert(delay));
    }
    for SettledChange { object, operation, epoch, took_effect, .. } in &report.settled {
        let outcome = if *took_effect { "took effect" } else { "did not take effect" };
        tracing::warn!("the unanswered {operation} of {object} in epoch {epoch} {outcome}");
    }
    let epoch = report.final_epoch.unwrap_or_default();
    tracing::info!("{} objects, final epoch {epoch}: {}", report.objects.len(), report.verdict);
}

/// A failure here must not keep an alarm from the command.
async fn write_status(daemon: &Daemon, status: Value) {
    let path = daemon.home.join(STATUS_FILE);
    let written = blocking(move || files::write(&path, format!("{status:#}\n").as_bytes())).await;
    written.unwrap_or_else(|error| tracing::error!("cannot write the status file: {error}"));
}
