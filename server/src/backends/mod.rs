//! Opens the stores and the ledger that a data folder and its settings name. A first start chooses
//! them for good.

mod deployment;
mod ledger;
pub mod marks;
mod placement;
pub mod route;
mod stores;

use std::fs::File;
use std::path::Path;
use std::sync::Arc;

use ghostor_io::{Dialer, EmbeddedTor, blocking, files};
use ghostor_ledger::Ledger;
use ghostor_ledger_mock::MockLedger;
use ghostor_proto::{Descriptor, LedgerIdentity};

#[cfg(feature = "evm")]
pub use deployment::deploy_ledger;
pub use ledger::{ledger_of, require_collectable};
pub use placement::Placement;
pub use stores::{Site, Stores};

use crate::blobs::Blobs;
use crate::config::data_dir::{
    HOSTED_LEDGER, LEDGER_URL_FILE, PLACEMENT_FILE, RECORDS, load_keys, lock, save_keys,
};
use crate::config::{Engine, Identity, PaymentKind, Settings};
use crate::error::Error;
use crate::gate::Disk;
use crate::records::{Access, Records};
use ledger::{identify, open_ledger};
use route::dialer;

const DEFAULT_TOKEN_BYTES: u64 = 64 << 20;

/// What a server is made from.
pub struct Parts {
    pub identity: Arc<Identity>,
    pub settings: Settings,
    pub records: Arc<dyn Records>,
    pub blobs: Arc<dyn Blobs>,
    pub ledger: Arc<dyn Ledger>,
    pub disk: Disk,
}

pub struct Opened {
    pub parts: Parts,
    pub hosted_ledger: Option<MockLedger>,
    pub tor: Arc<EmbeddedTor>,
    pub lock: File,
}

/// Opens the folder, setting it up on first use, and fills in the remembered ledger URL.
pub async fn open(folder: &Path, settings: Settings) -> Result<Opened, Error> {
    let access = if settings.salvage { Access::Salvage } else { Access::Serve };
    open_for(access, folder, settings).await
}

async fn open_for(access: Access, folder: &Path, mut settings: Settings) -> Result<Opened, Error> {
    files::create_dir(folder)?;
    let lock = lock(folder)?;
    let (tor, dialer) = dialer(folder, &settings)?;
    let (identity, engine) = match load_keys(folder)? {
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
    Ok(Opened { parts, hosted_ledger, tor, lock })
}

/// Opens the folder of a stopped server, and leaves its records as they are.
pub async fn open_to_read(folder: &Path, settings: Settings) -> Result<Opened, Error> {
    if !inspect(folder, &settings)? {
        return Err(not_set_up(folder));
    }
    open_for(Access::Inspect, folder, settings).await
}

/// For work on the stores alone.
pub fn lock_existing(folder: &Path) -> Result<(Site<'_>, File), Error> {
    let (_, engine) = load_keys(folder)?.ok_or_else(|| not_set_up(folder))?;
    Ok((Site { folder, engine }, lock(folder)?))
}

fn not_set_up(folder: &Path) -> Error {
    files::invalid(folder, "no server has been set up in this folder").into()
}

/// Checks the keys, and `settings` against them, without the lock. Returns false for a new folder.
pub fn inspect(folder: &Path, settings: &Settings) -> Result<bool, Error> {
    let Some((identity, engine)) = load_keys(folder)? else {
        require_chain_for_payments(deployment::pinned(folder)?.is_some(), settings)?;
        return require_no_records(folder).map(|()| false);
    };
    Site { folder, engine }.require_same_stores(settings)?;
    require_first_choices(identity.public.descriptor(), settings).map(|()| true)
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
    save_keys(folder, stored, engine)?;
    Ok((identity, engine))
}
