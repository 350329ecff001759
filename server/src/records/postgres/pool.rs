//! Connections to the database, for callers that block.

use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use deadpool_postgres::{ClientWrapper, Manager, ManagerConfig, Object, PoolError};
use tokio::runtime::{Builder, Runtime};

use super::hosts::Hosts;
use super::url::Destination;
use crate::error::{StoreError, root_cause};

/// For reads outside a transaction. Exchanges have a connection of their own.
const READERS: usize = 8;
/// A database that has been silent for this long is taken to be away.
const TIMEOUT: Duration = Duration::from_secs(15);

/// What went wrong with the database, in words that hold no secret.
#[derive(Clone, Debug)]
pub struct Trouble(pub String);

impl From<tokio_postgres::Error> for Trouble {
    fn from(error: tokio_postgres::Error) -> Self {
        // The details of an error can quote a row.
        Self(error.as_db_error().map_or_else(|| root_cause(&error), |said| said.message().into()))
    }
}

impl From<PoolError> for Trouble {
    fn from(error: PoolError) -> Self {
        match error {
            PoolError::Backend(error) => error.into(),
            other => Self(other.to_string()),
        }
    }
}

pub struct Pool {
    name: String,
    hosts: Hosts,
    connections: deadpool_postgres::Pool,
    /// It has no thread: whoever waits for an answer drives the connections.
    runtime: Option<Runtime>,
    round_trips: AtomicU64,
}

impl Pool {
    pub fn new(url: &str) -> Result<Self, StoreError> {
        let unusable = |why: &str| StoreError::new(format_args!("bad PostgreSQL URL: {why}"));
        let destination = Destination::parse(url).map_err(unusable)?;
        let (name, tls) = (destination.name(), destination.tls().map_err(|why| unusable(&why))?);
        let hosts = Hosts::new(destination.config.clone(), tls);
        let manager =
            Manager::from_connect(destination.config, hosts.clone(), ManagerConfig::default());
        let pool = deadpool_postgres::Pool::builder(manager);
        Ok(Self {
            name,
            hosts,
            connections: pool.max_size(READERS).build().map_err(StoreError::new)?,
            runtime: Some(
                Builder::new_current_thread().enable_all().build().map_err(StoreError::new)?,
            ),
            round_trips: AtomicU64::new(0),
        })
    }

    /// Waits for one round trip.
    pub fn wait<T>(&self, work: impl Future<Output = Result<T, Trouble>>) -> Result<T, Trouble> {
        self.round_trips.fetch_add(1, Ordering::Relaxed);
        let silent = |_| Trouble(format!("it has not answered for {} s", TIMEOUT.as_secs()));
        self.wait_long(async { tokio::time::timeout(TIMEOUT, work).await.map_err(silent)? })
    }

    pub fn wait_long<T>(
        &self,
        work: impl Future<Output = Result<T, Trouble>>,
    ) -> Result<T, Trouble> {
        self.runtime.as_ref().ok_or_else(|| Trouble("it is closed".into()))?.block_on(work)
    }

    /// Runs a read on any connection, and once more on a new one: an idle one may have been cut.
    pub fn read<T>(
        &self,
        query: impl AsyncFn(&ClientWrapper) -> Result<T, Trouble>,
    ) -> Result<T, StoreError> {
        let once = || {
            let mut used = None;
            let read = self.wait(async { query(used.insert(self.connections.get().await?)).await });
            if read.is_err() {
                drop(used.map(Object::take));
                self.connections.retain(|_, _| false);
            }
            read
        };
        once().or_else(|_| once()).map_err(|trouble| self.away(trouble))
    }

    /// A new connection that never goes back to the pool.
    pub fn connect(&self) -> Result<ClientWrapper, Trouble> {
        self.wait(async {
            let (client, connection) = self.hosts.reach().await?;
            Ok(ClientWrapper::new(client, connection))
        })
    }

    pub fn away(&self, Trouble(why): Trouble) -> StoreError {
        StoreError::away(format_args!("PostgreSQL at {}: {why}", self.name))
    }

    pub fn round_trips(&self) -> u64 {
        self.round_trips.load(Ordering::Relaxed)
    }
}

impl Drop for Pool {
    /// A runtime that is simply dropped would panic inside another.
    fn drop(&mut self) {
        if let Some(runtime) = self.runtime.take() {
            runtime.shutdown_background();
        }
    }
}
