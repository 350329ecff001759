//! How the server is doing, for people and for Prometheus. It counts, and keeps nothing about any
//! one request.

mod calls;
mod metrics;

use std::sync::atomic::Ordering;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use borsh::{BorshDeserialize, BorshSerialize};
use serde::Serialize;

pub use calls::CallCounts;

use crate::blobs::Blobs;
use crate::epochs::{Publisher, Timeline};
use crate::gate::{Admission, Disk};
use crate::keeper::Election;
use crate::records::Store;
use crate::upkeep::Upkeep;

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

/// Looks at the other parts, and changes none.
pub struct Health {
    pub address: OnceLock<String>,
    pub is_salvaging: bool,
    pub calls: Arc<CallCounts>,
    pub admission: Arc<Admission>,
    pub disk: Disk,
    pub blobs: Arc<dyn Blobs>,
    pub timeline: Arc<Timeline>,
    pub publisher: Arc<Publisher>,
    pub election: Arc<Election>,
    pub upkeep: Arc<Upkeep>,
    pub store: Store,
}

impl Health {
    pub async fn status(&self) -> Status {
        self.status_within(WRITES_TRUSTED_FOR).await
    }

    fn disk_trouble(&self) -> Option<String> {
        let filling = "the disk is nearly full, so reads and writes cost more work";
        match self.disk.require_room(0) {
            Err(_) => Some("the disk is full".into()),
            Ok(()) => (self.disk.room().pressure() > 0).then(|| filling.into()),
        }
    }

    /// Tries a write to the content store, unless one has succeeded within `age`.
    pub async fn status_within(&self, age: Duration) -> Status {
        let (stored, content) = tokio::join!(self.timeline.kept_epochs(), self.blobs.probe());
        let written = match content.is_ok() && !self.is_salvaging {
            true => self.blobs.try_writing(age).await,
            false => Ok(()),
        };
        let (in_step, keeper) = (self.publisher.require_in_step(), self.election.term().is_some());
        let problems = [
            stored.as_ref().err().map(ToString::to_string),
            content.as_ref().err().map(ToString::to_string),
            written.err().map(|error| error.to_string()),
            in_step.as_ref().err().map(|_| "this folder differs from the ledger".into()),
            self.is_salvaging.then(|| "serving reads only, for --salvage".into()),
            self.disk_trouble(),
            self.publisher.trouble(),
        ];
        Status {
            address: self.address.get().cloned(),
            ready: stored.is_ok() && content.is_ok() && in_step.is_ok(),
            problems: problems.into_iter().chain(self.upkeep.troubles()).flatten().collect(),
            sealed_epoch: self.timeline.sealed().0,
            published_epoch: self.publisher.published().map(|epoch| epoch.0),
            pruned_epoch: self.timeline.floor().0,
            connections: self.store.callers().load(Ordering::Relaxed) as u64,
            calls: self.calls.so_far().values().sum(),
            work_bits: self.admission.challenge().bits,
            free_bytes: self.disk.free_bytes(),
            keeper,
        }
    }
}
