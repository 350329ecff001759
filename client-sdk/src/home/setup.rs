//! Makes a home, once the server and its ledger have shown who they are.

use std::path::Path;

use ghostor_io::{blocking, files};
use ghostor_proto::content::PART_BYTES;
use ghostor_proto::token::TokenKey;
use ghostor_proto::wire::{Describe, Description};
use ghostor_proto::{Address, Epoch, Seed, ServerIdentity};

use super::database::Database;
use super::settings::{DEFAULT_MAX_WORK_BITS, Settings, route};
use super::{DATABASE_FILE, DESCRIPTOR_FILE, KEY_FILE, Network, SETTINGS_FILE};
use crate::InitOptions;
use crate::error::{Error, Result};

pub async fn create(
    folder: &Path,
    address: &Address,
    seed: Seed,
    init: &InitOptions,
) -> Result<()> {
    require_no_user(folder)?;
    let settings = Settings {
        server: address.clone(),
        ledger: init.ledger.clone(),
        route: route(init.socks.clone(), init.direct),
        max_work_bits: DEFAULT_MAX_WORK_BITS,
    };
    let mut network = Network { settings, options: init.options.clone() };

    let Description { descriptor, ledger_url } = network.line().call(&Describe).await?;
    let server = ServerIdentity::new(descriptor);
    if server.id() != address.server {
        return Err(Error::bad_reply("it is not the server that the address names"));
    }
    TokenKey::of(&server).map_err(Error::bad_reply)?;
    if server.descriptor().token_bytes < PART_BYTES as u64 {
        return Err(Error::bad_reply("its tokens are worth less than 4 MiB"));
    }
    let suggested = ledger_url.filter(|_| !server.descriptor().ledger.is_hosted());
    network.settings.ledger = network.settings.ledger.take().or(suggested);
    let latest = network.ledger(&server)?.latest_final(server.id()).await.map_err(Error::ledger)?;
    let latest = latest.ok_or(Error::Ledger("the ledger has nothing from this server".into()))?;

    let folder = folder.to_owned();
    blocking(move || write_files(&folder, &server, &network.settings, &seed, latest.next())).await
}

/// The key goes last: until it is there, the folder is no home, and `init` can start over.
fn write_files(
    folder: &Path,
    server: &ServerIdentity,
    settings: &Settings,
    seed: &Seed,
    open_epoch: Epoch,
) -> Result<()> {
    files::create_dir(folder)?;
    let lock = files::open_private(&folder.join("init.lock"))?;
    lock.lock()?;
    require_no_user(folder)?;
    // A home whose key was taken out keeps its journal and wallet, which are for one server.
    let descriptor_file = folder.join(DESCRIPTOR_FILE);
    if files::load(&descriptor_file)?.is_some_and(|pinned| ServerIdentity::new(pinned) != *server) {
        return Err(Error::AlreadyInitialized(folder.into()));
    }
    Database::create(&folder.join(DATABASE_FILE), open_epoch)?;
    settings.save(&folder.join(SETTINGS_FILE))?;
    files::save(&descriptor_file, server.descriptor())?;
    Ok(files::save(&folder.join(KEY_FILE), seed)?)
}

fn require_no_user(folder: &Path) -> Result<()> {
    match folder.join(KEY_FILE).symlink_metadata() {
        Ok(_) => Err(Error::AlreadyInitialized(folder.into())),
        Err(_) => Ok(()),
    }
}
