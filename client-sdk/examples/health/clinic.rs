//! The clinic's side. It keeps what it fetched with that read's stamp, because a verdict is about one
//! read: fetching again would always give something that is still pending.

use std::collections::BTreeMap;
use std::io::Write;
use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use ghostor_sdk::{Access, Epoch, Error, Link, Stamp, User};
use serde::{Deserialize, Serialize};

use crate::chart::{self, Kind};
use crate::import::Records;
use crate::patient::Pass;

#[derive(Serialize, Deserialize)]
struct Fetched {
    object: String,
    epoch: u64,
    records: Vec<String>,
}

/// By kind.
type Chart = BTreeMap<String, Fetched>;

pub async fn fetch(user: &User, patient: &Kind, code: Option<Link>) -> Result<Vec<String>> {
    let pass_name = format!("health/patients/{patient}");
    if let Some(code) = code {
        user.add(&pass_name, &code).await?;
    }
    let pass: Pass = serde_json::from_slice(&user.get(&pass_name).await?.bytes)
        .context("that is no check-in code")?;
    let mut chart = Chart::new();
    for (kind, link) in pass {
        let kind = kind.parse()?;
        let name = name_of(patient, &kind);
        user.folders().add(&name, &link.parse()?).await?;
        let view = match user.folders().open(&name)?.view().await {
            Err(Error::NoAccess(_) | Error::FolderNotFound(_)) => continue,
            opened => opened?,
        };
        let (stamp, records) = (view.stamp(), chart::read(&view, &kind).await?);
        chart.insert(
            kind.to_string(),
            Fetched { object: stamp.object.to_string(), epoch: stamp.epoch.0, records },
        );
    }
    let mut draft = tempfile::NamedTempFile::new_in(user.folder())?;
    draft.write_all(&serde_json::to_vec(&chart)?)?;
    std::fs::create_dir_all(user.folder().join("health"))?;
    draft.persist(file_of(user, patient))?;
    verdicts(user, patient).await
}

pub async fn verdicts(user: &User, patient: &Kind) -> Result<Vec<String>> {
    let mut lines = Vec::new();
    for (kind, Fetched { object, epoch, records }) in load(user, patient)? {
        let verdict = user.verdict(Stamp::new(object.parse()?, Epoch(epoch))).await?;
        lines.push(format!("{kind}: {} on file, {verdict}", records.len()));
    }
    Ok(lines)
}

pub fn records(user: &User, patient: &Kind, kind: &Kind) -> Result<Vec<String>> {
    let fetched = load(user, patient)?.remove(&kind.to_string());
    Ok(fetched.with_context(|| format!("{patient} has not shared {kind}"))?.records)
}

pub async fn add(user: &User, patient: &Kind, records: Records) -> Result<Vec<String>> {
    let folders = user.folders();
    let known = folders.list().await?;
    // First, so that a file with one kind too many adds nothing.
    for kind in records.keys() {
        let name = name_of(patient, kind);
        let is_shared = known.iter().any(|listed| listed.name == name && !listed.owned);
        let may_write = is_shared && folders.open(&name)?.stat().await?.access == Access::Write;
        ensure!(may_write, "{patient} does not let this clinic add to {kind}");
    }
    let mut lines = Vec::new();
    for (kind, records) in records {
        lines.push(format!(
            "{kind}: {} added",
            chart::append(&folders.open(&name_of(patient, &kind))?, &kind, &records).await?
        ));
    }
    Ok(lines)
}

fn name_of(patient: &Kind, kind: &Kind) -> String {
    format!("health/patients/{patient}/{kind}")
}

fn file_of(user: &User, patient: &Kind) -> PathBuf {
    user.folder().join(format!("health/{patient}.json"))
}

fn load(user: &User, patient: &Kind) -> Result<Chart> {
    let bytes = std::fs::read(file_of(user, patient))
        .with_context(|| format!("nothing of {patient}'s has been fetched"))?;
    Ok(serde_json::from_slice(&bytes)?)
}
