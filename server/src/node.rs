//! What every part of a running server shares.

use std::ops::Range;
use std::sync::Arc;
use std::time::{SystemTime, UNIX_EPOCH};

use ghostor_io::blocking;
use ghostor_ledger::Ledger;
use ghostor_proto::{Format, ServerId};

use crate::admission::Admission;
use crate::blobs::Blobs;
use crate::epochs::Epochs;
use crate::identity::Identity;
use crate::objects::Leases;
use crate::store::{Key, Records, Store, StoreError};
use crate::{Error, Settings};

/// What a server is made from.
pub struct Parts {
    pub identity: Arc<Identity>,
    pub settings: Settings,
    pub records: Box<dyn Records>,
    pub blobs: Arc<dyn Blobs>,
    pub ledger: Arc<dyn Ledger>,
}

/// A server without its sockets and timers.
pub struct Node {
    pub(crate) identity: Arc<Identity>,
    pub(crate) settings: Settings,
    pub(crate) blobs: Arc<dyn Blobs>,
    pub(crate) ledger: Arc<dyn Ledger>,
    pub(crate) admission: Admission,
    pub(crate) epochs: Epochs,
    pub(crate) leases: Leases,
    pub(crate) store: Store,
}

impl Node {
    pub async fn open(parts: Parts) -> Result<Arc<Self>, Error> {
        let Parts { identity, settings, records, blobs, ledger } = parts;
        let node = Arc::new(Self {
            admission: Admission::new(&settings),
            epochs: Epochs::default(),
            leases: Leases::default(),
            store: Store::start(records)?,
            identity,
            settings,
            blobs,
            ledger,
        });
        if let Err(error) = node.resume_epochs().await {
            let closed = node.store.closed();
            drop(node);
            closed.await;
            return Err(error);
        }
        Ok(node)
    }

    pub(crate) fn id(&self) -> ServerId {
        self.identity.public.id()
    }

    /// [`Store::scan_settled`], off the runtime's threads.
    pub(crate) async fn scan<T: Format + Send + 'static>(
        self: &Arc<Self>,
        range: Range<Key<T>>,
        limit: usize,
    ) -> Result<Vec<(Key<T>, T)>, StoreError> {
        let node = self.clone();
        blocking(move || node.store.scan_settled(range, limit)).await
    }
}

/// Milliseconds since 1970. No rule of the protocol depends on it.
pub fn now() -> u64 {
    SystemTime::now().duration_since(UNIX_EPOCH).map_or(0, millis)
}

pub fn millis(duration: std::time::Duration) -> u64 {
    duration.as_millis().try_into().unwrap_or(u64::MAX)
}
