//! Starting and stopping.

use std::fs::File;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use ghostor_io::files;
use ghostor_io::serve::{self, Door, Service};
use ghostor_proto::{Address, Endpoint, Epoch};
use rustix::process::{Resource, getrlimit};
use tokio::task::JoinSet;

use crate::admin::Socket;
use crate::api::{self, onion};
use crate::assembly::Assembly;
use crate::backends::{self, Opened, route};
use crate::config::Settings;
use crate::config::data_dir::{ADDRESS_FILE, LEDGER_URL_FILE};
use crate::error::Error;
use crate::health::Health;

/// File descriptors that connections must leave to the records and the content.
const FILES_FOR_STORAGE: u64 = 512;
const FEWEST_CONNECTIONS: u64 = 16;
/// The web's ports, which Tor's reduced exit policy allows.
const PORTS_OPEN_AT_EXITS: [u16; 6] = [80, 443, 8000, 8080, 8443, 8888];

/// A running server.
pub struct Server {
    assembly: Assembly,
    address: Address,
    services: Vec<Service>,
    chores: JoinSet<()>,
    _lock: File,
}

impl Server {
    /// Serves from `data`, setting it up on first use. Once ready, writes `data/address`.
    pub async fn start(data: &Path, settings: Settings) -> Result<Self, Error> {
        settings.validate()?;
        let Opened { parts, hosted_ledger, tor, lock } = backends::open(data, settings).await?;
        route::remember(data, &parts.settings)?;
        // Scripts wait for this file, so one left by a crash must not tell them "ready".
        let address_file = data.join(ADDRESS_FILE);
        files::remove(&address_file)?;
        let (identity, settings) = (parts.identity.clone(), &parts.settings.clone());
        let assembly = Assembly::open(parts).await?;
        if let Some(url) = &settings.ledger {
            files::ensure_line(&data.join(LEDGER_URL_FILE), url)?;
        }
        let mut router = assembly.router().merge(api::health_router(assembly.health.clone()));
        if let Some(ledger) = hosted_ledger {
            tracing::warn!("this server hosts its own ledger, which gives no independent check");
            let routes = ledger.read_only_router();
            router = router.merge(match assembly.store.is_shared() && !settings.salvage {
                true => api::kept_current(routes, assembly.epochs.publisher.clone()),
                false => routes,
            });
        }

        let listener = serve::bind(&settings.listen).await?;
        let mut door = Door {
            key: Some(identity.signing.clone()),
            gauge: assembly.store.callers(),
            ..door(settings)
        };
        let mut services = Vec::from_iter(serve_metrics(settings, &assembly.health).await?);
        let mut advertised = settings.advertise.clone();
        if settings.onion {
            let (endpoint, visitors) = onion::publish(&tor).await?;
            (advertised, door.visitors) = (Some(endpoint), visitors);
        }
        let chores = start_chores(&assembly, settings, data)?;
        // This builds each route once, and not for every request.
        let service = Service::behind(door, listener, router.with_state(()))?;
        let endpoint = advertised.unwrap_or_else(|| service.endpoint());
        services.push(service);
        if settings.onion {
            onion::wait_until_reachable(tor, &endpoint).await;
        }
        warn_of_unreachable_addresses(settings, &endpoint);

        let address = Address { endpoint, server: identity.public.id() };
        files::write(&address_file, format!("{address}\n").as_bytes())?;
        assembly.health.address.get_or_init(|| address.to_string());
        tracing::info!(version = env!("CARGO_PKG_VERSION"), "ready");
        Ok(Self { assembly, address, services, chores, _lock: lock })
    }

    /// The address that users pass to `ghostor init`.
    pub fn address(&self) -> &Address {
        &self.address
    }

    /// Checkpoints the open epoch now, and returns it once the ledger has it.
    pub async fn close_epoch(&self) -> Result<Epoch, Error> {
        self.assembly.epochs.close_epoch().await
    }

    /// Finishes the requests under way and releases the folder. The epoch stays open.
    pub async fn stop(mut self) {
        self.assembly.dismiss_waiters();
        futures_util::future::join_all(self.services.into_iter().map(Service::stop)).await;
        self.chores.shutdown().await;
        self.assembly.epochs.election.resign().await;
        self.assembly.close().await;
    }
}

fn door(settings: &Settings) -> Door {
    let wanted = settings.max_connections;
    let files = getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX);
    let possible = files.saturating_sub(FILES_FOR_STORAGE).max(FEWEST_CONNECTIONS);
    if possible < wanted {
        tracing::warn!("the limit on open files leaves room for only {possible} connections");
    }
    Door {
        allow_plaintext: settings.allow_plaintext,
        max_connections: wanted.min(possible) as usize,
        ..Door::default()
    }
}

async fn serve_metrics(
    settings: &Settings,
    health: &Arc<Health>,
) -> Result<Option<Service>, Error> {
    let Some(listen) = &settings.metrics else { return Ok(None) };
    let service = Service::start(serve::bind(listen).await?, api::metrics_router(health.clone()))?;
    tracing::info!("metrics are at http://{}/metrics", service.endpoint());
    Ok(Some(service))
}

fn start_chores(
    assembly: &Assembly,
    settings: &Settings,
    data: &Path,
) -> Result<JoinSet<()>, Error> {
    let mut chores = JoinSet::new();
    chores.spawn(assembly.desk(data).serve(Socket::bind(data)?));
    if settings.salvage {
        return Ok(chores);
    }
    let (publisher, upkeep) = (assembly.epochs.publisher.clone(), assembly.upkeep.clone());
    let (epochs, blobs) = (assembly.epochs.clone(), assembly.health.blobs.clone());
    if assembly.store.is_shared() {
        let epochs = epochs.clone();
        chores.spawn(async move { epochs.keep_beating().await });
    }
    chores.spawn(
        async move { epochs.election.in_each_term(|term| epochs.close_on_time(term)).await },
    );
    chores.spawn(async move { publisher.keep_publishing().await });
    chores.spawn(async move { upkeep.keep_up().await });
    chores.spawn(async move {
        if let Err(error) = blobs.try_writing(Duration::ZERO).await {
            tracing::error!("{error}");
        }
    });
    Ok(chores)
}

fn warn_of_unreachable_addresses(settings: &Settings, server: &Endpoint) {
    let suggested = settings.suggested_ledger().and_then(|url| ghostor_ledger::urls_in(&url).ok());
    if settings.ledger.is_some() && suggested.is_none() {
        tracing::warn!(
            "the ledger's URL may hold a secret, so users are told none; set `advertise_ledger`"
        );
    }
    let is_local = suggested.iter().flatten().any(|url| url.endpoint.loopback().is_some());
    if is_local && server.loopback().is_none() {
        tracing::warn!("users cannot reach a ledger on loopback; set `advertise_ledger`");
    }
    let port = server.port();
    if server.loopback().is_none() && !server.is_onion() && !PORTS_OPEN_AT_EXITS.contains(&port) {
        tracing::warn!("many Tor exits may be closed to port {port}; prefer 443 or 8443");
    }
    if settings.listen.loopback().is_none() && server.loopback().is_some() {
        tracing::warn!("the address works on this machine only; set `advertise` for other users");
    }
}
