//! Builds each part of a server, and hands it what it uses. Only `server.rs` and tests hold the whole.

use std::path::Path;
use std::sync::{Arc, OnceLock};

use axum::Router;
use ghostor_proto::wire::Description;

use crate::admin::{Desk, Inspector};
use crate::api::{self, Api};
use crate::backends::Parts;
use crate::epochs::{Epochs, History, Publisher, Sealer, Timeline};
use crate::error::Error;
use crate::gate::{Admission, Budgets, Workers};
use crate::health::{CallCounts, Health};
use crate::keeper::Election;
use crate::objects::Objects;
use crate::records::Store;
use crate::tokens::{Issuer, Spending, Tills};
use crate::upkeep::{Pauses, Upkeep};

/// A server without its sockets and timers.
#[derive(Clone)]
pub struct Assembly {
    pub epochs: Arc<Epochs>,
    pub upkeep: Arc<Upkeep>,
    pub tills: Arc<Tills>,
    pub(crate) health: Arc<Health>,
    api: Arc<Api>,
    inspector: Inspector,
    pub(crate) store: Store,
}

impl Assembly {
    /// Also makes good whatever a crash has left of an epoch's end.
    pub async fn open(parts: Parts) -> Result<Self, Error> {
        let assembly = Self::of(parts)?;
        let Err(error) = assembly.epochs.resume().await else { return Ok(assembly) };
        assembly.close().await;
        Err(error)
    }

    /// The routes of the protocol.
    pub(crate) fn dismiss_waiters(&self) {
        self.api.objects.dismiss_waiters();
    }

    pub fn router(&self) -> Router {
        api::router(self.api.clone())
    }

    pub(crate) fn desk(&self, data: &Path) -> Desk {
        let Self { epochs, tills, health, inspector, .. } = self.clone();
        Desk { data: data.into(), epochs, health, tills, inspector }
    }

    /// Returns once all who hold a part have let go too, and the records are released.
    pub(crate) async fn close(self) {
        let closed = self.store.closed();
        drop(self);
        closed.await;
    }

    fn of(parts: Parts) -> Result<Self, Error> {
        let Parts { identity, settings, records, blobs, ledger, disk } = parts;
        let (server, is_salvaging) = (identity.public.clone(), settings.salvage);
        let pinned = server.descriptor().ledger;

        let store = Store::start(records)?;
        let shared_secret = store.is_shared().then(|| identity.signing.secret());
        let admission = Arc::new(Admission::new(&settings, shared_secret));
        let workers = Workers::default();
        let election = Arc::new(Election::new(store.clone(), settings.takeover));

        let tills = Arc::new(Tills::new(&settings, pinned, ledger.clone(), &store));
        let spending = Spending { identity: identity.clone(), store: store.clone() };
        let issuer = Issuer {
            identity: identity.clone(),
            tills: tills.clone(),
            workers: workers.clone(),
            store: store.clone(),
        };

        let timeline = Arc::new(Timeline::new(store.clone()));
        let publisher = Publisher::new(
            server.clone(),
            ledger,
            timeline.clone(),
            election.clone(),
            store.clone(),
        );
        let publisher = Arc::new(publisher);
        let history = History {
            server: server.id(),
            timeline: timeline.clone(),
            workers,
            store: store.clone(),
        };
        let epochs = Arc::new(Epochs {
            timeline: timeline.clone(),
            sealer: Sealer::new(
                identity.clone(),
                settings.policy(),
                timeline.clone(),
                store.clone(),
            ),
            publisher: publisher.clone(),
            election: election.clone(),
            length: settings.epoch,
            takeover: settings.takeover,
            is_salvaging,
            store: store.clone(),
        });

        let objects = Objects::new(
            identity,
            &settings,
            disk.clone(),
            blobs.clone(),
            spending.clone(),
            store.clone(),
        );
        let pauses = Pauses::new(store.clone());
        let upkeep = Arc::new(Upkeep::new(
            &settings,
            server.descriptor(),
            blobs.clone(),
            pauses.clone(),
            publisher.clone(),
            election.clone(),
            store.clone(),
        ));

        let calls = Arc::<CallCounts>::default();
        let health = Arc::new(Health {
            address: OnceLock::new(),
            is_salvaging,
            calls: calls.clone(),
            admission: admission.clone(),
            disk: disk.clone(),
            blobs: blobs.clone(),
            timeline,
            publisher: publisher.clone(),
            election,
            upkeep: upkeep.clone(),
            store: store.clone(),
        });
        let api = Arc::new(Api {
            description: Description {
                descriptor: server.descriptor().clone(),
                ledger_url: settings.suggested_ledger(),
            },
            is_salvaging,
            admission,
            budgets: Budgets::new(&settings),
            disk,
            calls,
            publisher,
            objects: Arc::new(objects),
            spending,
            issuer,
            history: history.clone(),
            store: store.clone(),
        });
        let inspector = Inspector { server, blobs, history, pauses, store: store.clone() };
        Ok(Self { epochs, upkeep, tills, health, api, inspector, store })
    }
}
