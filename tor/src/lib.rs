//! Tor inside the process, by way of Arti. Not a stable interface.
//!
//! This crate knows nothing of the rest, and boxes its futures, so that Arti's generic code is
//! compiled here once and not again with each change elsewhere.

mod bootstrap;
mod circuit;
mod config;
#[cfg(feature = "onion-service")]
mod onion;

use std::sync::Arc;
use std::time::Duration;

use arti_client::{ErrorKind, HasKind, TorClient};
use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::sync::Mutex;
use tokio::time::{Instant, sleep, timeout};

pub use config::Config;
#[cfg(feature = "onion-service")]
pub use onion::OnionService;

use circuit::{Failures, SingleUse};

/// Calls that queued behind a failed start share its failure, and do not each wait for their own.
const FAILURE_STANDS_FOR: Duration = Duration::from_secs(10);
const ENTRY_RETRY: Duration = Duration::from_millis(250);

type Client = TorClient<tor_rtcompat::PreferredRuntime>;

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
    failures: Failures,
}

enum State {
    Unstarted,
    Failed(Instant, Error),
    Running(Arc<Client>),
}

impl Tor {
    pub fn new(config: Config) -> Self {
        Self { config, state: Mutex::new(State::Unstarted), failures: Failures::default() }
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
            let client = self.client().await?;
            let prefs = self.failures.preferences(label);
            // With a stored directory a start succeeds before any guard or bridge has answered.
            let mut no_entry = None;
            let attempts = async {
                loop {
                    match client.connect_with_prefs((host, port), &prefs).await {
                        Err(error) if error.kind() == ErrorKind::TorAccessFailed => {
                            no_entry = Some(explain(&error));
                            sleep(ENTRY_RETRY).await;
                        }
                        other => return other,
                    }
                }
            };
            let connected = timeout(self.config.timeout, attempts).await;
            if let (Some(label), Err(_) | Ok(Err(_))) = (label, &connected) {
                self.failures.note(label);
            }
            let status = client.bootstrap_status();
            match connected {
                Ok(Ok(stream)) if label.is_none() => Ok(Box::new(SingleUse(stream)) as _),
                Ok(Ok(stream)) => Ok(Box::new(stream) as Box<dyn Stream>),
                Ok(Err(error)) => Err(explain(&error)),
                Err(_) if !status.ready_for_traffic() => Err(Error::Network(status.to_string())),
                Err(_) => {
                    Err(no_entry.unwrap_or(Error::Host("Tor found no way to it in time".into())))
                }
            }
        };
        connect.boxed()
    }

    async fn client(&self) -> Result<Arc<Client>, Error> {
        let mut state = self.state.lock().await;
        match &*state {
            State::Running(client) => return Ok(client.clone()),
            State::Failed(at, error) if at.elapsed() < FAILURE_STANDS_FOR => {
                return Err(error.clone());
            }
            State::Failed(..) | State::Unstarted => {}
        }
        let started = bootstrap::start(&self.config).await;
        *state = match &started {
            Ok(client) => State::Running(client.clone()),
            Err(error) => State::Failed(Instant::now(), error.clone()),
        };
        started
    }
}

fn explain(error: &arti_client::Error) -> Error {
    match error.kind() {
        ErrorKind::TorAccessFailed | ErrorKind::ClockSkew | ErrorKind::DirectoryExpired => {
            Error::Network(error.kind().to_string())
        }
        ErrorKind::OnionServiceNotFound | ErrorKind::OnionServiceNotRunning => {
            Error::Host("the onion service is not running, or has only just started".into())
        }
        ErrorKind::RemoteStreamError | ErrorKind::RemoteConnectionRefused => {
            Error::Host("Tor got there, but nothing answers on that port".into())
        }
        kind => Error::Host(format!("through Tor: {kind}")),
    }
}

/// An error with its causes, which is where Arti says what went wrong.
fn in_full(error: &(dyn std::error::Error + 'static)) -> String {
    let causes = std::iter::successors(Some(error), |error| error.source());
    causes.map(ToString::to_string).collect::<Vec<_>>().join(": ")
}
