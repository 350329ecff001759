//! The ledger: one checkpoint for each server and epoch, which only that server can write, once.
//!
//! It is what stops a server from showing two users two pasts, so verifiers read it themselves and
//! never through the server. Not a stable interface.

mod deposit;
#[cfg(feature = "evm")]
pub mod evm;
pub mod mock;

use std::sync::Arc;

use async_trait::async_trait;
use ghostor_io::{Connection, Dialer, WebUrl};
use ghostor_proto::crypto::Signed;
use ghostor_proto::text::Inert;
use ghostor_proto::{
    Checkpoint, Descriptor, Endpoint, Epoch, Hash, LedgerIdentity, ParseError, ServerId,
    ServerIdentity,
};

pub use deposit::{Deposit, GWEI, Paid};

const MAX_URLS: usize = 8;

#[async_trait]
pub trait Ledger: Send + Sync {
    /// Writes the server's next checkpoint, which may take time to become final. Writing the same
    /// one again succeeds.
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

    /// The last checkpoint that has been written, final or not. It is for the server, never for
    /// verifying.
    async fn newest(&self, server: ServerId) -> Result<Option<Signed<Checkpoint>>, LedgerError> {
        let Some(latest) = self.latest_final(server).await? else { return Ok(None) };
        Ok(self.read(server, latest, 1).await?.checkpoints.pop())
    }

    /// `None` unless the ledger is on a chain.
    async fn chain_facts(&self) -> Result<Option<ChainFacts>, LedgerError> {
        Ok(None)
    }

    /// What has been paid for the order with this hash.
    async fn deposit(&self, _order: Hash) -> Result<Deposit, LedgerError> {
        Err(LedgerError::NoPayments)
    }

    /// Finds out, with no transaction, whether what is paid could ever leave an order's address.
    async fn try_collecting(&self) -> Result<(), LedgerError> {
        Err(LedgerError::NoPayments)
    }

    /// Moves what has been paid for these orders to the server's account.
    async fn collect(&self, _orders: &[Hash]) -> Result<(), LedgerError> {
        Err(LedgerError::NoPayments)
    }
}

pub struct ChainFacts {
    pub chain_id: u64,
    pub contract: String,
    pub account: String,
    pub balance_wei: u128,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, borsh::BorshSerialize, borsh::BorshDeserialize)]
pub struct Page {
    pub latest_final: Option<Epoch>,
    pub checkpoints: Vec<Signed<Checkpoint>>,
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum LedgerError {
    #[error(transparent)]
    BadUrl(#[from] ParseError),
    #[error(
        "anyone on the way to {0} could forge its answers; use https, loopback or an onion address"
    )]
    Unprotected(String),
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
    #[error("the endpoint is on chain {found}, and the server's ledger on chain {expected}")]
    WrongChain { expected: u64, found: u64 },
    #[error("the chain has no contract at the address that the server's descriptor names")]
    NoContract,
    #[error(
        "the contract that the server's descriptor names is not Ghostor's, so it promises nothing"
    )]
    ForeignContract,
    #[error("the ledger's endpoints disagree about the checkpoint of epoch {0}")]
    Disagreement(Epoch),
    #[error("what the ledger holds for epoch {0} is no checkpoint of this server's")]
    NoCheckpoint(Epoch),
    #[error("the account {account} needs {needed_wei} wei for its next transaction; send it funds")]
    Unfunded { account: String, needed_wei: u128 },
    #[error("the transaction has not been mined: {}", Inert(.0))]
    NotMined(String),
    #[error("no transaction was sent: {0}")]
    OverLimit(String),
    #[error("this chain has no working SELFDESTRUCT, so a payment on it would be locked for ever")]
    CannotCollect,
    #[error("the account's key is damaged")]
    BadAccount,
    #[error("a mock ledger takes no payments")]
    NoPayments,
    #[error("the ledger is on an EVM chain, and this program was built without the `evm` feature")]
    NotBuiltIn,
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
        #[cfg(feature = "evm")]
        LedgerIdentity::Evm(pinned) => return Ok(Arc::new(evm::Evm::reader(url, pinned, dialer)?)),
        _ => return Err(LedgerError::NotBuiltIn),
    };
    Ok(Arc::new(mock::Client { dialer, endpoint: endpoint_of(url)?, key, tls_key }))
}

/// Asks the ledger at `url` who it is, for the descriptor of a new server.
pub async fn identify(url: &str, dialer: Arc<dyn Dialer>) -> Result<LedgerIdentity, LedgerError> {
    let mock::Identity(key) =
        mock::call(Connection::new(dialer, endpoint_of(url)?, None), &mock::Identify).await?;
    Ok(LedgerIdentity::Mock(key))
}

/// A ledger's URL is one or, for a chain, several with commas between them.
pub fn urls_in(url: &str) -> Result<Vec<WebUrl>, LedgerError> {
    if url.split(',').count() > MAX_URLS {
        return Err(ParseError::new("ledger URL", "it names over 8 endpoints").into());
    }
    Ok(url.split(',').map(str::parse).collect::<Result<_, _>>()?)
}

fn endpoint_of(mock_url: &str) -> Result<Endpoint, LedgerError> {
    let rest = mock_url.trim().strip_prefix("http://").map(|rest| rest.trim_end_matches('/'));
    let expected = "a mock ledger is at http://HOST:PORT; a server on a chain needs `ghostor ledger deploy` first";
    Ok(rest.and_then(|rest| rest.parse().ok()).ok_or(ParseError::new("ledger URL", expected))?)
}
