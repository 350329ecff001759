//! Exporting, migrating, and backing up a home.

use std::ffi::OsStr;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use ghostor_proto::text::Inert;
use ghostor_sdk::{Error, Exported, Moved, User};
use serde_json::{Value, json};

use super::user::word;
use crate::input;
use crate::output::{Output, counting_bar, spinner, tell};

pub async fn export(user: &User, folder: &Path, output: Output) -> Result<()> {
    let (bar, mut files, mut failed) =
        (counting_bar(user.list("").await?.len() as u64), Vec::new(), Vec::new());
    let note = |Exported { name, file, .. }| {
        bar.inc(1);
        match file {
            Ok(file) => files.push(json!({ "name": name, "file": file.to_string_lossy() })),
            Err(error) => {
                tell(&format!("not exported: {}: {error}", Inert(&name)));
                failed.push(name);
            }
        }
    };
    user.export(folder, note).await?;
    drop(bar);
    let message = format!("exported {} objects to {}", files.len(), folder.display());
    output.done(json!({ "exported": files, "failed": failed }), &message)?;
    ensure!(failed.is_empty(), "{} objects could not be exported", failed.len());
    Ok(())
}

pub async fn backup(user: &User, file: &Path, output: Output) -> Result<()> {
    user.backup(file).await?;
    let message = format!("wrote {}; only the phrase opens it", file.display());
    Ok(output.done(json!({ "file": file.to_string_lossy() }), &message)?)
}

pub async fn restore(home: &Path, file: &Path, phrase: &Path, output: Output) -> Result<()> {
    let id = User::restore(home, file, &input::read_text(phrase).await?).await?.id().to_string();
    tell("Stop using the old home: a token that both spend links two objects.");
    Ok(output.result(json!({ "id": id, "home": home.to_string_lossy() }), [id])?)
}

pub async fn migrate(
    home: &Path,
    address: &OsStr,
    ledger: Option<&str>,
    output: Output,
) -> Result<()> {
    let (address, listed) = (input::parse(address)?, User::open(home).await?.list("").await?);
    let (busy, mut moved) = (spinner("copying"), Vec::new());
    let former = match User::migrate(home, &address, ledger, |object| moved.push(object)).await {
        Err(unpaid @ Error::NoTokens) => {
            let successor = home.join("migrating").join(address.server.to_string());
            Err(unpaid).context(format!(
                "get tokens with --home {}, and run this again",
                successor.display()
            ))
        }
        outcome => outcome.context("the home has not moved; run this again to go on"),
    }?;
    drop(busy);

    let names: std::collections::HashSet<&str> =
        moved.iter().map(|object| &object.name[..]).collect();
    let left: Vec<_> = listed.iter().filter(|listed| !names.contains(&listed.name[..])).collect();
    for listed in &left {
        let why = if listed.owned {
            "the old server denies it, or it is spoiled"
        } else {
            "its owner has to move it"
        };
        tell(&format!("not moved: {}: {why}", Inert(&listed.name)));
    }
    for Moved { name, .. } in moved.iter().filter(|object| object.is_stale) {
        tell(&format!(
            "warning: the old server has lied about {}; check it, and share it again",
            Inert(name)
        ));
    }
    tell(&format!(
        "This home is on the new server now. The former one is at {}.",
        former.display()
    ));
    let describe = |Moved { name, link, members, is_stale, .. }: &Moved| {
        let members = members.iter().map(|(id, access)| (id.to_string(), word(*access)));
        json!({ "name": name, "link": link.to_string(), "members": Value::from_iter(members), "stale": is_stale })
    };
    let value = json!({
        "moved": Value::from_iter(moved.iter().map(describe)),
        "not_moved": Value::from_iter(left.iter().map(|listed| &listed.name[..])),
        "former_home": former.to_string_lossy(),
    });
    Ok(output
        .result(value, moved.iter().map(|object| format!("{} {}", object.link, object.name)))?)
}
