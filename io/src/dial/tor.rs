//! Embedded Tor as a dialer. In a build without it, the dialer fails.

use std::path::{Path, PathBuf};
use std::time::Duration;

use async_trait::async_trait;
use ghostor_proto::Endpoint;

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

#[cfg(feature = "tor")]
pub struct EmbeddedTor(pub ghostor_tor::Tor);

#[cfg(not(feature = "tor"))]
pub struct EmbeddedTor;

impl EmbeddedTor {
    /// Keeps its state in `tor/` under `folder`, and does not start until it is first used.
    #[cfg(feature = "tor")]
    pub fn new(folder: &Path, settings: &TorSettings) -> std::io::Result<Self> {
        let arti =
            settings.config.as_ref().map(|file| crate::files::read_settings(&folder.join(file)));
        Ok(Self(ghostor_tor::Tor::new(ghostor_tor::Config {
            folder: folder.join("tor"),
            bridges: settings.bridges.clone(),
            arti: arti.transpose()?.unwrap_or_default(),
            timeout: settings.timeout,
        })))
    }

    #[cfg(not(feature = "tor"))]
    pub fn new(_: &Path, _: &TorSettings) -> std::io::Result<Self> {
        Ok(Self)
    }

    /// Checks the settings without starting Tor.
    pub fn validate(&self) -> Result<(), String> {
        #[cfg(feature = "tor")]
        self.0.config().validate()?;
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

    #[cfg(not(feature = "tor"))]
    async fn dial(&self, _: &Endpoint, _: Label) -> Result<Box<dyn Duplex>, DialError> {
        let advice = "this program was built without the `tor` feature; set `socks` to use a proxy";
        Err(DialError::Tor(advice.into()))
    }
}
