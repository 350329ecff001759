//! The resident process of a home.

use std::convert::Infallible;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;
use std::{fmt, io};

use ghostor_io::agent::{self, Offer};
use ghostor_io::socket::Socket;
use ghostor_io::{EmbeddedTor, Route, TorStanding, blocking, files};
use ghostor_proto::{Endpoint, Hash};

use crate::error::{Error, Result};
use crate::home::{Home, Settings, read_pinned};
use crate::{Options, User, catalog};

const READ_SETTINGS_EVERY: Duration = Duration::from_secs(1);
const SETTLING: Duration = Duration::from_millis(250);

/// Keeps Tor started for a home, with some unused circuits to its server.
///
/// While it runs, every [`User`](crate::User) and verifier of that home under this account, in any
/// process, connects through it. Without it they start a Tor of their own. It follows changes to
/// the home's settings, [syncs the catalog](crate::User::sync_catalog) at a random time each day, and
/// reports through `tracing`.
///
/// ```no_run
/// # async fn example() -> Result<(), ghostor_sdk::Error> {
/// let agent = ghostor_sdk::Agent::bind("alice").await?;
/// tokio::spawn(agent.run());
/// # Ok(()) }
/// ```
pub struct Agent {
    home: PathBuf,
    socket: Socket,
    circuits: usize,
}

/// How a running agent's Tor stands.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum AgentStatus {
    /// Nothing has needed the built-in Tor.
    Idle,
    /// Tor is starting.
    Starting,
    /// Tor has started.
    #[non_exhaustive]
    Ready {
        /// The unused circuits that are waiting for a call.
        circuits: usize,
    },
    /// Tor did not start, or the settings cannot be used, for this reason. The agent keeps trying.
    Failed(String),
}

impl Agent {
    /// How many circuits are kept ready unless [`Agent::circuits`] says otherwise.
    pub const DEFAULT_CIRCUITS: u8 = 8;

    /// Becomes the agent of the home in this folder. Nothing is sent until [`Agent::run`].
    pub async fn bind(home: impl AsRef<Path>) -> Result<Self> {
        let home = std::path::absolute(home)?;
        // It is not kept open, so that it can migrate.
        Home::open(&home, Options::default()).await?;
        Plan::read(&home).await.map_err(Error::Tor)?;
        let socket = agent::bind(&home)?.ok_or_else(|| Error::AgentRunning(home.clone()))?;
        Ok(Self { home, socket, circuits: Self::DEFAULT_CIRCUITS.into() })
    }

    /// Keeps about this many circuits ready. To an onion service, so many are built in five minutes,
    /// at random times and however many are used. A call that finds none builds its own.
    pub fn circuits(self, circuits: u8) -> Self {
        Self { circuits: circuits.into(), ..self }
    }

    /// Where it listens.
    pub fn socket(&self) -> &Path {
        self.socket.path()
    }

    /// Serves until the future is dropped. It fails only if its socket is taken away.
    pub async fn run(self) -> Result<Infallible> {
        tokio::select! {
            failed = self.serve() => failed,
            never = catalog::keep_synced(|| User::open(&self.home)) => match never {},
        }
    }

    async fn serve(&self) -> Result<Infallible> {
        let mut plan = Plan::read(&self.home).await;
        loop {
            plan = tokio::select! {
                never = self.follow(&plan) => match never {},
                next = self.next_plan(&plan) => next?,
            };
            tracing::info!("the settings have changed");
        }
    }

    /// Asks the agent of the home in this folder. `None` if none is running.
    pub async fn status(home: impl AsRef<Path>) -> Result<Option<AgentStatus>> {
        let unusable = |error: io::Error| {
            io::Error::new(error.kind(), format!("the agent cannot be used: {error}"))
        };
        let standing = agent::standing(home.as_ref()).await.map_err(unusable)?;
        Ok(standing.map(|standing| match standing {
            TorStanding::Unstarted => AgentStatus::Idle,
            TorStanding::Starting => AgentStatus::Starting,
            TorStanding::Running { spares } => AgentStatus::Ready { circuits: spares as usize },
            TorStanding::Failed(problem) => AgentStatus::Failed(problem),
        }))
    }

    async fn follow(&self, plan: &Planned) -> Infallible {
        let plan = match plan {
            Ok(plan) => plan,
            // The edit may have been meant to hide the user, so the old settings do not stand.
            Err(problem) => {
                tracing::warn!("Tor is stopped until this is mended: {problem}");
                return agent::serve(&self.socket, Offer::Broken(problem.clone())).await;
            }
        };
        if plan.server.is_none() {
            tracing::info!(
                "this home's server is not reached through the built-in Tor, so no circuits are kept"
            );
        }
        let Some(tor) = &plan.tor else {
            return agent::serve(&self.socket, Offer::Nothing).await;
        };
        tokio::select! {
            never = agent::serve(&self.socket, Offer::Tor(tor.clone())) => never,
            never = tor.keep_ready(plan.server.as_ref(), self.circuits) => never,
        }
    }

    async fn next_plan(&self, current: &Planned) -> Result<Planned> {
        loop {
            tokio::time::sleep(READ_SETTINGS_EVERY).await;
            if !self.socket.is_in_place() {
                return Err(files::invalid(self.socket(), "the agent's socket was removed").into());
            }
            let next = Plan::read(&self.home).await;
            if is_same(&next, current) {
                continue;
            }
            // A file that is half saved may be valid, and lack its bridges.
            tokio::time::sleep(SETTLING).await;
            if is_same(&next, &Plan::read(&self.home).await) {
                return Ok(next);
            }
        }
    }
}

impl fmt::Debug for Agent {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Agent").field("home", &self.home).finish_non_exhaustive()
    }
}

/// What the settings ask of the agent.
struct Plan {
    /// `None` if the home has a proxy.
    tor: Option<Arc<EmbeddedTor>>,
    /// Set if it is reached through that Tor.
    server: Option<Endpoint>,
}

type Planned = std::result::Result<Plan, String>;

fn is_same(one: &Planned, other: &Planned) -> bool {
    one.as_ref().map(Plan::outline) == other.as_ref().map(Plan::outline)
}

impl Plan {
    async fn read(home: &Path) -> Planned {
        let home = home.to_owned();
        blocking(move || {
            let text = |error: io::Error| error.to_string();
            let (_, Settings { server, transport, .. }) =
                read_pinned(&home).map_err(|error| error.to_string())?;
            if transport.socks.is_some() {
                return Ok(Self { tor: None, server: None });
            }
            let tor = EmbeddedTor::resident(&home, &transport.tor).map_err(text)?;
            tor.validate()?;
            let server = Some(server.endpoint).filter(|to| Route::takes_tor(to, transport.direct));
            Ok(Self { tor: Some(Arc::new(tor)), server })
        })
        .await
    }

    fn outline(&self) -> (Option<Hash>, Option<&Endpoint>) {
        (self.tor.as_deref().map(EmbeddedTor::fingerprint), self.server.as_ref())
    }
}
