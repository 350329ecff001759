//! How a connection is made. Everything that a client sends goes through one [`Dialer`].

mod direct;
mod socks;
mod tor;

use std::sync::Arc;

use async_trait::async_trait;
use ghostor_proto::Endpoint;
use ghostor_proto::crypto::random;
use tokio::io::{AsyncRead, AsyncWrite};

pub use direct::{Direct, Ipv6Prefix};
pub use socks::Socks;
pub use tor::{EmbeddedTor, TorSettings, TorStanding};

pub trait Duplex: AsyncRead + AsyncWrite + Send + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin> Duplex for T {}

#[async_trait]
pub trait Dialer: Send + Sync {
    /// Opens a connection, in bounded time. No dialer falls back on another.
    async fn dial(&self, to: &Endpoint, label: Label) -> Result<Box<dyn Duplex>, DialError>;

    /// Has the next connection under `label` take another Tor exit. Returns false if it takes none
    /// that this dialer can choose.
    fn shun_exit(&self, _to: &Endpoint, _label: Label) -> bool {
        false
    }

    /// `label` is not used again, so its circuit need not be kept.
    fn release(&self, _label: Label) {}
}

/// Connections share a circuit, or an IPv6 source address, only if they have the same label.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Label {
    Alone,
    Shared([u8; 32]),
}

impl Label {
    pub(crate) fn shared(self) -> Option<[u8; 32]> {
        match self {
            Self::Alone => None,
            Self::Shared(bytes) => Some(bytes),
        }
    }

    fn bytes(self) -> [u8; 32] {
        self.shared().unwrap_or_else(random)
    }
}

/// Nothing was sent.
#[derive(Debug, thiserror::Error)]
pub enum DialError {
    #[error("the SOCKS proxy at {proxy} does not work: {cause}")]
    Proxy { proxy: Endpoint, cause: String },
    #[error("{0}")]
    Tor(String),
    #[error("{0}")]
    Unreachable(String),
    #[error("what answers there does not have the expected TLS key")]
    WrongKey,
}

/// Picks the transport by the address alone, for a machine that has no proxy.
pub struct Route {
    pub tor: Arc<dyn Dialer>,
    /// Set if hosts that need no Tor are to be reached without it.
    pub direct: Option<Direct>,
}

impl Route {
    pub fn takes_tor(to: &Endpoint, is_direct: bool) -> bool {
        to.loopback().is_none() && (!is_direct || to.is_onion())
    }
}

#[async_trait]
impl Dialer for Route {
    async fn dial(&self, to: &Endpoint, label: Label) -> Result<Box<dyn Duplex>, DialError> {
        match &self.direct {
            _ if Self::takes_tor(to, self.direct.is_some()) => self.tor.dial(to, label).await,
            Some(direct) if to.loopback().is_none() => direct.dial(to, label).await,
            _ => Direct::default().dial(to, label).await,
        }
    }

    fn shun_exit(&self, to: &Endpoint, label: Label) -> bool {
        self.direct.is_none() && to.loopback().is_none() && self.tor.shun_exit(to, label)
    }

    fn release(&self, label: Label) {
        self.tor.release(label);
    }
}
