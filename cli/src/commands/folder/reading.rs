//! Listing and reading.

use std::io::{self, BufWriter, IsTerminal, Write};
use std::ops::{Bound, RangeInclusive};
use std::path::PathBuf;

use anyhow::Result;
use ghostor_sdk::folder::{Entry, Folder, FolderPath, Kind, SnapshotId, View};
use serde_json::{Value, json};

use super::showing::{Spot, date, put_bytes, require_all, summarize, watched, with_path};
use crate::input::destination;
use crate::output::{Output, inert_json, tell};

/// Prints as it reads, since a folder may have millions of entries.
pub async fn list(
    folder: &Folder,
    path: &FolderPath,
    recursive: bool,
    snapshot: Option<SnapshotId>,
    output: Output,
) -> Result<()> {
    let view = view(folder, snapshot).await?;
    let (mut entries, mut out) = (view.list(path, recursive).await?, BufWriter::new(io::stdout()));
    if output.json {
        let (snapshot, epoch) = (view.snapshot(), view.stamp().epoch);
        write!(out, r#"{{"snapshot":"{snapshot}","epoch":{epoch},"entries":["#)?;
    }
    let (mut separator, mut unreadable) = ("", 0);
    loop {
        match entries.next().await {
            Ok(None) => break,
            Ok(Some(entry)) if output.json => {
                let before = std::mem::replace(&mut separator, ",");
                write!(out, "{before}{}", inert_json(&describe(&entry)))?
            }
            Ok(Some(entry)) => writeln!(out, "{}", entry.path)?,
            Err(damage @ ghostor_sdk::Error::Damaged { .. }) => {
                tell(&damage.to_string());
                unreadable += 1;
            }
            Err(error) => return Err(error.into()),
        }
    }
    if output.json {
        writeln!(out, "]}}")?;
    }
    out.flush()?;
    anyhow::ensure!(unreadable == 0, "the listing is incomplete");
    Ok(())
}

pub async fn get(
    (folder, path): Spot,
    file: Option<PathBuf>,
    snapshot: Option<SnapshotId>,
    range: Option<RangeInclusive<u64>>,
    output: Output,
) -> Result<()> {
    let file = destination(file, output.json)?;
    let (folder, bar) = watched(folder);
    // A bar would be drawn over content that goes to the same terminal.
    if file.is_none() && io::stdout().is_terminal() {
        bar.finish_and_clear();
    }
    let view = view(&folder, snapshot).await?;
    let entry = view.entry(&path).await?;
    let mut value = describe(&entry);
    value["snapshot"] = view.snapshot().to_string().into();
    value["epoch"] = view.stamp().epoch.0.into();

    // A device or a pipe takes a stream.
    let is_device = |file: &&PathBuf| file.metadata().is_ok_and(|it| !it.is_file() && !it.is_dir());
    if let (Some(file), None) = (file.as_ref().filter(|file| !is_device(file)), &range) {
        let done = view.save(&path, file).await?;
        drop(bar);
        if done.passed_over > 0 {
            tell(&format!(
                "note: {} links to other folders or objects were passed over",
                done.passed_over
            ));
        }
        value["saved"] = summarize(&done);
        output.result::<&str>(value, [])?;
        return require_all(&done);
    }
    let bounds = range.map_or((Bound::Unbounded, Bound::Unbounded), |range| {
        (Bound::Included(*range.start()), Bound::Included(*range.end()))
    });
    let mut reader = view.read(&path, bounds).await?;
    match &file {
        Some(file) => reader.save(file).await?,
        None => reader.write_to(&mut tokio::io::stdout()).await?,
    }
    drop(bar);
    Ok(output.result::<&str>(value, [])?)
}

async fn view(folder: &Folder, snapshot: Option<SnapshotId>) -> Result<View> {
    Ok(match snapshot {
        Some(snapshot) => folder.view_at(snapshot).await?,
        None => folder.view().await?,
    })
}

fn describe(entry: &Entry) -> Value {
    let mut value = json!({ "size": entry.size, "modified": date(entry.modified) });
    let kind = match &entry.kind {
        Kind::File { is_executable } => {
            value["executable"] = (*is_executable).into();
            "file"
        }
        Kind::Directory => "directory",
        Kind::Symlink(target) => {
            put_bytes(&mut value, "target", target);
            "symlink"
        }
        Kind::Link(link) => {
            value["link"] = link.as_str().into();
            "link"
        }
        _ => "unknown",
    };
    value["kind"] = kind.into();
    with_path(value, &entry.path)
}
