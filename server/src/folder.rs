//! The data folder: what is where, and what a first start fixes for good.

use std::fs::File;
use std::io;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use borsh::{BorshDeserialize, BorshSerialize};
use ghostor_io::{Dialer, EmbeddedTor, blocking, files};
use ghostor_ledger::{Ledger, LedgerError};
use ghostor_ledger_mock::MockLedger;
use ghostor_proto::{Descriptor, Format, LedgerIdentity, ServerId};

use crate::disk::Disk;
use crate::identity::{Identity, StoredIdentity};
use crate::node::Parts;
use crate::route::{HIDDEN_FILE, ONION_KEY, dialer};
use crate::settings::Engine;
use crate::storage::{PLACEMENT_FILE, RECORDS, Site, Stores};
use crate::store::Access;
use crate::{Error, PaymentKind, Settings, deployment};

pub const KEY_FILE: &str = "server.key";
pub const LEDGER_URL_FILE: &str = "ledger-url";
const HOSTED_LEDGER: &str = "ledger";
const DEFAULT_TOKEN_BYTES: u64 = 64 << 20;
const LEDGER_START: Duration = Duration::from_secs(5);

/// Its format version stands for the whole folder's.
#[derive(BorshSerialize, BorshDeserialize)]
struct KeyFile {
    identity: StoredIdentity,
    /// Of `records/`, whether or not the server has its records there.
    engine: Engine,
}

ghostor_proto::formats!(KeyFile = "server-key");

pub struct Folder {
    pub parts: Parts,
    pub hosted_ledger: Option<MockLedger>,
    pub tor: Arc<EmbeddedTor>,
    pub lock: File,
}

/// Opens the folder, setting it up on first use, and fills in the remembered ledger URL.
pub async fn open(folder: &Path, settings: Settings) -> Result<Folder, Error> {
    let access = if settings.salvage { Access::Salvage } else { Access::Serve };
    open_for(access, folder, settings).await
}

async fn open_for(access: Access, folder: &Path, mut settings: Settings) -> Result<Folder, Error> {
    files::create_dir(folder)?;
    let lock = lock(folder)?;
    let (tor, dialer) = dialer(folder, &settings)?;
    let (identity, engine) = match load(folder)? {
        Some(found) => found,
        None => set_up(folder, &settings, dialer.clone()).await?,
    };
    let descriptor = identity.public.descriptor();
    require_first_choices(descriptor, &settings)?;
    let (ledger, hosted_ledger) = open_ledger(folder, descriptor, &mut settings, dialer)?;
    require_collectable(&*ledger, &settings).await?;
    let Stores { records, blobs, on_disk } =
        Site { folder, engine }.open(&settings, access).await?;
    let disk = on_disk.map(|path| Disk::of(&path, settings.min_free_bytes)).unwrap_or_default();
    let parts = Parts { identity: Arc::new(identity), settings, records, blobs, ledger, disk };
    Ok(Folder { parts, hosted_ledger, tor, lock })
}

/// The ledger of a server that may be running, or may have been deployed and never started.
pub fn ledger_of(
    folder: &Path,
    mut settings: Settings,
) -> Result<(Option<ServerId>, Arc<dyn Ledger>), Error> {
    let (_, dialer) = dialer(folder, &settings)?;
    match (read_identity(folder)?.map(|identity| identity.public), deployment::pinned(folder)?) {
        (Some(server), _) if server.descriptor().ledger.is_hosted() => {
            Err(Error::setup("this server hosts its own ledger; see `ghostor server status`"))
        }
        (Some(server), _) => Ok((
            Some(server.id()),
            open_ledger(folder, server.descriptor(), &mut settings, dialer)?.0,
        )),
        (None, Some(pinned)) => {
            let url = ledger_url(folder, &mut settings)?;
            Ok((None, deployment::open(folder, &url, pinned, &settings, dialer)?))
        }
        (None, None) => Err(files::invalid(folder, "it holds no server and no deployment").into()),
    }
}

/// Opens the folder of a stopped server, and leaves its records as they are.
pub async fn open_to_read(folder: &Path, settings: Settings) -> Result<Folder, Error> {
    if !inspect(folder, &settings)? {
        return Err(not_set_up(folder));
    }
    open_for(Access::Inspect, folder, settings).await
}

/// For work on the stores alone.
pub fn lock_existing(folder: &Path) -> Result<(Site<'_>, File), Error> {
    let (_, engine) = load(folder)?.ok_or_else(|| not_set_up(folder))?;
    Ok((Site { folder, engine }, lock(folder)?))
}

fn not_set_up(folder: &Path) -> Error {
    files::invalid(folder, "no server has been set up in this folder").into()
}

/// Checks the keys, and `settings` against them, without the lock. Returns false for a new folder.
pub fn inspect(folder: &Path, settings: &Settings) -> Result<bool, Error> {
    let Some((identity, engine)) = load(folder)? else {
        require_chain_for_payments(deployment::pinned(folder)?.is_some(), settings)?;
        return require_no_records(folder).map(|()| false);
    };
    Site { folder, engine }.require_same_stores(settings)?;
    require_first_choices(identity.public.descriptor(), settings).map(|()| true)
}

pub fn lock(folder: &Path) -> io::Result<File> {
    let in_use = || files::invalid(folder, "another server is running in this folder");
    files::try_lock(&folder.join("lock"))?.ok_or_else(in_use)
}

/// The paths of what a backup needs besides records and content, with the keys first.
pub fn small_files(folder: &Path) -> io::Result<Vec<String>> {
    let mut found = Vec::new();
    let mut ahead = [
        HOSTED_LEDGER,
        HIDDEN_FILE,
        ONION_KEY,
        deployment::ACCOUNT_FILE,
        LEDGER_URL_FILE,
        KEY_FILE,
    ]
    .map(String::from)
    .to_vec();
    while let Some(path) = ahead.pop() {
        let full = folder.join(&path);
        if full.is_dir() {
            let names =
                full.read_dir()?.map(|entry| Ok(entry?.file_name().to_string_lossy().into()));
            let names = names.collect::<io::Result<Vec<String>>>()?.into_iter();
            let kept = names.filter(|name| !name.starts_with('.') && name != "lock");
            ahead.extend(kept.map(|name| format!("{path}/{name}")));
        } else if full.try_exists()? {
            found.push(path);
        }
    }
    Ok(found)
}

pub fn engine_in(key_file: &[u8]) -> io::Result<Engine> {
    KeyFile::decode(key_file).map(|file| file.engine).map_err(io::Error::other)
}

fn require_no_records(folder: &Path) -> Result<(), Error> {
    // Stores with marks are looked into when they are claimed.
    if folder.join(RECORDS).exists() && !folder.join(PLACEMENT_FILE).exists() {
        return Err(files::invalid(folder, "it holds records, but server.key is missing").into());
    }
    Ok(())
}

fn require_first_choices(descriptor: &Descriptor, settings: &Settings) -> Result<(), Error> {
    if settings.token_bytes.is_some_and(|wanted| wanted != descriptor.token_bytes) {
        let fixed = descriptor.token_bytes;
        return Err(Error::setup(format!("this server's `token_bytes` is {fixed}, for good")));
    }
    require_chain_for_payments(descriptor.ledger.is_chain(), settings)?;
    if descriptor.ledger.is_hosted() && settings.ledger.is_some() {
        return Err(Error::setup(
            "this server hosts its own ledger, and its ledger is part of its identity; leave \
                 out --ledger, or start a new server in a new folder",
        ));
    }
    Ok(())
}

fn require_chain_for_payments(has_chain: bool, settings: &Settings) -> Result<(), Error> {
    if !has_chain && settings.payments.contains(&PaymentKind::Chain) {
        return Err(Error::setup(
            "payments on a chain need a ledger there; see `ghostor ledger deploy`",
        ));
    }
    Ok(())
}

/// An endpoint that cannot tell does not stop the server. Each buyer asks again before paying.
pub async fn require_collectable(ledger: &dyn Ledger, settings: &Settings) -> Result<(), Error> {
    if settings.payments.contains(&PaymentKind::Chain) && !settings.salvage {
        match ledger.try_collecting().await {
            Err(locked @ LedgerError::CannotCollect) => {
                return Err(Error::setup(format!("{locked}; take \"chain\" out of `payments`")));
            }
            Err(error) => {
                tracing::warn!("cannot find out whether payments can be collected: {error}")
            }
            Ok(()) => {}
        }
    }
    Ok(())
}

pub fn read_identity(folder: &Path) -> Result<Option<Identity>, Error> {
    Ok(load(folder)?.map(|(identity, _)| identity))
}

fn load(folder: &Path) -> Result<Option<(Identity, Engine)>, Error> {
    let path = folder.join(KEY_FILE);
    let Some(KeyFile { identity, engine }) = files::load(&path)? else { return Ok(None) };
    let damaged = || files::invalid(&path, "the keys are damaged; restore the file from a backup");
    Ok(Some((Identity::restore(&identity).ok_or_else(damaged)?, engine)))
}

async fn set_up(
    folder: &Path,
    settings: &Settings,
    dialer: Arc<dyn Dialer>,
) -> Result<(Identity, Engine), Error> {
    require_no_records(folder)?;
    let deployed = deployment::pinned(folder)?;
    require_chain_for_payments(deployed.is_some(), settings)?;
    let ledger = match (deployed, &settings.ledger) {
        // The URL is written last.
        (Some(_), _) if !folder.join(LEDGER_URL_FILE).exists() => {
            return Err(Error::setup("`ghostor ledger deploy` did not finish; run it again"));
        }
        (Some(deployed), _) => deployed,
        (None, Some(url)) => identify(url, dialer).await?,
        (None, None) => {
            LedgerIdentity::Hosted(MockLedger::open(&folder.join(HOSTED_LEDGER))?.key())
        }
    };
    let site = Site::new(folder, settings)?;
    site.claim(settings).await?;
    let token_bytes = settings.token_bytes.unwrap_or(DEFAULT_TOKEN_BYTES);
    let generate =
        move || Identity::generate(ledger, token_bytes).and_then(|i| Ok((i.store()?, i)));
    let (stored, identity) = blocking(generate).await.map_err(|e| Error::setup(e.to_string()))?;
    let engine = site.engine;
    files::save(&folder.join(KEY_FILE), &KeyFile { identity: stored, engine })?;
    Ok((identity, engine))
}

/// The ledger may have been started at the same moment as the server.
async fn identify(url: &str, dialer: Arc<dyn Dialer>) -> Result<LedgerIdentity, LedgerError> {
    let start = Instant::now();
    loop {
        match ghostor_ledger::identify(url, dialer.clone()).await {
            Err(LedgerError::Unreachable(_)) if start.elapsed() < LEDGER_START => {
                tokio::time::sleep(LEDGER_START / 50).await;
            }
            result => return result,
        }
    }
}

fn open_ledger(
    folder: &Path,
    server: &Descriptor,
    settings: &mut Settings,
    dialer: Arc<dyn Dialer>,
) -> Result<(Arc<dyn Ledger>, Option<MockLedger>), Error> {
    if server.ledger.is_hosted() {
        let hosted = MockLedger::open(&folder.join(HOSTED_LEDGER))?;
        return Ok((Arc::new(hosted.clone()), Some(hosted)));
    }
    let url = ledger_url(folder, settings)?;
    let ledger = match server.ledger.is_chain() {
        true => deployment::open(folder, &url, server.ledger, settings, dialer)?,
        false => ghostor_ledger::connect(&url, server, dialer)?,
    };
    Ok((ledger, None))
}

fn ledger_url(folder: &Path, settings: &mut Settings) -> Result<String, Error> {
    let url = match settings.ledger.take() {
        Some(url) => url,
        None => files::read_text(&folder.join(LEDGER_URL_FILE))
            .map_err(|error| Error::setup(format!("pass --ledger URL ({error})")))?
            .to_string(),
    };
    Ok(settings.ledger.insert(url.trim().into()).clone())
}
