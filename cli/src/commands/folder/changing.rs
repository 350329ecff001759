//! The commands that make a snapshot.

use std::path::Path;

use anyhow::{Result, anyhow};
use ghostor_sdk::folder::{FolderPath, SnapshotId};
use ghostor_sdk::{Error, Link, Stamped};
use serde_json::{Value, json};

use super::showing::{Spot, require_all, summarize, watched, with_path};
use crate::input::is_standard_stream;
use crate::output::{Output, tell};

pub async fn put((folder, path): Spot, file: &Path, output: Output) -> Result<()> {
    let (folder, bar) = watched(folder);
    let done = match is_standard_stream(file) {
        true => folder.put_stream(&path, tokio::io::stdin()).await?,
        false => folder.put_local(&path, file).await?,
    };
    drop(bar);
    if done.passed_over > 0 {
        tell(&format!("note: {} devices, pipes or sockets were passed over", done.passed_over));
    }
    let mut value = with_path(summarize(&done), &path);
    value["snapshot"] = done.snapshot.to_string().into();
    value["epoch"] = done.stamp().epoch.0.into();
    let (files, bytes, snapshot) = (done.files, done.bytes, done.snapshot);
    let files = if files == 1 { String::new() } else { format!("{files} files, ") };
    output.done(value, &format!("stored {path}: {files}{bytes} bytes, snapshot {snapshot}"))?;
    require_all(&done)
}

pub async fn make_directory((folder, path): Spot, output: Output) -> Result<()> {
    let mut change = folder.change().await?;
    change.make_directory(&path)?;
    report("made", &path, change.commit().await?, output)
}

pub async fn remove((folder, path): Spot, recursive: bool, output: Output) -> Result<()> {
    let removal = async || {
        let mut change = folder.change().await?;
        if recursive { change.remove_all(&path) } else { change.remove(&path) }.map(|()| change)
    };
    let committed = match removal().await?.commit().await {
        Err(Error::FolderFull) => {
            tell(
                "The folder is full, so room is made by thinning its snapshots: all earlier ones go.",
            );
            removal().await?.commit_thinning().await
        }
        other => other,
    };
    let committed = committed.map_err(|error| match error {
        Error::NotEmpty(_) => anyhow!("{error}; --recursive removes it with all that is in it"),
        other => other.into(),
    });
    report("removed", &path, committed?, output)
}

pub async fn rename((folder, from): Spot, to: FolderPath, output: Output) -> Result<()> {
    let mut change = folder.change().await?;
    change.rename(&from, &to)?;
    report(&format!("moved {from} to"), &to, change.commit().await?, output)
}

pub async fn link((folder, path): Spot, link: &Link, output: Output) -> Result<()> {
    let mut change = folder.change().await?;
    change.link(&path, link)?;
    report("linked", &path, change.commit().await?, output)
}

pub async fn restore((folder, path): Spot, at: SnapshotId, output: Output) -> Result<()> {
    report("restored", &path, folder.restore(&path, at).await?, output)
}

fn report(did: &str, path: &FolderPath, made: Stamped<SnapshotId>, output: Output) -> Result<()> {
    let value: Value = json!({ "snapshot": made.to_string(), "epoch": made.stamp().epoch.0 });
    Ok(output.done(with_path(value, path), &format!("{did} {path}: snapshot {made}"))?)
}
