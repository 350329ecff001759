//! Embedded Tor as a dialer. In a build without it, the dialer fails.

use std::convert::Infallible;
use std::path::{Path, PathBuf};
use std::time::Duration;

use async_trait::async_trait;
use borsh::{BorshDeserialize, BorshSerialize};
use ghostor_proto::{Endpoint, Hash};

use super::{DialError, Dialer, Duplex, Label};

#[derive(Clone, Debug)]
pub struct TorSettings {
    pub bridges: Vec<String>,
    /// A file of further settings, in Arti's format.
    pub config: Option<PathBuf>,
    pub timeout: Duration,
}

impl Default for TorSettings {
    fn default() -> Self {
        Self { bridges: Vec::new(), config: None, timeout: Duration::from_secs(90) }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub enum TorStanding {
    Unstarted,
    Starting,
    Failed(String),
    Running { spares: u32 },
}

#[cfg(feature = "tor")]
pub struct EmbeddedTor(pub ghostor_tor::Tor);

#[cfg(not(feature = "tor"))]
pub struct EmbeddedTor;

#[cfg(feature = "tor")]
impl EmbeddedTor {
    /// Keeps its state in `tor/` under `folder`, and does not start until it is first used.
    pub fn new(folder: &Path, settings: &TorSettings) -> std::io::Result<Self> {
        Ok(Self(ghostor_tor::Tor::new(config(folder, settings)?)))
    }

    /// Like [`Self::new`], but dropping it ends all of its connections at once.
    pub fn resident(folder: &Path, settings: &TorSettings) -> std::io::Result<Self> {
        Ok(Self(ghostor_tor::Tor::resident(config(folder, settings)?)))
    }

    /// Stands for all of its settings, with the content of the further file.
    pub fn fingerprint(&self) -> Hash {
        let ghostor_tor::Config { folder: _, bridges, arti, timeout } = self.0.config();
        let settings = borsh::to_vec(&(bridges, arti, timeout.as_millis())).unwrap_or_default();
        Hash::of("tor-settings", &[&settings])
    }

    pub fn standing(&self) -> TorStanding {
        use ghostor_tor::Standing;
        match self.0.standing() {
            Standing::Unstarted => TorStanding::Unstarted,
            Standing::Starting => TorStanding::Starting,
            Standing::Failed(problem) => TorStanding::Failed(problem),
            Standing::Running { spares } => TorStanding::Running { spares: spares as u32 },
        }
    }

    /// Keeps about `wanted` unused circuits ready for `to`.
    pub async fn keep_ready(&self, to: Option<&Endpoint>, wanted: usize) -> Infallible {
        self.0.keep_ready(to.map(|to| (to.host(), to.port())), wanted).await
    }

    /// Checks the settings without starting Tor.
    pub fn validate(&self) -> Result<(), String> {
        self.0.config().validate()
    }
}

#[cfg(feature = "tor")]
fn config(folder: &Path, settings: &TorSettings) -> std::io::Result<ghostor_tor::Config> {
    let arti = settings.config.as_ref().map(|file| crate::files::read_settings(&folder.join(file)));
    Ok(ghostor_tor::Config {
        folder: folder.join("tor"),
        bridges: settings.bridges.clone(),
        arti: arti.transpose()?.unwrap_or_default(),
        timeout: settings.timeout,
    })
}

#[cfg(not(feature = "tor"))]
impl EmbeddedTor {
    pub fn new(_: &Path, _: &TorSettings) -> std::io::Result<Self> {
        Ok(Self)
    }

    pub fn resident(_: &Path, _: &TorSettings) -> std::io::Result<Self> {
        Ok(Self)
    }

    pub fn fingerprint(&self) -> Hash {
        Hash::ZERO
    }

    pub fn standing(&self) -> TorStanding {
        TorStanding::Unstarted
    }

    pub async fn keep_ready(&self, _: Option<&Endpoint>, _: usize) -> Infallible {
        std::future::pending().await
    }

    pub fn validate(&self) -> Result<(), String> {
        Ok(())
    }
}

#[async_trait]
impl Dialer for EmbeddedTor {
    #[cfg(feature = "tor")]
    async fn dial(&self, to: &Endpoint, label: Label) -> Result<Box<dyn Duplex>, DialError> {
        match self.0.connect(to.host(), to.port(), label.shared()).await {
            Ok(stream) => Ok(Box::new(stream)),
            Err(ghostor_tor::Error::Host(cause)) => Err(DialError::Unreachable(cause)),
            Err(other) => Err(DialError::Tor(other.to_string())),
        }
    }

    #[cfg(feature = "tor")]
    fn shun_exit(&self, to: &Endpoint, label: Label) -> bool {
        self.0.shun(label.shared());
        !to.is_onion()
    }

    #[cfg(feature = "tor")]
    fn release(&self, label: Label) {
        self.0.shun(label.shared());
    }

    #[cfg(not(feature = "tor"))]
    async fn dial(&self, _: &Endpoint, _: Label) -> Result<Box<dyn Duplex>, DialError> {
        let advice = "this program was built without the `tor` feature; set `socks` to use a proxy";
        Err(DialError::Tor(advice.into()))
    }
}
