//! `ghostor sync`

use std::collections::HashSet;
use std::io;

use anyhow::Result;
use ghostor_sdk::folder::{Folder, FolderPath, SyncAction, SyncOptions, SyncReport, SyncStep};
use ghostor_sdk::{Error, Stamped, User};
use indicatif::HumanBytes;
use serde_json::{Value, json};

use super::showing::{put_bytes, watched, with_path};
use crate::args::SyncArgs;
use crate::commands::stop_signal;
use crate::log;
use crate::output::{Exit, Output, tell};

/// Each with its field in JSON, and its words.
const ACTIONS: [(SyncAction, &str, &str, &str); 4] = [
    (SyncAction::Send, "sent", "send", ""),
    (SyncAction::Receive, "received", "receive", ""),
    (SyncAction::RemoveFromFolder, "removed_from_folder", "remove", " from the folder"),
    (SyncAction::RemoveFromDirectory, "removed_from_directory", "remove", " from the directory"),
];

pub async fn sync(user: &User, args: SyncArgs, output: Output) -> Result<Exit> {
    let options = SyncOptions::default().dry_run(args.dry_run).afresh(args.afresh);
    let (folder, options) =
        (user.folders().open(&args.folder)?, options.allow_mass_delete(args.allow_mass_delete));
    if args.watch {
        return watch(folder, &args, options, output).await;
    }
    let (folder, bar) = watched(folder);
    let report = folder.sync(&args.directory, options).await?;
    drop(bar);
    show(&report, args.dry_run, &HashSet::new(), output)?;
    Ok(if report.left_out.is_empty() { Exit::Done } else { Exit::Error })
}

/// After the first round, it prints only what is news.
async fn watch(
    folder: Folder,
    args: &SyncArgs,
    options: SyncOptions,
    output: Output,
) -> Result<Exit> {
    log::show_progress_of_tor();
    let (stop, mut told, mut failure) = (stop_signal()?, None, None);
    let take = |round: Result<Stamped<SyncReport>, Error>| match round {
        Ok(report) => {
            let left_out = HashSet::from_iter(report.left_out.iter().map(|left| left.path.clone()));
            let is_quiet = report.steps.is_empty() && report.conflicts.is_empty();
            if failure.take().is_some() || !is_quiet || told.as_ref() != Some(&left_out) {
                let _ = show(&report, false, &told.take().unwrap_or_default(), output);
            }
            told = Some(left_out);
        }
        Err(error) => {
            let message = format!("{error}; trying again");
            if failure.replace(message.clone()).as_ref() != Some(&message) {
                tell(&message);
            }
        }
    };
    tokio::select! {
        stopped = folder.watch(&args.directory, options, take) => match stopped? {},
        () = stop => Ok(Exit::Done),
    }
}

/// What was left out, and has been `told` already, is only counted.
fn show(
    report: &Stamped<SyncReport>,
    is_dry: bool,
    told: &HashSet<FolderPath>,
    output: Output,
) -> io::Result<()> {
    for left in report.left_out.iter().filter(|left| !told.contains(&left.path)) {
        tell(&format!("left out `{}`: {}", left.path, left.reason.replace('\n', " ")));
    }
    let mut lines = Vec::new();
    if is_dry {
        lines.extend(report.steps.iter().map(describe));
    }
    let kept = if is_dry { "would be kept" } else { "is kept" };
    let conflicts = report.conflicts.iter();
    lines.extend(
        conflicts.map(|c| format!("conflict on {}: this version {kept} as {}", c.path, c.copy)),
    );
    lines.push(summary(report, is_dry));
    output.result(if output.json { as_json(report, is_dry) } else { Value::Null }, lines)
}

fn describe(step: &SyncStep) -> String {
    let (_, _, verb, whence) =
        ACTIONS.into_iter().find(|known| known.0 == step.action).unwrap_or(ACTIONS[0]);
    format!("would {verb} {}{}{whence}", step.path, if step.is_directory { "/" } else { "" })
}

/// Files with links, directories, and bytes.
fn tally(report: &SyncReport, action: SyncAction) -> (usize, usize, u64) {
    let steps = || report.steps.iter().filter(|step| step.action == action);
    let directories = steps().filter(|step| step.is_directory).count();
    (steps().count() - directories, directories, steps().map(|step| step.size).sum())
}

fn summary(report: &SyncReport, is_dry: bool) -> String {
    let counted = |count, one: &str, many: &str| match count {
        0 => None,
        1 => Some(format!("1 {one}")),
        _ => Some(format!("{count} {many}")),
    };
    let mut parts = Vec::new();
    for (action, field, verb, whence) in ACTIONS {
        let (files, directories, bytes) = tally(report, action);
        let size = if bytes > 0 { format!(" ({})", HumanBytes(bytes)) } else { String::new() };
        let files = counted(files, "file", "files").map(|files| files + &size);
        let what = Vec::from_iter(files.into_iter().chain(counted(
            directories,
            "directory",
            "directories",
        )));
        let verb =
            if is_dry { format!("would {verb}") } else { field.split('_').take(1).collect() };
        parts.extend((!what.is_empty()).then(|| format!("{verb} {}{whence}", what.join(" and "))));
    }
    parts.extend(counted(report.conflicts.len(), "conflict", "conflicts"));
    parts.extend(counted(report.left_out.len(), "path left out", "paths left out"));
    let done = if parts.is_empty() { "in step".into() } else { parts.join(", ") };
    format!("{done}: snapshot {}", report.snapshot)
}

fn as_json(report: &Stamped<SyncReport>, is_dry: bool) -> Value {
    let conflicts = report.conflicts.iter().map(|conflict| {
        let mut value = with_path(json!({}), &conflict.path);
        put_bytes(&mut value, "copy", conflict.copy.as_bytes());
        value
    });
    let left_out =
        report.left_out.iter().map(|l| with_path(json!({ "reason": l.reason }), &l.path));
    let mut value = json!({
        "snapshot": report.snapshot.to_string(),
        "epoch": report.stamp().epoch.0,
        "dry_run": is_dry,
        "conflicts": Value::from_iter(conflicts),
        "left_out": Value::from_iter(left_out),
    });
    for (action, field, ..) in ACTIONS {
        let (files, directories, size) = tally(report, action);
        value[field] = json!({ "files": files, "directories": directories, "size": size });
        if is_dry {
            let steps = report.steps.iter().filter(|step| step.action == action);
            value[field]["paths"] = steps.map(|step| step.path.to_string()).collect();
        }
    }
    value
}
