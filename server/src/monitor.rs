//! How the server is doing, for people and for Prometheus. It counts, and keeps nothing about any
//! one request.

use std::collections::BTreeMap;
use std::sync::atomic::Ordering;
use std::sync::{Arc, Mutex, OnceLock, PoisonError};
use std::time::Duration;

use axum::Router;
use axum::http::StatusCode;
use axum::routing::get;
use borsh::{BorshDeserialize, BorshSerialize};
use ghostor_io::serve::MetricsPage;
use ghostor_proto::Rejection;
use serde::Serialize;

use crate::node::Node;

/// For so long after a write, those who poll take the content store to accept more.
const WRITES_TRUSTED_FOR: Duration = Duration::from_secs(600);

/// The state of a running server.
#[derive(Clone, Debug, Serialize, BorshSerialize, BorshDeserialize)]
#[non_exhaustive]
pub struct Status {
    /// Its address, once it has one.
    pub address: Option<String>,
    /// Whether it can sign and store.
    pub ready: bool,
    /// What needs an operator's attention, in plain words.
    pub problems: Vec<String>,
    /// The last epoch with a checkpoint. The one after it is open.
    pub sealed_epoch: u64,
    /// The last epoch that is known to be on the ledger.
    pub published_epoch: Option<u64>,
    /// The last epoch whose history is gone; 0 if none is.
    pub pruned_epoch: u64,
    /// The open connections.
    pub connections: u64,
    /// The calls that it has answered or turned down since it started.
    pub calls: u64,
    /// The proof of work that a request needs now.
    pub work_bits: u8,
    /// The room left on the disk that holds its records or its content, if one does.
    pub free_bytes: Option<u64>,
    /// Whether this process is the one that checkpoints and collects.
    pub keeper: bool,
}

#[derive(Default)]
pub struct Monitor {
    pub address: OnceLock<String>,
    pub upkeep_trouble: tokio::sync::watch::Sender<Option<String>>,
    /// Why the last deletion of content failed, if it did.
    pub deletion_trouble: tokio::sync::watch::Sender<Option<String>>,
    /// By call and outcome.
    calls: Mutex<BTreeMap<(&'static str, &'static str), u64>>,
}

impl Monitor {
    pub fn count(&self, path: &'static str, rejection: Option<&Rejection>) {
        let outcome = match rejection {
            None => "answered",
            Some(Rejection::Work { .. }) => "work",
            Some(Rejection::Busy) => "busy",
            Some(Rejection::Unavailable(_) | Rejection::StorageAway) => "unavailable",
            Some(_) => "rejected",
        };
        let mut calls = self.calls.lock().unwrap_or_else(PoisonError::into_inner);
        *calls.entry((path.trim_start_matches("/v1/"), outcome)).or_default() += 1;
    }

    fn calls(&self) -> BTreeMap<(&'static str, &'static str), u64> {
        self.calls.lock().unwrap_or_else(PoisonError::into_inner).clone()
    }
}

impl Node {
    pub(crate) async fn status(&self) -> Status {
        self.status_within(WRITES_TRUSTED_FOR).await
    }

    /// Tries a write to the content store, unless one has succeeded within `age`.
    pub(crate) async fn status_within(&self, age: Duration) -> Status {
        let (stored, content) = tokio::join!(self.kept_epochs(), self.blobs.probe());
        let written = match content.is_ok() && !self.settings.salvage {
            true => self.blobs.try_writing(age).await,
            false => Ok(()),
        };
        let (in_step, keeper) = (self.epochs.require_in_step(), self.keeping.term().is_some());
        let problems = [
            stored.as_ref().err().map(ToString::to_string),
            content.as_ref().err().map(ToString::to_string),
            written.err().map(|error| error.to_string()),
            in_step.as_ref().err().map(|_| "this folder differs from the ledger".into()),
            self.settings.salvage.then(|| "serving reads only, for --salvage".into()),
            self.disk.require_room(0).err().map(|_| "the disk is full".into()),
            self.epochs.ledger_trouble(),
            self.monitor.upkeep_trouble.borrow().clone().filter(|_| keeper),
            self.monitor.deletion_trouble.borrow().clone().filter(|_| keeper),
        ];
        Status {
            address: self.monitor.address.get().cloned(),
            ready: stored.is_ok() && content.is_ok() && in_step.is_ok(),
            problems: problems.into_iter().flatten().collect(),
            sealed_epoch: self.epochs.sealed().0,
            published_epoch: self.epochs.published().map(|epoch| epoch.0),
            pruned_epoch: self.epochs.floor().0,
            connections: self.store.callers().load(Ordering::Relaxed) as u64,
            calls: self.monitor.calls().values().sum(),
            work_bits: self.admission.challenge().bits,
            free_bytes: self.disk.free_bytes(),
            keeper,
        }
    }

    async fn metrics(&self) -> MetricsPage {
        let (status, mut page) = (self.status().await, MetricsPage::new("ghostor_server"));
        let published = status.published_epoch;
        let traffic = self.store.records().shared().map(|records| records.traffic());
        let unpublished = published.map(|epoch| status.sealed_epoch.saturating_sub(epoch));
        for (name, help, value) in [
            ("ready", "1 if it can sign and store.", Some(status.ready.into())),
            ("problems", "Things that `server status` names.", Some(status.problems.len() as u64)),
            ("sealed_epoch", "The last epoch with a checkpoint.", Some(status.sealed_epoch)),
            ("unpublished_epochs", "Checkpoints that are not on the ledger.", unpublished),
            ("pruned_epoch", "The last epoch whose history is gone.", Some(status.pruned_epoch)),
            ("connections", "Open connections.", Some(status.connections)),
            ("work_bits", "The work that a request needs now.", Some(status.work_bits.into())),
            ("free_bytes", "Room on the data folder's disk.", status.free_bytes),
            ("keeper", "1 if this process checkpoints and collects.", Some(status.keeper.into())),
            ("database_round_trips_total", "Waits for PostgreSQL.", traffic.map(|t| t.round_trips)),
            ("database_commits_total", "Commits in PostgreSQL.", traffic.map(|t| t.commits)),
        ] {
            page.add(name, help, value);
        }
        let calls = self.monitor.calls().into_iter();
        let label = |(call, outcome)| format!("call=\"{call}\",outcome=\"{outcome}\"");
        page.add_labelled("calls_total", "Calls.", calls.map(|(kind, count)| (label(kind), count)));
        page
    }
}

/// These say nothing but yes or no, so anyone may ask.
pub fn health_router(node: Arc<Node>) -> Router {
    let ready = move || async move {
        match node.status().await.ready {
            true => (StatusCode::OK, "ready\n"),
            false => (StatusCode::SERVICE_UNAVAILABLE, "not ready\n"),
        }
    };
    Router::new().route("/healthz", get(async || "alive\n")).route("/readyz", get(ready))
}

pub fn metrics_router(node: Arc<Node>) -> Router {
    health_router(node.clone()).route("/metrics", get(move || async move { node.metrics().await }))
}
