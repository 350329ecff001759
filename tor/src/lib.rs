//! Tor inside the process, by way of Arti. Not a stable interface.
//!
//! This crate knows nothing of the rest, and boxes its futures, so that Arti's generic code is
//! compiled here once and not again with each change elsewhere.

mod bootstrap;
mod circuit;
mod config;
#[cfg(feature = "onion-service")]
mod onion;
mod prebuilt;
mod resident;
mod retry;
mod runtime;
mod spares;
mod visit;

use std::sync::Arc;
use std::time::Duration;

use arti_client::{DataStream, ErrorKind, TorClient};
use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::sync::Mutex;
use tokio::time::{Instant, sleep, timeout};

pub use config::Config;
#[cfg(feature = "onion-service")]
pub use onion::OnionService;
pub use resident::Standing;

use bootstrap::Started;
use circuit::{Groups, SingleUse};
use prebuilt::Prebuilt;
use retry::Retries;
use spares::Spares;

/// Calls that queued behind a failed start share its failure, and do not each wait for their own.
const FAILURE_STANDS_FOR: Duration = Duration::from_secs(10);
const BETWEEN_CIRCUITS: Duration = Duration::from_millis(250);
/// For an onion service's answer on the first circuit. Each further one gets so much more.
const ONION_PATIENCE: Duration = Duration::from_secs(10);

type Client = TorClient<runtime::Runtime>;

pub trait Stream: AsyncRead + AsyncWrite + Send + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin> Stream for T {}

#[derive(Clone, Debug, thiserror::Error)]
pub enum Error {
    #[error("Tor cannot be set up: {0}")]
    Setup(String),
    #[error(
        "cannot reach the Tor network ({0}). Check the internet connection and this machine's \
         clock. Where Tor is blocked, set `bridges`; on a slow link, raise `tor_timeout`"
    )]
    Network(String),
    /// Tor works, and the host does not answer.
    #[error("{0}")]
    Host(String),
}

/// Does nothing, on disk or on the network, until it is first used.
pub struct Tor {
    config: Config,
    state: Mutex<State>,
    groups: Groups,
    spares: Spares<Prebuilt>,
    is_resident: bool,
}

enum State {
    Unstarted,
    Failed(Instant, Error),
    Running(Arc<Started>),
}

impl Tor {
    pub fn new(config: Config) -> Self {
        let (state, groups) = (Mutex::new(State::Unstarted), Groups::default());
        Self { config, state, groups, spares: Spares::new(), is_resident: false }
    }

    pub fn config(&self) -> &Config {
        &self.config
    }

    /// Streams share a circuit only if they have the same `label`. Tor resolves `host`.
    pub fn connect<'a>(
        &'a self,
        host: &'a str,
        port: u16,
        label: Option<[u8; 32]>,
    ) -> BoxFuture<'a, Result<Box<dyn Stream>, Error>> {
        let connect = async move {
            let (tor, mut last_failure) = (self.started().await?, None);
            let attempts = self.try_circuits(&tor, (host, port), label, &mut last_failure);
            match timeout(self.config.timeout, attempts).await {
                Ok(Ok(stream)) if label.is_none() => Ok(Box::new(SingleUse(stream)) as _),
                Ok(Ok(stream)) => Ok(Box::new(stream) as Box<dyn Stream>),
                Ok(Err(failure)) => Err(explain(failure)),
                Err(_) => {
                    self.shun(label);
                    let status = tor.client.bootstrap_status();
                    Err(match last_failure {
                        _ if !status.ready_for_traffic() => Error::Network(status.to_string()),
                        Some(failure) => explain(failure),
                        None => Error::Host("Tor found no way to it in time".into()),
                    })
                }
            }
        };
        connect.boxed()
    }

    /// Has the next stream under `label` take a new circuit, as one without a label always does.
    pub fn shun(&self, label: Option<[u8; 32]>) {
        self.groups.forget(label);
    }

    /// Goes on for as long as another circuit may do better.
    async fn try_circuits(
        &self,
        tor: &Started,
        to: (&str, u16),
        label: Option<[u8; 32]>,
        last_failure: &mut Option<ErrorKind>,
    ) -> Result<DataStream, ErrorKind> {
        let is_onion = to.0.ends_with(".onion");
        let (mut retries, mut patience) = (Retries::default(), ONION_PATIENCE);
        let mut group = self.groups.of(label);
        if let Some(circuit) = group.prebuilt(&self.spares, to) {
            match circuit.connect(patience).await {
                Ok(stream) => return Ok(stream),
                // It may have gone bad while it waited, so its failure says nothing of the host.
                Err(_) => self.shun(label),
            }
            group = self.groups.of(label);
        }
        loop {
            // One spare at most, or a host that is down would use them all up.
            group.do_without_spare();
            let outcome = match is_onion {
                true => group.to_onion(tor, to, patience).await,
                false => group.through_exit(tor, to).await,
            };
            let Err(failure) = outcome else { return outcome };
            self.shun(label);
            if !retries.allow_after(*last_failure.insert(failure), is_onion) {
                return outcome;
            }
            patience += ONION_PATIENCE;
            drop(group);
            sleep(BETWEEN_CIRCUITS).await;
            group = self.groups.of(label);
        }
    }

    async fn started(&self) -> Result<Arc<Started>, Error> {
        let mut state = self.state.lock().await;
        match &*state {
            State::Running(tor) => return Ok(tor.clone()),
            State::Failed(at, error) if at.elapsed() < FAILURE_STANDS_FOR => {
                return Err(error.clone());
            }
            State::Failed(..) | State::Unstarted => {}
        }
        let started = bootstrap::start(&self.config, self.is_resident).await;
        *state = match &started {
            Ok(tor) => State::Running(tor.clone()),
            Err(error) => State::Failed(Instant::now(), error.clone()),
        };
        started
    }
}

fn explain(failure: ErrorKind) -> Error {
    match failure {
        ErrorKind::TorAccessFailed | ErrorKind::ClockSkew | ErrorKind::DirectoryExpired => {
            Error::Network(failure.to_string())
        }
        ErrorKind::OnionServiceNotFound | ErrorKind::OnionServiceNotRunning => {
            Error::Host("the onion service is not running, or has only just started".into())
        }
        ErrorKind::RemoteStreamError | ErrorKind::RemoteConnectionRefused => {
            Error::Host("Tor got there, but nothing answers on that port".into())
        }
        ErrorKind::NoExit | ErrorKind::ExitPolicyRejected => {
            Error::Host("no Tor exit was found that allows its port".into())
        }
        kind => Error::Host(format!("through Tor: {kind}")),
    }
}

/// An error with its causes, which is where Arti says what went wrong.
fn in_full(error: &(dyn std::error::Error + 'static)) -> String {
    let causes = std::iter::successors(Some(error), |error| error.source());
    causes.map(ToString::to_string).collect::<Vec<_>>().join(": ")
}
