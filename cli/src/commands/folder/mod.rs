//! Folders, and who may use them.

mod changing;
mod mounting;
mod reading;
mod showing;
mod syncing;
mod upkeep;

use anyhow::{Result, anyhow};
use ghostor_sdk::{Error, User};
use serde_json::{Value, json};

use super::sharing;
use crate::args::{At, FolderCommand, Named, Place};
use crate::input;
use crate::output::{Exit, Output};
pub use mounting::mount;
use showing::parse;
pub use syncing::sync;

pub async fn run(user: &User, command: FolderCommand, output: Output) -> Result<Exit> {
    let folders = user.folders();
    let open = |Named { folder }| folders.open(&folder);
    let find = |Place { folder, path }| anyhow::Ok((folders.open(&folder)?, parse(&path)?));
    match command {
        FolderCommand::Create(Named { folder: name }) => {
            let stamp = folders.create(&name).await?.stamp();
            let value = json!({ "name": name, "object_id": stamp.object.to_string(), "epoch": stamp.epoch.0 });
            output.done(value, &format!("created {name}"))?
        }
        FolderCommand::Delete(Named { folder: name }) => {
            let deleted = folders.delete(&name).await.map_err(|error| match error {
                Error::NotOwner(_) => {
                    anyhow!("{error}; `ghostor folder forget` drops your name for it")
                }
                other => other.into(),
            })?;
            let value = json!({ "name": name, "epoch": deleted.stamp().epoch.0 });
            output.done(value, &format!("deleted {name}"))?
        }
        FolderCommand::List => {
            let listings = folders.list().await?;
            let described = listings.iter().map(|listing| {
                let object_id = listing.object_id.to_string();
                json!({ "name": listing.name, "object_id": object_id, "owned": listing.owned })
            });
            let value = json!({ "folders": Value::from_iter(described) });
            output.result(value, listings.iter().map(|listing| &listing.name))?
        }
        FolderCommand::Ls { of, path, recursive, at: At { snapshot } } => {
            let path = parse(&path.unwrap_or_default())?;
            reading::list(&open(of)?, &path, recursive, snapshot, output).await?
        }
        FolderCommand::Get { place, file, at: At { snapshot }, range } => {
            reading::get(find(place)?, file, snapshot, range, output).await?
        }
        FolderCommand::Put { place, file, afresh } => {
            let (folder, path) = find(place)?;
            let folder = if afresh { folder.uploading_afresh() } else { folder };
            changing::put((folder, path), &file, output).await?
        }
        FolderCommand::Mkdir(place) => changing::make_directory(find(place)?, output).await?,
        FolderCommand::Rm { place, recursive } => {
            changing::remove(find(place)?, recursive, output).await?
        }
        FolderCommand::Mv { of, from, to } => {
            changing::rename((open(of)?, parse(&from)?), parse(&to)?, output).await?
        }
        FolderCommand::Link { place, link } => {
            changing::link(find(place)?, &input::parse(&link)?, output).await?
        }
        FolderCommand::Restore { place, at } => changing::restore(find(place)?, at, output).await?,
        FolderCommand::Log { of, path } => {
            upkeep::log(&open(of)?, &parse(&path.unwrap_or_default())?, output).await?
        }
        FolderCommand::Prune { of, keep_last, unfinished } => {
            upkeep::prune(open(of)?, keep_last, unfinished, output).await?
        }
        FolderCommand::Retention { of, all, daily } => {
            upkeep::retention(&open(of)?, all, daily, output).await?
        }
        FolderCommand::Stat(of) => upkeep::stat(&open(of)?, output).await?,
        FolderCommand::Check(of) => return upkeep::check(open(of)?, output).await,
        FolderCommand::Credit { of, add } => upkeep::credit(&open(of)?, add, output).await?,
        FolderCommand::Share { of, id, write } => {
            let access = sharing::access(write);
            sharing::shared(&open(of)?.share(&input::parse(&id)?, access).await?, access, output)?
        }
        FolderCommand::Revoke { of, id } => {
            let folder = open(of)?;
            sharing::revoked(folder.name(), &folder.revoke(&input::parse(&id)?).await?, output)?
        }
        FolderCommand::Acl(of) => sharing::members(user, &open(of)?.acl().await?, output)?,
        FolderCommand::Add { of: Named { folder: name }, link } => {
            let link = input::parse(&link)?;
            folders.add(&name, &link).await?;
            sharing::added(user, &name, &link, output)?
        }
        FolderCommand::Forget(Named { folder: name }) => {
            folders.forget(&name).await?;
            output.done(json!({ "name": name }), &format!("forgot {name}"))?
        }
    }
    Ok(Exit::Done)
}
