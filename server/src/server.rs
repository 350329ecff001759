//! Starting and stopping.

use std::fs::File;
use std::path::Path;
use std::sync::Arc;

use ghostor_io::files;
use ghostor_io::serve::{self, Door, Service};
use ghostor_proto::{Address, Endpoint, Epoch};
use tokio::task::JoinSet;

use crate::folder::{self, Folder};
use crate::node::Node;
use crate::{Error, Settings, admin, epochs, garbage, http, onion};

/// A running server.
pub struct Server {
    node: Arc<Node>,
    address: Address,
    service: Service,
    chores: JoinSet<()>,
    _lock: File,
}

impl Server {
    /// Serves from `data`, setting it up on first use. Once ready, writes `data/address`.
    pub async fn start(data: &Path, settings: Settings) -> Result<Self, Error> {
        settings.validate()?;
        let Folder { parts, hosted_ledger, tor, lock } = folder::open(data, settings).await?;
        // Scripts wait for this file, so one left by a crash must not tell them "ready".
        let address_file = data.join("address");
        files::remove(&address_file)?;
        let node = Node::open(parts).await?;
        let mut router = http::router(node.clone());
        if let Some(url) = &node.settings.ledger {
            folder::remember_ledger(data, url)?;
        }
        if let Some(ledger) = hosted_ledger {
            tracing::warn!("this server hosts its own ledger, which gives no independent check");
            router = router.merge(ledger.read_only_router());
        }

        let listener = serve::bind(&node.settings.listen).await?;
        let mut door = Door {
            key: Some(node.identity.signing.clone()),
            allow_plaintext: node.settings.allow_plaintext,
            max_connections: 4096,
            ..Door::default()
        };
        let mut advertised = node.settings.advertise.clone();
        if node.settings.onion {
            let (endpoint, visitors) = onion::publish(&tor).await?;
            (advertised, door.visitors) = (Some(endpoint), visitors);
        }
        let mut chores = JoinSet::new();
        chores.spawn(admin::Socket::bind(data)?.serve(node.clone()));
        chores.spawn(epochs::close_on_time(node.clone()));
        chores.spawn(epochs::keep_publishing(node.clone()));
        chores.spawn(garbage::keep_collecting(node.clone()));
        let service = Service::behind(door, listener, router)?;

        let endpoint = advertised.unwrap_or_else(|| service.endpoint());
        if node.settings.onion {
            onion::wait_until_reachable(tor, &endpoint).await;
        }
        warn_of_unreachable_ledger(&node.settings, &endpoint);
        let address = Address { endpoint, server: node.id() };
        files::write(&address_file, format!("{address}\n").as_bytes())?;
        Ok(Self { node, address, service, chores, _lock: lock })
    }

    /// The address that users pass to `ghostor init`.
    pub fn address(&self) -> &Address {
        &self.address
    }

    /// Checkpoints the open epoch now, and returns it once the ledger has it.
    pub async fn close_epoch(&self) -> Result<Epoch, Error> {
        self.node.close_epoch().await
    }

    /// Finishes the requests under way and releases the folder. The epoch stays open.
    pub async fn stop(mut self) {
        self.service.stop().await;
        self.chores.shutdown().await;
        let closed = self.node.store.closed();
        drop(self.node);
        closed.await;
    }
}

fn warn_of_unreachable_ledger(settings: &Settings, server: &Endpoint) {
    let ledger = settings.suggested_ledger().and_then(|url| ghostor_ledger::endpoint_of(&url).ok());
    if ledger.is_some_and(|ledger| ledger.loopback().is_some()) && server.loopback().is_none() {
        tracing::warn!("users cannot reach a ledger on loopback; set `advertise_ledger`");
    }
}
