//! The patient's side. For each clinic she keeps a **pass**: an object that lists the links to what
//! it may see. Her code is the link to that, so it stays short, and stays good as she shares more.

use std::collections::BTreeMap;

use anyhow::{Context, Result};
use ghostor_sdk::{Access, Error, Link, User, UserId};
use qrcode::QrCode;
use qrcode::render::unicode::Dense1x2;

use crate::chart::{self, Kind};
use crate::import::Records;

const RECORDS: &str = "health/records/";

/// Links by kind.
pub type Pass = BTreeMap<String, String>;

pub fn name_of(kind: &Kind) -> String {
    format!("{RECORDS}{kind}")
}

pub async fn import(user: &User, records: Records) -> Result<Vec<String>> {
    let mut lines = Vec::new();
    for (kind, records) in records {
        let added = chart::append(user, &name_of(&kind), &records).await;
        let added =
            added.context("the import broke off; run it again, and nothing is added twice")?;
        lines.push(format!("{kind}: {added} new of {}", records.len()));
    }
    Ok(lines)
}

pub async fn access(user: &User) -> Result<Vec<String>> {
    let mut lines = Vec::new();
    for kind in kinds(user).await? {
        lines.push(kind.to_string());
        let acl = user.acl(&name_of(&kind)).await?;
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
    for kind in kinds {
        user.stat(&name_of(kind)).await?;
    }
    let mut pass = pass_of(user, clinic).await?;
    for kind in kinds {
        pass.insert(
            kind.to_string(),
            user.share(&name_of(kind), clinic, access).await?.to_string(),
        );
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
    for kind in if named.is_empty() { kinds(user).await? } else { named } {
        if user.revoke(&name_of(&kind), clinic).await?.is_some() {
            lines.push(format!("{kind}: revoked"));
        }
        pass.remove(&kind.to_string());
    }
    store_pass(user, clinic, &pass).await?;
    Ok(lines)
}

async fn kinds(user: &User) -> Result<Vec<Kind>> {
    user.list(RECORDS).await?.iter().map(|listed| listed.name[RECORDS.len()..].parse()).collect()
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
