//! Makes a home, once the server and its ledger have shown who they are.

use std::fs::File;
use std::io;
use std::path::Path;

use ghostor_io::{Connection, Label, blocking, files};
use ghostor_proto::content::PART_BYTES;
use ghostor_proto::token::TokenKey;
use ghostor_proto::wire::{Describe, Description};
use ghostor_proto::{Address, Descriptor, Endpoint, Epoch, Seed, ServerIdentity};

use super::database::Database;
use super::settings::{DEFAULT_MAX_WORK_BITS, Settings};
use super::succession::{share, successor_folder};
use super::{
    DATABASE_FILE, DESCRIPTOR_FILE, Home, KEY_FILE, Network, RECOVERED_FILE, SETTINGS_FILE,
};
use crate::InitOptions;
use crate::error::{Error, Result};

const RESTORING_FILE: &str = "restoring";

pub async fn create(
    folder: &Path,
    address: &Address,
    seed: Seed,
    init: &InitOptions,
) -> Result<Home> {
    require_no_user(folder)?;
    let (network, server, open_epoch) = meet(folder, address, init).await?;
    let (folder, is_recovered) = (folder.to_owned(), init.phrase.is_some());
    blocking(move || {
        write_files(&folder, &server, &network.settings, &seed, open_epoch)?;
        if is_recovered {
            files::write(&folder.join(RECOVERED_FILE), b"")?;
        }
        let in_use = share(&folder)?;
        Home::around(folder, server, network, in_use)
    })
    .await
}

impl Home {
    /// The home that is to take this one's place, which goes the same way and through the same Tor
    /// guards. One that an earlier try has begun gets this address, and this ledger if there is one.
    pub(crate) async fn successor(
        &self,
        address: &Address,
        ledger: Option<&str>,
        seed: &Seed,
    ) -> Result<Self> {
        let Network { settings, dialer, options } = &self.0.network;
        let mut init = InitOptions {
            phrase: self.is_recovered().then(|| seed.phrase()),
            ledger: ledger.map(Into::into),
            transport: settings.transport.clone(),
            options: options.clone().salvage(false).dialer(dialer.clone()),
        };
        let folder = successor_folder(self.folder(), address.server);
        if !folder.join(KEY_FILE).exists() {
            return create(&folder, address, seed.clone(), &init).await;
        }
        let file = folder.join(SETTINGS_FILE);
        let earlier = Settings::load(&file)?;
        init.ledger = init.ledger.or(earlier.ledger);
        let (network, ..) = meet(&folder, address, &init).await?;
        Settings { max_work_bits: earlier.max_work_bits, ..network.settings }.save(&file)?;
        Self::open(&folder, init.options).await
    }
}

/// Returns the way to the server, who it is, and the epoch that it has reached.
async fn meet(
    folder: &Path,
    address: &Address,
    init: &InitOptions,
) -> Result<(Network, ServerIdentity, Epoch)> {
    let mut transport = init.transport.clone();
    transport.validate().map_err(|problem| Error::InvalidInput(problem.into()))?;
    transport.tor.config = transport.tor.config.map(std::path::absolute).transpose()?;
    let settings = Settings {
        server: address.clone(),
        ledger: init.ledger.clone(),
        transport,
        max_work_bits: DEFAULT_MAX_WORK_BITS,
    };
    let mut network = Network::new(folder, settings, init.options.clone())?;

    let (server, suggested) = describe(&network).await?;
    TokenKey::of(&server).map_err(Error::bad_reply)?;
    if server.descriptor().token_bytes < PART_BYTES as u64 {
        return Err(Error::bad_reply("its tokens are worth less than 4 MiB"));
    }
    if let (None, Some(url)) = (&init.ledger, suggested) {
        let urls = ghostor_ledger::urls_in(&url).map_err(Error::ledger)?;
        urls.iter().try_for_each(|url| require_no_way_round(&network, &url.endpoint))?;
        network.settings.ledger = Some(url);
    }
    let ledger = network.ledger(server.descriptor())?;
    let latest = ledger.latest_final(server.id()).await.map_err(Error::ledger)?;
    // On a chain, epoch 0 takes a while to become final.
    let latest = latest.or(server.descriptor().ledger.is_chain().then_some(Epoch(0)));
    let latest = latest.ok_or(Error::Ledger("the ledger has nothing from this server".into()))?;
    Ok((network, server, latest.next()))
}

/// The server that the address names, and the ledger URL that it suggests.
async fn describe(network: &Network) -> Result<(ServerIdentity, Option<String>)> {
    let Description { descriptor, mut ledger_url } =
        network.line(None, Label::Alone).call(&Describe).await?;
    let server = ServerIdentity::new(descriptor);
    if server.id() != network.settings.server.server {
        return Err(Error::bad_reply("it is not the server that the address names"));
    }
    // The id vouches for the descriptor, but only now is the key known that vouches for the rest.
    if Connection::uses_tls(network.endpoint()) {
        ledger_url =
            network.line(Some(server.descriptor()), Label::Alone).call(&Describe).await?.ledger_url;
    }
    let suggested = ledger_url.filter(|_| !server.descriptor().ledger.is_hosted());
    Ok((server, suggested))
}

/// A server must not be able to point a client at something that it would reach with less cover.
fn require_no_way_round(network: &Network, ledger: &Endpoint) -> Result<()> {
    let (server, is_direct) = (network.endpoint(), network.settings.transport.direct);
    let why = if ledger.loopback().is_some() && server.loopback().is_none() {
        "be on your own machine"
    } else if is_direct && server.is_onion() && !ledger.is_onion() {
        "see your IP address"
    } else {
        return Ok(());
    };
    Err(Error::Ledger(format!(
        "the server suggests a ledger at {ledger}, which would {why}; find out the ledger's URL, and \
         pass that with --ledger"
    )))
}

/// The key goes last: until it is there, the folder is no home, and `init` can start over.
fn write_files(
    folder: &Path,
    server: &ServerIdentity,
    settings: &Settings,
    seed: &Seed,
    open_epoch: Epoch,
) -> Result<()> {
    let _alone = claim(folder)?;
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

/// Makes a home from the parts of a backup. `fill` writes the database.
pub fn restore(
    folder: &Path,
    seed: &Seed,
    server: &Descriptor,
    settings: &[u8],
    fill: impl FnOnce(&mut File) -> io::Result<()>,
) -> Result<()> {
    let (_alone, database) = (claim(folder)?, folder.join(DATABASE_FILE));
    // A home whose key was taken out still has a wallet and evidence to lose.
    if folder.join(DESCRIPTOR_FILE).exists() && !folder.join(RESTORING_FILE).exists() {
        return Err(Error::AlreadyInitialized(folder.into()));
    }
    let mut draft = files::draft_for(&database)?;
    fill(draft.as_file_mut())?;
    files::write(&folder.join(RESTORING_FILE), b"")?;
    files::install(draft, &database)?;
    Database::create(&database, Epoch(0))?;
    files::write(&folder.join(SETTINGS_FILE), settings)?;
    // It does not know what was made after the backup.
    files::write(&folder.join(RECOVERED_FILE), b"")?;
    files::save(&folder.join(DESCRIPTOR_FILE), server)?;
    files::save(&folder.join(KEY_FILE), seed)?;
    Ok(files::remove(&folder.join(RESTORING_FILE))?)
}

/// Locks a folder that is to become a home.
fn claim(folder: &Path) -> Result<File> {
    files::create_dir(folder)?;
    let lock = files::open_private(&folder.join("init.lock"))?;
    lock.lock()?;
    require_no_user(folder).map(|()| lock)
}

fn require_no_user(folder: &Path) -> Result<()> {
    match folder.join(KEY_FILE).symlink_metadata() {
        Ok(_) => Err(Error::AlreadyInitialized(folder.into())),
        Err(_) => Ok(()),
    }
}
