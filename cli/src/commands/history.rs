//! An object's verified chain, as a table.

use std::path::Path;
use std::time::{Duration, UNIX_EPOCH};

use anyhow::Result;
use ghostor_verifier::{Event, EventKind, Verdict, Verifier};
use serde_json::json;

use crate::output::{Exit, Output, spinner, tell};

/// The last second of the year 9999. A server may name a later one, which cannot be shown.
const LATEST_TIME: u64 = 253_402_300_799;

pub async fn show(home: &Path, name: &str, most: usize, output: Output) -> Result<Exit> {
    let busy = spinner("verifying");
    let history = Verifier::open(home).await?.history(name, most).await?;
    drop(busy);

    let events = history.events.iter().map(|event| {
        json!({
            "seq": event.seq,
            "epoch": event.epoch.0,
            "before": time(event),
            "event": event.kind.to_string(),
            "version": event.version.0,
        })
    });
    let value = json!({
        "name": name,
        "object_id": history.object.to_string(),
        "verdict": history.verdict.to_string(),
        "events": events.collect::<Vec<_>>(),
    });
    let rows =
        history.events.iter().filter(|event| event.kind != EventKind::Prepared).map(|event| {
            let Event { seq, epoch, kind, version, .. } = event;
            format!("{seq:>7}  {epoch:>7}  {}  {kind:<13}  {version:>7}", time(event))
        });
    let heading =
        format!("{:>7}  {:>7}  {:<20}  {:<13}  version", "entry", "epoch", "before", "event");
    output.result(value, history.events.first().map(|_| heading).into_iter().chain(rows))?;

    if history.events.len() == most && history.events.first().is_some_and(|first| first.seq > 1) {
        tell("There are earlier entries; --last shows more.");
    }
    match history.verdict {
        Verdict::Verified => {}
        Verdict::Pending => tell("Later entries will show once their epoch is final."),
        alarming => {
            tell(&format!("The verdict is {alarming}; `ghostor verifier status` says why."));
            return Ok(alarming.into());
        }
    }
    Ok(Exit::Done)
}

fn time(event: &Event) -> String {
    let at = UNIX_EPOCH + Duration::from_secs(event.before.min(LATEST_TIME));
    humantime::format_rfc3339_seconds(at).to_string()
}
