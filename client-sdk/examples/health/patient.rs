//! The patient's side. Her records are files in one folder. A kind that she shares moves to a folder
//! of its own, with its own members, and a link takes its place.
//!
//! For each clinic she keeps a **pass**: an object that lists the links to what it may see. Her code
//! is the link to that, so it stays short, and stays good as she shares more.

use std::collections::BTreeMap;

use anyhow::{Context, Result};
use ghostor_sdk::folder::{self, Entry, Folder};
use ghostor_sdk::{Access, Error, Link, User, UserId};
use qrcode::QrCode;
use qrcode::render::unicode::Dense1x2;

use crate::chart::{self, Kind};
use crate::import::Records;

const RECORDS: &str = "health";

/// Links by kind.
pub type Pass = BTreeMap<String, String>;

pub async fn import(user: &User, records: Records) -> Result<Vec<String>> {
    make_if_absent(user, RECORDS).await?;
    let (entries, mut lines) = (entries(user).await?, Vec::new());
    for (kind, records) in records {
        let added =
            chart::append(&folder_of(user, &kind, entries.get(&kind))?, &kind, &records).await;
        let added =
            added.context("the import broke off; run it again, and nothing is added twice")?;
        lines.push(format!("{kind}: {added} new of {}", records.len()));
    }
    Ok(lines)
}

pub async fn show(user: &User, kind: &Kind) -> Result<Vec<String>> {
    let folder = folder_of(user, kind, entries(user).await?.get(kind))?;
    chart::read(&folder.view().await?, kind).await
}

pub async fn access(user: &User) -> Result<Vec<String>> {
    let mut lines = Vec::new();
    for (kind, entry) in entries(user).await? {
        lines.push(kind.to_string());
        let acl = folder_of(user, &kind, Some(&entry))?.acl().await?;
        lines.extend(acl.iter().map(|(id, access)| format!("  {access:?} {id}").to_lowercase()));
    }
    Ok(lines)
}

pub async fn check_in(
    user: &User,
    clinic: &UserId,
    kinds: &[Kind],
    access: Access,
) -> Result<Vec<String>> {
    // First, so that a mistyped kind shares none.
    let entries = entries(user).await?;
    let find = |kind| entries.get(kind).with_context(|| format!("there are no records of {kind}"));
    let found: Vec<_> = kinds.iter().map(find).collect::<Result<_>>()?;
    let mut pass = pass_of(user, clinic).await?;
    for (kind, entry) in kinds.iter().zip(found) {
        let link = set_apart(user, kind, entry).await?.share(clinic, access).await?;
        pass.insert(kind.to_string(), link.to_string());
    }
    let code = store_pass(user, clinic, &pass).await?.to_string();
    let picture = QrCode::new(&code).map_err(anyhow::Error::msg)?;
    eprintln!(
        "{}",
        picture.render().dark_color(Dense1x2::Light).light_color(Dense1x2::Dark).build()
    );
    Ok(vec![code])
}

pub async fn revoke(user: &User, clinic: &UserId, named: Vec<Kind>) -> Result<Vec<String>> {
    let (mut pass, mut lines) = (pass_of(user, clinic).await?, Vec::new());
    let entries = entries(user).await?;
    for kind in if named.is_empty() { entries.keys().cloned().collect() } else { named } {
        let entry =
            entries.get(&kind).with_context(|| format!("there are no records of {kind}"))?;
        if is_apart(entry) && part(user, &kind)?.revoke(clinic).await?.is_some() {
            lines.push(format!("{kind}: revoked"));
        }
        pass.remove(&kind.to_string());
    }
    store_pass(user, clinic, &pass).await?;
    Ok(lines)
}

/// Moves a kind to a folder of its own, unless it is there.
async fn set_apart(user: &User, kind: &Kind, entry: &Entry) -> Result<Folder> {
    let (records, part) = (user.folders().open(RECORDS)?, part(user, kind)?);
    if !is_apart(entry) {
        make_if_absent(user, part.name()).await?;
        let copied = part.put(kind, &*records.get(kind).await?).await?;
        let mut change = records.change().await?;
        // Or a record that another of her devices has just added would be left behind.
        change.require_unchanged(entry);
        change
            .link(kind, &Link { address: user.server().clone(), object: copied.stamp().object })?;
        change.commit().await?;
    }
    Ok(part)
}

async fn entries(user: &User) -> Result<BTreeMap<Kind, Entry>> {
    let listed = user.folders().open(RECORDS)?.list("").await?.into_inner();
    listed.into_iter().map(|entry| Ok((entry.path.to_string().parse()?, entry))).collect()
}

/// The folder that has this kind's file.
fn folder_of(user: &User, kind: &Kind, entry: Option<&Entry>) -> Result<Folder> {
    if entry.is_some_and(is_apart) { part(user, kind) } else { Ok(user.folders().open(RECORDS)?) }
}

fn is_apart(entry: &Entry) -> bool {
    matches!(entry.kind, folder::Kind::Link(_))
}

fn part(user: &User, kind: &Kind) -> Result<Folder> {
    Ok(user.folders().open(&format!("{RECORDS}/{kind}"))?)
}

async fn make_if_absent(user: &User, name: &str) -> Result<()> {
    match user.folders().create(name).await {
        Ok(_) | Err(Error::NameTaken(_)) => Ok(()),
        Err(error) => Err(error.into()),
    }
}

async fn pass_of(user: &User, clinic: &UserId) -> Result<Pass> {
    match user.get(&pass_name(clinic)).await {
        Err(Error::NotFound(_)) => Ok(Pass::new()),
        found => Ok(serde_json::from_slice(&found?.bytes)?),
    }
}

async fn store_pass(user: &User, clinic: &UserId, pass: &Pass) -> Result<Link> {
    user.put(&pass_name(clinic), serde_json::to_vec(pass)?).await?;
    Ok(user.share(&pass_name(clinic), clinic, Access::Read).await?.into_inner())
}

fn pass_name(clinic: &UserId) -> String {
    format!("health/passes/{clinic}")
}
