//! The data folder: what is where, and what a first start fixes for good.

use std::fs::File;
use std::path::Path;
use std::sync::Arc;

use borsh::{BorshDeserialize, BorshSerialize};
use ghostor_io::{Dialer, Direct, EmbeddedTor, Route, blocking, files};
use ghostor_ledger::Ledger;
use ghostor_ledger_mock::MockLedger;
use ghostor_proto::{Descriptor, LedgerIdentity};

use crate::blobs::FileBlobs;
use crate::identity::{Identity, StoredIdentity};
use crate::node::Parts;
use crate::{Engine, Error, Settings, store};

const KEY_FILE: &str = "server.key";
const LEDGER_URL_FILE: &str = "ledger-url";
const HOSTED_LEDGER: &str = "ledger";
const RECORDS: &str = "records";
const DEFAULT_TOKEN_BYTES: u64 = 64 << 20;

/// Its format version stands for the whole folder's.
#[derive(BorshSerialize, BorshDeserialize)]
struct KeyFile {
    identity: StoredIdentity,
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
pub async fn open(folder: &Path, mut settings: Settings) -> Result<Folder, Error> {
    files::create_dir(folder)?;
    let lock = files::try_lock(&folder.join("lock"))?
        .ok_or_else(|| files::invalid(folder, "another server is running in this folder"))?;
    let tor = Arc::new(EmbeddedTor::new(folder, &settings.tor()?)?);
    // An onion service does not show its ledger where it is, either.
    let direct = (!settings.onion).then(Direct::default);
    let dialer = Arc::new(Route { tor: tor.clone(), direct });
    let (identity, engine) = match load(folder)? {
        Some(found) => found,
        None => set_up(folder, &settings, dialer.clone()).await?,
    };
    let descriptor = identity.public.descriptor();
    if settings.records.is_some_and(|wanted| wanted != engine) {
        return Err(Error::setup(format!("this folder's records are in {engine:?}, for good")));
    }
    if settings.token_bytes.is_some_and(|wanted| wanted != descriptor.token_bytes) {
        let fixed = descriptor.token_bytes;
        return Err(Error::setup(format!("this server's `token_bytes` is {fixed}, for good")));
    }
    let (ledger, hosted_ledger) = open_ledger(folder, descriptor, &mut settings, dialer)?;
    let records_path = folder.join(RECORDS);
    let records = blocking(move || store::open(engine, &records_path)).await?;
    let blobs = Arc::new(FileBlobs::open(&folder.join("content"))?);
    let parts = Parts { identity: Arc::new(identity), settings, records, blobs, ledger };
    Ok(Folder { parts, hosted_ledger, tor, lock })
}

/// Called once the ledger has been checked, so that a wrong URL is not kept.
pub fn remember_ledger(folder: &Path, url: &str) -> Result<(), Error> {
    Ok(files::write(&folder.join(LEDGER_URL_FILE), format!("{url}\n").as_bytes())?)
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
    if folder.join(RECORDS).exists() {
        return Err(files::invalid(folder, "it holds records, but server.key is missing").into());
    }
    let ledger = match &settings.ledger {
        Some(url) => ghostor_ledger::identify(url, dialer).await?,
        None => LedgerIdentity::Hosted(MockLedger::open(&folder.join(HOSTED_LEDGER))?.key()),
    };
    let token_bytes = settings.token_bytes.unwrap_or(DEFAULT_TOKEN_BYTES);
    let generate =
        move || Identity::generate(ledger, token_bytes).and_then(|i| Ok((i.store()?, i)));
    let (stored, identity) = blocking(generate).await.map_err(|e| Error::setup(e.to_string()))?;
    let engine = settings.records.unwrap_or_default();
    files::save(&folder.join(KEY_FILE), &KeyFile { identity: stored, engine })?;
    Ok((identity, engine))
}

fn open_ledger(
    folder: &Path,
    server: &Descriptor,
    settings: &mut Settings,
    dialer: Arc<dyn Dialer>,
) -> Result<(Arc<dyn Ledger>, Option<MockLedger>), Error> {
    if server.ledger.is_hosted() {
        if settings.ledger.is_some() {
            return Err(Error::setup(
                "this server hosts its own ledger, and its ledger is part of its identity; leave \
                 out --ledger, or start a new server in a new folder",
            ));
        }
        let hosted = MockLedger::open(&folder.join(HOSTED_LEDGER))?;
        return Ok((Arc::new(hosted.clone()), Some(hosted)));
    }
    let url = match settings.ledger.take() {
        Some(url) => url,
        None => files::read_text(&folder.join(LEDGER_URL_FILE))
            .map_err(|error| Error::setup(format!("pass --ledger URL ({error})")))?
            .to_string(),
    };
    let url = settings.ledger.insert(url.trim().into());
    Ok((ghostor_ledger::connect(url, server, dialer)?, None))
}
