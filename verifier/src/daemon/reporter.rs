//! Gets each finding to the log, the status file, the metrics and the alarm command.

use std::time::Duration;

use ghostor_io::serve::Service;
use ghostor_io::{blocking, files};
use ghostor_proto::text::Inert;
use ghostor_sdk::Error;
use ghostor_sdk::internal::unix_time;
use serde_json::{Value, json};
use tokio::sync::watch;
use tokio::time::Instant;

use super::{Daemon, command, metrics};
use crate::report::alarm_json;
use crate::{Alarm, Report, Verdict, Verifier};

const STATUS_FILE: &str = "verifier-status.json";
const COMMAND_RETRY: Duration = Duration::from_secs(60);

#[derive(Clone, Copy, Default)]
pub struct Passes {
    pub count: u64,
    pub last_ended_at: Option<u64>,
}

pub struct Reporter<'a> {
    daemon: &'a Daemon,
    verifier: &'a Verifier,
    passes: Passes,
    /// The alarms in the last status, by number, and whether each was acknowledged.
    shown: Option<Vec<(u64, bool)>>,
    metrics: watch::Sender<String>,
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

    pub async fn serve_metrics(&self) -> Result<Option<Service>, Error> {
        let Some(listen) = &self.daemon.metrics else { return Ok(None) };
        Ok(Some(metrics::serve(listen, self.metrics.subscribe()).await?))
    }

    /// Reports a pass that has ended or, without one, any change in the alarms.
    pub async fn report(&mut self, pass: Option<Report>) -> Result<(), Error> {
        let alarms = self.verifier.home.alarms().await?;
        if let Some(report) = pass {
            self.passes = Passes { count: self.passes.count + 1, last_ended_at: Some(unix_time()) };
            log_pass(&report);
            self.show(&report).await?;
        }
        if self.shown != Some(summary(&alarms)) {
            self.show(&self.verifier.status().await?).await?;
        }
        self.deliver(&alarms).await
    }

    async fn show(&mut self, report: &Report) -> Result<(), Error> {
        for alarm in report.alarms.iter().filter(|alarm| !alarm.acknowledged) {
            tracing::error!("alarm {} ({}): {}", alarm.id, alarm.verdict(), Inert(&alarm.message));
        }
        self.metrics.send_replace(metrics::render(report, self.passes));
        self.shown = Some(summary(&report.alarms));
        let mut status = report.to_json();
        status["last_pass_at"] = json!(self.passes.last_ended_at);
        Ok(write_status(self.daemon, status).await?)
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
    // The disk may be what has failed.
    let _ = write_status(daemon, status).await;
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
    let epoch = report.final_epoch.unwrap_or_default();
    tracing::info!("{} objects, final epoch {epoch}: {}", report.objects.len(), report.verdict);
}

async fn write_status(daemon: &Daemon, status: Value) -> std::io::Result<()> {
    let path = daemon.home.join(STATUS_FILE);
    blocking(move || files::write(&path, format!("{status:#}\n").as_bytes())).await
}
