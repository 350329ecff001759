//! The ledger: one checkpoint for each server and epoch, which only that server can write, once.
//!
//! It is what stops a server from showing two users two pasts, so verifiers read it themselves and
//! never through the server. Not a stable interface.

pub mod mock;

use std::sync::Arc;

use async_trait::async_trait;
use ghostor_io::{Connection, Dialer};
use ghostor_proto::crypto::Signed;
use ghostor_proto::text::Inert;
use ghostor_proto::{
    Checkpoint, Descriptor, Endpoint, Epoch, LedgerIdentity, ServerId, ServerIdentity,
};

#[async_trait]
pub trait Ledger: Send + Sync {
    /// Writes the server's next checkpoint. Writing the same one again succeeds.
    async fn publish(
        &self,
        server: &ServerIdentity,
        checkpoint: &Signed<Checkpoint>,
    ) -> Result<(), LedgerError>;

    /// Reads final checkpoints from epoch `from` on: `most` at most, and one at least if any.
    async fn read(&self, server: ServerId, from: Epoch, most: u32) -> Result<Page, LedgerError>;

    async fn latest_final(&self, server: ServerId) -> Result<Option<Epoch>, LedgerError> {
        Ok(self.read(server, Epoch(0), 0).await?.latest_final)
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq, borsh::BorshSerialize, borsh::BorshDeserialize)]
pub struct Page {
    pub latest_final: Option<Epoch>,
    pub checkpoints: Vec<Signed<Checkpoint>>,
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum LedgerError {
    #[error("`{}` is not a ledger URL; expected http://HOST:PORT", Inert(.0))]
    BadUrl(String),
    #[error("the ledger cannot be reached: {}", Inert(.0))]
    Unreachable(String),
    #[error("this is not the ledger that the server's descriptor names")]
    WrongLedger,
    #[error("the checkpoint is not signed by its server")]
    NotTheServers,
    #[error("the ledger already holds a different checkpoint for epoch {0}")]
    AlreadyWritten(Epoch),
    #[error("the ledger expects the checkpoint of epoch {0} next")]
    OutOfOrder(Epoch),
}

/// The ledger at `url`. Each of its answers is checked against the identity in `server`.
pub fn connect(
    url: &str,
    server: &Descriptor,
    dialer: Arc<dyn Dialer>,
) -> Result<Arc<dyn Ledger>, LedgerError> {
    let (key, tls_key) = match server.ledger {
        LedgerIdentity::Mock(key) => (key, key),
        LedgerIdentity::Hosted(key) => (key, server.signing_key),
        _ => return Err(LedgerError::WrongLedger),
    };
    Ok(Arc::new(mock::Client { dialer, endpoint: endpoint_of(url)?, key, tls_key }))
}

/// Asks the ledger at `url` who it is, for the descriptor of a new server.
pub async fn identify(url: &str, dialer: Arc<dyn Dialer>) -> Result<LedgerIdentity, LedgerError> {
    let mock::Identity(key) =
        mock::call(Connection::new(dialer, endpoint_of(url)?, None), &mock::Identify).await?;
    Ok(LedgerIdentity::Mock(key))
}

pub fn endpoint_of(url: &str) -> Result<Endpoint, LedgerError> {
    let rest = url.trim().strip_prefix("http://").map(|rest| rest.trim_end_matches('/'));
    rest.and_then(|rest| rest.parse().ok()).ok_or_else(|| LedgerError::BadUrl(url.into()))
}
