//! What every part of a running server shares.

use std::ops::Range;
use std::sync::Arc;
use std::time::{SystemTime, UNIX_EPOCH};

use ghostor_io::{blocking, cores};
use ghostor_ledger::Ledger;
use ghostor_proto::{Format, Rejection, ServerId};
use tokio::sync::{RwLock, Semaphore};

use crate::admission::Admission;
use crate::blobs::Blobs;
use crate::disk::Disk;
use crate::epochs::Epochs;
use crate::identity::Identity;
use crate::issuing::{Till, tills};
use crate::keeper::Keeping;
use crate::monitor::Monitor;
use crate::objects::Statements;
use crate::room::Rooms;
use crate::store::{Key, Records, Store, StoreError};
use crate::{Error, Settings};

/// What a server is made from.
pub struct Parts {
    pub identity: Arc<Identity>,
    pub settings: Settings,
    pub records: Arc<dyn Records>,
    pub blobs: Arc<dyn Blobs>,
    pub ledger: Arc<dyn Ledger>,
    pub disk: Disk,
}

/// A server without its sockets and timers.
pub struct Node {
    pub(crate) identity: Arc<Identity>,
    pub(crate) settings: Settings,
    pub(crate) blobs: Arc<dyn Blobs>,
    pub(crate) ledger: Arc<dyn Ledger>,
    pub(crate) admission: Admission,
    pub(crate) tills: Vec<Box<dyn Till>>,
    pub(crate) epochs: Epochs,
    pub(crate) keeping: Keeping,
    pub(crate) statements: Statements,
    pub(crate) rooms: Rooms,
    /// For the calls that keep a thread busy, so that they cannot take all threads, or much memory.
    pub(crate) workers: Arc<Semaphore>,
    /// Written by whoever in this process deletes content or history, and read by whoever needs them to stay.
    pub(crate) upkeep: Arc<RwLock<()>>,
    pub(crate) disk: Disk,
    pub(crate) monitor: Monitor,
    pub(crate) store: Store,
}

impl Node {
    pub async fn open(parts: Parts) -> Result<Arc<Self>, Error> {
        let node = Self::assemble(parts)?;
        let resumed = node.resume_epochs().await;
        node.unless(resumed).await
    }

    /// For looking at a stopped server: nothing is signed, sealed or published.
    pub(crate) async fn as_it_is(parts: Parts) -> Result<Arc<Self>, Error> {
        let node = Self::assemble(parts)?;
        let loaded = node.kept_epochs().await.map(drop);
        node.unless(loaded.map_err(Into::into)).await
    }

    fn assemble(parts: Parts) -> Result<Arc<Self>, Error> {
        let Parts { identity, settings, records, blobs, ledger, disk } = parts;
        let is_shared = records.shared().is_some();
        Ok(Arc::new(Self {
            admission: Admission::new(&settings, is_shared.then(|| identity.signing.secret())),
            tills: tills(&settings),
            rooms: Rooms::new(&settings),
            workers: Semaphore::new(2 * cores()).into(),
            epochs: Epochs::default(),
            keeping: Keeping::new(is_shared),
            statements: Statements::default(),
            upkeep: Arc::default(),
            monitor: Monitor::default(),
            store: Store::start(records)?,
            identity,
            settings,
            blobs,
            ledger,
            disk,
        }))
    }

    async fn unless(self: Arc<Self>, failed: Result<(), Error>) -> Result<Arc<Self>, Error> {
        let Err(error) = failed else { return Ok(self) };
        self.close().await;
        Err(error)
    }

    /// Returns once every other handle is gone too, and the records are released.
    pub(crate) async fn close(self: Arc<Self>) {
        let closed = self.store.closed();
        drop(self);
        closed.await;
    }

    /// Runs `work` on a thread, once one of the workers is free.
    pub(crate) async fn labour<T: Send + 'static>(
        self: Arc<Self>,
        work: impl FnOnce(&Self) -> T + Send + 'static,
    ) -> T {
        let turn = self.workers.clone().acquire_owned().await;
        blocking(move || (work(&self), turn).0).await
    }

    /// Stores report a full disk in many ways, or not at all, so the disk is asked.
    pub(crate) fn explain(&self, rejection: Rejection) -> Rejection {
        match rejection {
            Rejection::Unavailable(_) => self.disk.require_room(0).err().unwrap_or(rejection),
            other => other,
        }
    }

    pub(crate) fn pages<T>(self: &Arc<Self>, range: Range<Key<T>>, size: usize) -> Pages<'_, T> {
        Pages { node: self, rest: range, size }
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

/// Goes through a range of rows a page at a time.
pub struct Pages<'a, T> {
    node: &'a Arc<Node>,
    rest: Range<Key<T>>,
    size: usize,
}

impl<T: Format + Send + 'static> Pages<'_, T> {
    pub async fn next(&mut self) -> Result<Option<Vec<(Key<T>, T)>>, StoreError> {
        let rows = self.node.scan(self.rest.clone(), self.size).await?;
        let Some((last, _)) = rows.last() else { return Ok(None) };
        self.rest.start = last.successor();
        Ok(Some(rows))
    }
}

/// Milliseconds since 1970. No rule of the protocol depends on it.
pub fn now() -> u64 {
    SystemTime::now().duration_since(UNIX_EPOCH).map_or(0, millis)
}

pub fn millis(duration: std::time::Duration) -> u64 {
    duration.as_millis().try_into().unwrap_or(u64::MAX)
}
