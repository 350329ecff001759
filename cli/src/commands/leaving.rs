//! Exporting, migrating, and backing up a home.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use ghostor_proto::text::Inert;
use ghostor_sdk::{Error, Exported, Migrated, Moved, Options, Rejection, User};
use serde_json::{Value, json};

use crate::input;
use crate::output::{Output, access_word, counting_bar, spinner, tell};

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
    let (busy, mut outcomes) = (spinner("copying"), BTreeMap::new());
    let note = |migrated: Migrated| {
        let name = migrated.name().to_owned();
        let outcome = match migrated {
            Migrated::Moved(object) => Ok(object),
            Migrated::Left { cause, .. } => Err(why_left(cause)),
            _ => Err("it is deleted on the new server".into()),
        };
        warn_about(&name, &outcome);
        outcomes.insert(name, outcome);
    };
    let former = User::migrate_with(home, &address, ledger, Options::default(), note).await;
    drop(busy);
    let former = match former {
        Err(unpaid @ Error::NoTokens) => {
            let successor = home.join("migrating").join(address.server.to_string());
            Err(unpaid).context(format!(
                "get tokens with --home {}, and run this again",
                successor.display()
            ))
        }
        outcome => outcome.context("the home has not moved; run this again to go on"),
    }?;

    for shared in listed.into_iter().filter(|listed| !listed.owned) {
        let outcome = Err("its owner has to move it".into());
        warn_about(&shared.name, &outcome);
        outcomes.entry(shared.name).or_insert(outcome);
    }
    let moved: Vec<_> = outcomes.values().flatten().collect();
    let left = outcomes.iter().filter_map(|(name, outcome)| Some((name, outcome.as_ref().err()?)));
    tell(&format!(
        "This home is on the new server now. The former one is at {}.",
        former.display()
    ));
    let value = json!({
        "moved": Value::from_iter(moved.iter().copied().map(describe)),
        "not_moved": Value::from_iter(left.clone().map(|(name, _)| &name[..])),
        "why_not_moved": Value::from_iter(left.map(|(name, why)| (name, &why[..]))),
        "former_home": former.to_string_lossy(),
    });
    Ok(output
        .result(value, moved.iter().map(|object| format!("{} {}", object.link, object.name)))?)
}

fn why_left(cause: Error) -> String {
    match cause {
        Error::OutcomeUnknown(cause) => why_left(*cause),
        Error::NotFound(_) => "the old server denies it".into(),
        Error::Rejected(Rejection::TooLarge { limit }) => {
            format!("the new server takes objects of at most {limit} bytes")
        }
        other => format!("the old server does not give it: {other}"),
    }
}

fn warn_about(name: &str, outcome: &Result<Moved, String>) {
    let name = Inert(name);
    let Moved { is_stale, differences, .. } = match outcome {
        Ok(moved) => moved,
        Err(why) => return tell(&format!("not moved: {name}: {why}")),
    };
    if *is_stale {
        tell(&format!(
            "warning: the old server has lied about {name}; check it, and share it again"
        ));
    }
    differences.iter().for_each(|difference| tell(&format!("differs: {name}: {difference}")));
}

fn describe(Moved { name, link, members, is_stale, differences, .. }: &Moved) -> Value {
    let members = members.iter().map(|(id, access)| (id.to_string(), access_word(*access)));
    json!({
        "name": name,
        "link": link.to_string(),
        "members": Value::from_iter(members),
        "stale": is_stale,
        "differences": Value::from_iter(differences.iter().map(ToString::to_string)),
    })
}
