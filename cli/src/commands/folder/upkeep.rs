//! Snapshots, room and soundness.

use std::num::NonZeroU64;
use std::time::Duration;

use anyhow::Result;
use ghostor_sdk::Error;
use ghostor_sdk::folder::{Folder, FolderPath, PruneOptions, Retention, Snapshot};
use indicatif::HumanBytes;
use serde_json::{Value, json};

use super::showing::{date, summarize, watched, with_path};
use crate::output::{Exit, Output, access_word, spinner, tell};

pub async fn log(folder: &Folder, path: &FolderPath, output: Output) -> Result<()> {
    let log = folder.log(path).await?;
    let describe = |Snapshot { id, time, files, size, .. }: &Snapshot| {
        let time = date(*time);
        let line = format!("{id}  {}  {files} files, {size} bytes", time.as_deref().unwrap_or("-"));
        (json!({ "id": id.to_string(), "time": time, "files": files, "size": size }), line)
    };
    let (snapshots, lines): (Vec<Value>, Vec<String>) = log.iter().map(describe).unzip();
    Ok(output.result(json!({ "snapshots": snapshots, "epoch": log.stamp().epoch.0 }), lines)?)
}

pub async fn prune(
    folder: Folder,
    keep_last: Option<NonZeroU64>,
    unfinished: bool,
    output: Output,
) -> Result<()> {
    let options = PruneOptions::default().unfinished(unfinished);
    let options = keep_last.map_or(options, |count| options.keep_last(count));
    let busy = spinner("pruning");
    let pruned = folder.prune(options).await?;
    drop(busy);
    let value = json!({
        "snapshots_removed": pruned.snapshots,
        "freed_bytes": pruned.freed_bytes,
        "epoch": pruned.stamp().epoch.0,
    });
    let freed = HumanBytes(pruned.freed_bytes);
    Ok(output.done(value, &format!("removed {} snapshots, and freed {freed}", pruned.snapshots))?)
}

pub async fn retention(
    folder: &Folder,
    all: Option<Duration>,
    daily: Option<u32>,
    output: Output,
) -> Result<()> {
    let stat = folder.stat().await?;
    let (before, mut stamp) = (stat.retention, stat.stamp());
    let rule = Retention::new(all.unwrap_or(before.all), daily.unwrap_or(before.daily));
    if rule != before {
        let mut change = folder.change().await?;
        change.set_retention(rule)?;
        stamp = change.commit().await?.stamp();
    }
    let value =
        json!({ "all_seconds": rule.all.as_secs(), "daily": rule.daily, "epoch": stamp.epoch.0 });
    let all = humantime::format_duration(rule.all);
    Ok(output.result(value, [format!("all for {all}, and one a day for {} days", rule.daily)])?)
}

pub async fn stat(folder: &Folder, output: Output) -> Result<()> {
    let stat = folder.stat().await?;
    let value = json!({
        "name": folder.name(),
        "object_id": stat.stamp().object.to_string(),
        "snapshot": stat.snapshot.to_string(),
        "snapshots": stat.snapshots,
        "files": stat.files,
        "size": stat.size,
        "stored_bytes": stat.stored_bytes,
        "access": access_word(stat.access),
        "epoch": stat.stamp().epoch.0,
    });
    let lines = [
        format!("name       {}", folder.name()),
        format!("object id  {}", stat.stamp().object),
        format!("snapshot   {}, of {} that are kept", stat.snapshot, stat.snapshots),
        format!("files      {}", stat.files),
        format!("size       {}", stat.size),
        format!("stored     {}", stat.stored_bytes),
        format!("access     {}", access_word(stat.access)),
    ];
    Ok(output.result(value, lines)?)
}

pub async fn check(folder: Folder, output: Output) -> Result<Exit> {
    let (folder, bar) = watched(folder);
    let view = folder.view().await?;
    let done = view.check().await?;
    drop(bar);
    let damaged = done.failures.iter().filter_map(|failure| match failure {
        Error::Damaged { path, cause } => Some((path.clone().unwrap_or_default(), cause)),
        _ => None,
    });
    let mut value = summarize(&done);
    let describe = |(path, cause): (FolderPath, _)| with_path(json!({ "cause": cause }), &path);
    value["damaged"] = damaged.clone().map(describe).collect();
    value["epoch"] = view.stamp().epoch.0.into();
    output.result(value, damaged.map(|(path, _)| path.to_string()))?;
    tell(&format!("{} files are sound, and {} damaged", done.files, done.failed));
    Ok(if done.failed == 0 { Exit::Done } else { Exit::NotVerified })
}

pub async fn credit(folder: &Folder, add: Option<u64>, output: Output) -> Result<()> {
    let credit = match add {
        Some(tokens) => folder.add_credit(tokens).await?,
        None => folder.credit().await?,
    };
    Ok(output.result(json!({ "name": folder.name(), "credit": credit }), [credit.to_string()])?)
}
