//! A Tor that stays between calls, and prepares for them.

use std::convert::Infallible;
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use tokio::time::{sleep, timeout};

use crate::prebuilt::Prebuilt;
use crate::spares::Pace;
use crate::{Config, FAILURE_STANDS_FOR, State, Tor};

/// Short, since the shared circuits that are open when this Tor ends are seen to end together.
const IDLE_LIFE_OF_A_LABEL: Duration = Duration::from_secs(60);

pub enum Standing {
    Unstarted,
    Starting,
    Failed(String),
    Running { spares: usize },
}

impl Tor {
    /// Dropping it ends all of its streams and its connections to the Tor network.
    pub fn resident(config: Config) -> Self {
        Self { is_resident: true, ..Self::new(config) }
    }

    pub fn standing(&self) -> Standing {
        match self.state.try_lock().as_deref() {
            Err(_) => Standing::Starting,
            Ok(State::Unstarted) => Standing::Unstarted,
            Ok(State::Failed(_, error)) => Standing::Failed(error.to_string()),
            Ok(State::Running(_)) => Standing::Running { spares: self.spares.count() },
        }
    }

    /// Starts, however many tries that takes, and keeps about `wanted` circuits ready for `to`.
    /// Without one, it starts when it is first used.
    pub fn keep_ready<'a>(
        &'a self,
        to: Option<(&'a str, u16)>,
        wanted: usize,
    ) -> BoxFuture<'a, Infallible> {
        let keep = async move {
            tokio::select! {
                never = self.groups.expire_after(IDLE_LIFE_OF_A_LABEL) => never,
                never = self.build_spares(to, wanted) => never,
            }
        };
        keep.boxed()
    }

    async fn build_spares(&self, to: Option<(&str, u16)>, wanted: usize) -> Infallible {
        let Some(to) = to else { return std::future::pending().await };
        let tor = loop {
            match self.started().await {
                Ok(tor) => break tor,
                Err(error) => tracing::warn!("{error}"),
            }
            sleep(FAILURE_STANDS_FOR).await;
        };
        tracing::info!("Tor has started");
        let build =
            || timeout(self.config.timeout, Prebuilt::new(&tor, to)).map(|built| built.ok()?);
        self.spares.keep(wanted, Pace::towards(to.0), rand::make_rng(), build).await
    }
}
