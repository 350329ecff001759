//! What a backup or a scrub goes through, whether or not the server runs.

use std::sync::Arc;

use ghostor_proto::ServerIdentity;

use crate::backends::Parts;
use crate::blobs::Blobs;
use crate::epochs::{History, Timeline};
use crate::error::Error;
use crate::gate::Workers;
use crate::records::Store;
use crate::upkeep::Pauses;

/// It holds no key, so it can sign nothing.
#[derive(Clone)]
pub struct Inspector {
    pub server: ServerIdentity,
    pub blobs: Arc<dyn Blobs>,
    pub history: History,
    pub pauses: Pauses,
    pub store: Store,
}

impl Inspector {
    pub async fn of_stopped(parts: Parts) -> Result<Self, Error> {
        let (server, store) = (parts.identity.public.clone(), Store::start(parts.records)?);
        let (timeline, workers) = (Arc::new(Timeline::new(store.clone())), Workers::default());
        let history = History { server: server.id(), timeline, workers, store: store.clone() };
        let pauses = Pauses::new(store.clone());
        let stopped = Self { server, blobs: parts.blobs, history, pauses, store };
        let Err(error) = stopped.history.timeline.kept_epochs().await else { return Ok(stopped) };
        stopped.close().await;
        Err(error.into())
    }

    /// Returns once the records are released.
    pub async fn close(self) {
        let closed = self.store.closed();
        drop(self);
        closed.await;
    }
}

/// For the jobs, which run on threads of their own.
pub fn wait<T>(future: impl Future<Output = T>) -> T {
    tokio::runtime::Handle::current().block_on(future)
}
