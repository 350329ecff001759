//! Verifying, and checking proofs.

use std::path::Path;

use anyhow::{Result, bail};
use ghostor_io::files;
use ghostor_sdk::ObjectId;
use ghostor_verifier::{Alarm, Daemon, ObjectStatus, Report, Verdict, Verifier};
use serde_json::json;

use super::stop_signal;
use super::user::HOSTED_LEDGER_WARNING;
use crate::args::{VerifierCommand, VerifierRun, VerifyLimits};
use crate::log::log_to_standard_error;
use crate::output::{Exit, Output, spinner, tell};

pub async fn once(home: &Path, wait: bool, limits: &VerifyLimits, output: Output) -> Result<Exit> {
    let verifier = limited(Verifier::open(home).await?, limits);
    let busy = spinner(if wait { "waiting for the epoch to be final" } else { "verifying" });
    let report = if wait { verifier.verify_and_wait().await? } else { verifier.verify().await? };
    drop(busy);
    print(&report, output)?;
    Ok(report.verdict.into())
}

pub async fn manage(home: &Path, command: VerifierCommand, output: Output) -> Result<Exit> {
    match command {
        VerifierCommand::Run(args) => return daemon(home, args, output).await,
        VerifierCommand::Status => print(&Verifier::open(home).await?.status().await?, output)?,
        VerifierCommand::Ack { alarm, all: _ } => {
            let count = Verifier::open(home).await?.acknowledge(alarm).await?;
            if let (Some(id), 0) = (alarm, count) {
                bail!("there is no open alarm {id}; `ghostor verifier status` lists them");
            }
            output
                .done(json!({ "acknowledged": count }), &format!("alarms acknowledged: {count}"))?;
        }
    }
    Ok(Exit::Done)
}

async fn daemon(home: &Path, args: VerifierRun, output: Output) -> Result<Exit> {
    let mut daemon = Daemon::new(home).every(args.every);
    if let Some(command) = args.on_alarm {
        daemon = daemon.on_alarm(command);
    }
    if let Some(listen) = args.metrics {
        daemon = daemon.metrics(listen);
    }
    if let Some(spread) = args.spread {
        daemon = daemon.spread(spread);
    }
    log_to_standard_error(ghostor_server::LogFormat::Text);
    let (stop, tune) = (stop_signal()?, |verifier| limited(verifier, &args.limits));
    let run = async {
        if !args.once {
            return Err(daemon.run(tune).await.into());
        }
        let report = daemon.run_once(tune).await?;
        output.result::<&str>(report.to_json(), [])?;
        // The open epoch is always pending, and that is no failure of a nightly job.
        let open = report.alarms.iter().filter(|alarm| !alarm.acknowledged);
        Ok(open.map(Alarm::verdict).max().map_or(Exit::Done, Exit::from))
    };
    tokio::select! {
        result = run => result,
        () = stop => Ok(Exit::Done),
    }
}

pub fn check_proof(file: &Path, output: Output) -> Result<Exit> {
    let finding = match ghostor_verifier::check_proof(&files::read_small(file)?) {
        Ok(finding) => finding,
        Err(reason) => {
            output.result::<&str>(json!({ "holds": false, "reason": reason.to_string() }), [])?;
            bail!("{} proves nothing: {reason}", file.display());
        }
    };
    let value = json!({
        "holds": true,
        "server_id": finding.server.to_string(),
        "object_id": finding.object.map(|object| object.to_string()),
        "offence": finding.offence,
        "story": finding.story,
    });
    let lines = [
        Some("The proof holds: this server misbehaved.".into()),
        Some(format!("server  {}", finding.server)),
        finding.object.map(|object| format!("object  {object}")),
        Some(finding.story),
    ];
    output.result(value, lines.into_iter().flatten())?;
    Ok(Exit::Misbehaved)
}

fn limited(verifier: Verifier, limits: &VerifyLimits) -> Verifier {
    verifier.deadline(limits.deadline).time_per_object(limits.time_per_object).full(limits.full)
}

fn print(report: &Report, output: Output) -> Result<()> {
    if report.hosted_ledger {
        tell(HOSTED_LEDGER_WARNING);
    }
    let mut lines: Vec<String> = report.objects.iter().map(object_line).collect();
    lines.extend(report.settled.iter().map(|change| {
        let outcome = if change.took_effect { "took effect" } else { "did not take effect" };
        let name = label(&change.name, change.object);
        format!(
            "settled       {name}: the unanswered {} of epoch {} {outcome}",
            change.operation, change.epoch
        )
    }));
    lines.extend(report.alarms.iter().flat_map(alarm_lines));
    lines.push(summary(report));
    Ok(output.result(report.to_json(), lines)?)
}

fn label(name: &Option<String>, object: ObjectId) -> String {
    name.clone().unwrap_or_else(|| object.to_string())
}

fn object_line(status: &ObjectStatus) -> String {
    let details = [
        status.verified_through.map(|epoch| format!("verified through epoch {epoch}")),
        status
            .awaits_epoch
            .map(|epoch| format!("{} to check, up to epoch {epoch}", status.pending)),
        status.delay.clone(),
    ];
    let details: Vec<String> = details.into_iter().flatten().collect();
    let details = if details.is_empty() { "not checked yet".into() } else { details.join("; ") };
    format!("{:13} {}: {details}", status.verdict, label(&status.name, status.object))
}

fn alarm_lines(alarm: &Alarm) -> impl Iterator<Item = String> {
    let about = alarm.object.map_or("the server".into(), |object| label(&alarm.name, object));
    let seen = if alarm.acknowledged { " (acknowledged)" } else { "" };
    let proof = alarm.proof.as_ref().map(|path| format!("proof         {}", path.display()));
    [format!("alarm {:<7} {about}: {}{seen}", alarm.id, alarm.message)].into_iter().chain(proof)
}

fn summary(report: &Report) -> String {
    match (report.verdict, &report.ledger_delay, report.final_epoch) {
        (Verdict::Misbehaved, ..) => format!(
            "The server {} misbehaved. Anyone can confirm that with `ghostor proof check`.",
            report.server
        ),
        (Verdict::Unverifiable, ..) => {
            "Not verified. Look into the alarms, then clear them with `ghostor verifier ack`."
                .into()
        }
        (_, Some(delay), _) => format!("Not verified yet, for want of the ledger: {delay}"),
        (_, _, None) => "Not verified yet: run `ghostor verify`.".into(),
        (Verdict::Pending, _, Some(epoch)) => {
            format!(
                "Not verified yet. The last final epoch is {epoch}; `ghostor verify --wait` waits."
            )
        }
        (Verdict::Verified, _, Some(epoch)) => {
            format!("Everything is verified, through epoch {epoch}.")
        }
    }
}
