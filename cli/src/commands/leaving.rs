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
    let bar =
        counting_bar((user.list("").await?.len() + user.folders().list().await?.len()) as u64);
    // Objects, and then folders.
    let (mut done, mut failed) = ([Vec::new(), Vec::new()], [Vec::new(), Vec::new()]);
    let note = |Exported { name, file, is_folder, .. }| {
        bar.inc(1);
        let kind = usize::from(is_folder);
        match file {
            Ok(file) => done[kind].push(json!({ "name": name, "file": file.to_string_lossy() })),
            Err(error) => {
                tell(&format!("not exported: {}{}: {error}", Inert(&name), ["", "/"][kind]));
                failed[kind].push(name);
            }
        }
    };
    user.export(folder, note).await?;
    drop(bar);
    let message = format!("exported {} to {}", counted(&done), folder.display());
    let folders = json!({ "exported": done[1], "failed": failed[1] });
    output
        .done(json!({ "exported": done[0], "failed": failed[0], "folders": folders }), &message)?;
    ensure!(failed.iter().all(Vec::is_empty), "{} could not be exported", counted(&failed));
    Ok(())
}

fn counted<T>([objects, folders]: &[Vec<T>; 2]) -> String {
    match folders.len() {
        0 => format!("{} objects", objects.len()),
        folders => format!("{} objects and {folders} folders", objects.len()),
    }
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
    let (address, user) = (input::parse(address)?, User::open(home).await?);
    let listed = [user.list("").await?, user.folders().list().await?];
    drop(user);
    let (busy, mut objects, mut folders) =
        (spinner("copying"), Outcomes::new(""), Outcomes::new("/"));
    let note = |migrated| match migrated {
        Migrated::Folder(folder) => folders.note(*folder),
        object => objects.note(object),
    };
    let former = User::migrate_with(home, &address, ledger, Options::default(), note).await;
    drop(busy);
    let former = match former {
        Err(unpaid @ (Error::NoTokens | Error::FolderFull)) => {
            let successor = home.join("migrating").join(address.server.to_string());
            Err(unpaid).context(format!(
                "get tokens with --home {}, and run this again",
                successor.display()
            ))
        }
        outcome => outcome.context("the home has not moved; run this again to go on"),
    }?;

    for (outcomes, listed) in [&mut objects, &mut folders].into_iter().zip(listed) {
        listed
            .into_iter()
            .filter(|listed| !listed.owned)
            .for_each(|shared| outcomes.leave(shared.name));
    }
    tell(&format!(
        "This home is on the new server now. The former one is at {}.",
        former.display()
    ));
    let mut value = objects.to_json();
    value["folders"] = folders.to_json();
    value["former_home"] = former.to_string_lossy().into();
    Ok(output.result(value, objects.lines().chain(folders.lines()))?)
}

/// What became of each object, or of each folder.
struct Outcomes {
    by_name: BTreeMap<String, Result<Moved, String>>,
    /// Follows each name that is shown.
    suffix: &'static str,
}

impl Outcomes {
    fn new(suffix: &'static str) -> Self {
        Self { by_name: BTreeMap::new(), suffix }
    }

    fn note(&mut self, migrated: Migrated) {
        let name = migrated.name().to_owned();
        let outcome = match migrated {
            Migrated::Moved(object) => Ok(object),
            Migrated::Left { cause, .. } => Err(why_left(cause)),
            _ => Err("it is deleted on the new server".into()),
        };
        warn_about(&(name.clone() + self.suffix), &outcome);
        self.by_name.insert(name, outcome);
    }

    fn leave(&mut self, shared: String) {
        let outcome = Err("its owner has to move it".into());
        warn_about(&(shared.clone() + self.suffix), &outcome);
        self.by_name.entry(shared).or_insert(outcome);
    }

    fn lines(&self) -> impl Iterator<Item = String> {
        let line = |moved: &Moved| format!("{} {}{}", moved.link, moved.name, self.suffix);
        self.by_name.values().flatten().map(line)
    }

    fn to_json(&self) -> Value {
        let left =
            self.by_name.iter().filter_map(|(name, outcome)| Some((name, outcome.as_ref().err()?)));
        json!({
            "moved": Value::from_iter(self.by_name.values().flatten().map(describe)),
            "not_moved": Value::from_iter(left.clone().map(|(name, _)| &name[..])),
            "why_not_moved": Value::from_iter(left.map(|(name, why)| (name, &why[..]))),
        })
    }
}

fn why_left(cause: Error) -> String {
    match cause {
        Error::OutcomeUnknown(cause) => why_left(*cause),
        Error::NotFound(_) => "the old server denies it".into(),
        Error::Rejected(Rejection::TooLarge { limit }) => {
            format!("the new server takes objects of at most {limit} bytes")
        }
        Error::NoFolders => "the new server has no folders".into(),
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
