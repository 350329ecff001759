//! A user's identity, tokens and sharing.

use std::path::Path;

use anyhow::{Result, anyhow};
use ghostor_sdk::{Error, InitOptions, User};
use serde_json::json;

use super::{folder, leaving, objects, s3, sharing, tokens};
use crate::args::{CatalogCommand, Init, Reach, UserCommand};
use crate::input;
use crate::output::{Exit, Output, tell};

pub const HOSTED_LEDGER_WARNING: &str =
    "warning: this server hosts its own ledger, so verification gives no independent check";

pub fn options_for(reach: &Reach) -> InitOptions {
    let mut options = InitOptions::default().direct(reach.direct);
    if let Some(url) = &reach.ledger {
        options = options.ledger(url);
    }
    if let Some(proxy) = &reach.socks {
        if proxy.loopback().is_none() {
            tell(
                "warning: on the way to a proxy on another machine, onion traffic is not encrypted",
            );
        }
        if reach.socks_without_login {
            tell("warning: if the proxy takes no login, the server can link this home's calls");
        }
        options = options.socks(proxy.clone()).socks_without_login(reach.socks_without_login);
    }
    if let Some(prefix) = reach.ipv6_prefix {
        options = options.ipv6_prefix(prefix);
    }
    if let Some(file) = &reach.tor_config {
        options = options.tor_config(file);
    }
    if let Some(timeout) = reach.tor_timeout {
        options = options.tor_timeout(timeout);
    }
    reach.bridge.iter().fold(options, |options, line| options.bridge(line))
}

pub async fn init(home: &Path, args: Init, output: Output) -> Result<()> {
    let (address, reach) = (input::parse(&args.address)?, args.reach);
    let mut options = options_for(&reach);
    if let Some(file) = &args.recover {
        options = options.recover(&input::read_text(file).await?);
    }
    let user = User::init_with(home, &address, options).await?;

    if args.recover.is_none() {
        tell(
            "Write down what `ghostor phrase` prints. Without it, a lost device loses your objects.",
        );
    }
    if args.recover.is_some() {
        let (objects, folders) = count_names(&user).await?;
        tell(&format!("recovered the names of {objects} objects and {folders} folders"));
    }
    if reach.direct {
        let seen = if reach.ipv6_prefix.is_some() { "IPv6 prefix" } else { "IP address" };
        tell(&format!("warning: the server sees your {seen}, and can tell from it who does what"));
    }
    match (user.ledger_url(), &reach.ledger) {
        (None, _) => tell(HOSTED_LEDGER_WARNING),
        (Some(url), None) => tell(&format!(
            "note: the server suggested the ledger at {url}. Check that someone else runs it, and \
             that other users have the same URL."
        )),
        (Some(_), Some(_)) => {}
    }
    let id = user.id().to_string();
    let value = json!({
        "id": id,
        "home": home.to_string_lossy(),
        "server_id": address.server.to_string(),
        "ledger": user.ledger_url(),
    });
    Ok(output.result(value, [id])?)
}

async fn count_names(user: &User) -> Result<(usize, usize)> {
    Ok((user.list("").await?.len(), user.folders().list().await?.len()))
}

pub async fn run(user: &User, command: UserCommand, output: Output) -> Result<Exit> {
    match command {
        UserCommand::Id => {
            output.result(json!({ "id": user.id().to_string() }), [user.id().to_string()])?
        }
        UserCommand::Phrase => {
            output.result(json!({ "phrase": *user.phrase() }), [&*user.phrase()])?
        }
        UserCommand::Folder(command) => return folder::run(user, command, output).await,
        UserCommand::Sync(args) => return folder::sync(user, args, output).await,
        UserCommand::Mount(args) => return folder::mount(user, args, output).await,
        UserCommand::Catalog(CatalogCommand::Sync) => {
            let synced = user.sync_catalog().await?;
            let (changed, (objects, folders)) = (synced.changed_here, count_names(user).await?);
            let value = json!({
                "objects": objects,
                "folders": folders,
                "changed_here": changed,
                "written": synced.was_written,
            });
            let summary =
                format!("{objects} objects and {folders} folders; {changed} names changed here");
            output.done(value, &format!("the catalog has {summary}"))?
        }
        UserCommand::Tokens(command) => tokens::run(user, command, output).await?,
        UserCommand::Credit { name, add } => tokens::credit(user, &name, add, output).await?,
        UserCommand::Export { folder } => leaving::export(user, &folder, output).await?,
        UserCommand::Backup { file } => leaving::backup(user, &file, output).await?,
        UserCommand::S3 { listen, folders } => s3::serve(user, &listen, folders, output).await?,
        UserCommand::Put(args) => objects::put(user, args, output).await?,
        UserCommand::Get { name, file, range } => {
            objects::get(user, &name, file, range, output).await?
        }
        UserCommand::Stat { name } => objects::stat(user, &name, output).await?,
        UserCommand::Ls { prefix } => {
            objects::list(user, &prefix.unwrap_or_default(), output).await?
        }
        UserCommand::Rm { name } => {
            let deleted = user.delete(&name).await.map_err(|error| match error {
                Error::NotOwner(_) => anyhow!("{error}; `ghostor forget` drops your name for it"),
                other => other.into(),
            })?;
            let value = json!({ "name": name, "epoch": deleted.stamp().epoch.0 });
            output.done(value, &format!("deleted {name}"))?;
        }
        UserCommand::Share { name, id, write } => {
            let access = sharing::access(write);
            sharing::shared(&user.share(&name, &input::parse(&id)?, access).await?, access, output)?
        }
        UserCommand::Revoke { name, id } => {
            sharing::revoked(&name, &user.revoke(&name, &input::parse(&id)?).await?, output)?
        }
        UserCommand::Acl { name } => sharing::members(user, &user.acl(&name).await?, output)?,
        UserCommand::Add { name, link } => {
            let link = input::parse(&link)?;
            user.add(&name, &link).await?;
            sharing::added(user, &name, &link, output)?
        }
        UserCommand::Forget { name } => {
            user.forget(&name).await?;
            output.done(json!({ "name": name }), &format!("forgot {name}"))?;
        }
    }
    Ok(Exit::Done)
}
