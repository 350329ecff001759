//! The mock ledger's calls, and its client.

use std::sync::Arc;

use async_trait::async_trait;
use borsh::{BorshDeserialize, BorshSerialize};
use ghostor_io::{Connection, Dialer, ExchangeError};
use ghostor_proto::crypto::{Signed, VerifyingKey};
use ghostor_proto::wire::Call;
use ghostor_proto::{
    Checkpoint, Descriptor, Endpoint, Epoch, Format, Hash, ServerId, ServerIdentity,
};

use crate::{Ledger, LedgerError, Page};

const MAX_RETRIES: u32 = 2;

ghostor_proto::calls! {
    Identify => Identity, "ledger/identify";
    Publish => Published, "ledger/publish";
    Read => ReadReply, "ledger/read";
}
ghostor_proto::formats!(Answer = "ledger/answer");

#[derive(BorshSerialize, BorshDeserialize)]
pub struct Identify;

#[derive(BorshSerialize, BorshDeserialize)]
pub struct Identity(pub VerifyingKey);

#[derive(BorshSerialize, BorshDeserialize)]
pub struct Publish {
    pub descriptor: Descriptor,
    pub checkpoint: Signed<Checkpoint>,
}

#[derive(BorshSerialize, BorshDeserialize)]
pub enum Published {
    Stored,
    WrongLedger,
    NotTheServers,
    AlreadyWritten,
    Expected(Epoch),
}

#[derive(BorshSerialize, BorshDeserialize)]
pub struct Read {
    pub server: ServerId,
    pub from: Epoch,
    pub most: u32,
    /// Keeps an old answer from being replayed.
    pub nonce: [u8; 16],
}

#[derive(BorshSerialize, BorshDeserialize)]
pub struct ReadReply(pub Signed<Answer>);

#[derive(BorshSerialize, BorshDeserialize)]
pub struct Answer {
    /// The hash of the [`Read`] that this answers.
    pub question: Hash,
    pub page: Page,
}

pub(crate) struct Client {
    pub dialer: Arc<dyn Dialer>,
    pub endpoint: Endpoint,
    pub key: VerifyingKey,
    pub tls_key: VerifyingKey,
}

impl Client {
    fn connection(&self) -> Connection {
        Connection::new(self.dialer.clone(), self.endpoint.clone(), Some(self.tls_key))
    }
}

#[async_trait]
impl Ledger for Client {
    async fn publish(
        &self,
        server: &ServerIdentity,
        checkpoint: &Signed<Checkpoint>,
    ) -> Result<(), LedgerError> {
        let publish =
            Publish { descriptor: server.descriptor().clone(), checkpoint: checkpoint.clone() };
        let published = call(self.connection(), &publish).await?;
        published.into_result(checkpoint.claim().epoch)
    }

    async fn read(&self, server: ServerId, from: Epoch, most: u32) -> Result<Page, LedgerError> {
        let read = Read { server, from, most, nonce: ghostor_proto::crypto::random() };
        let ReadReply(signed) = call(self.connection(), &read).await?;
        match signed.verify(&self.key) {
            Ok(answer) if answer.question == read.digest() => Ok(answer.page.clone()),
            _ => Err(LedgerError::WrongLedger),
        }
    }
}

impl Published {
    pub fn into_result(self, epoch: Epoch) -> Result<(), LedgerError> {
        match self {
            Self::Stored => Ok(()),
            Self::WrongLedger => Err(LedgerError::WrongLedger),
            Self::NotTheServers => Err(LedgerError::NotTheServers),
            Self::AlreadyWritten => Err(LedgerError::AlreadyWritten(epoch)),
            Self::Expected(next) => Err(LedgerError::OutOfOrder(next)),
        }
    }
}

pub(crate) async fn call<C: Call>(
    mut connection: Connection,
    call: &C,
) -> Result<C::Reply, LedgerError> {
    // Every call can safely be sent twice, and a circuit may die under any of them.
    let mut retries = 0..MAX_RETRIES;
    loop {
        match connection.exchange(call, None, Default::default()).await {
            Ok((reply, _)) => return Ok(reply),
            Err(ExchangeError::Lost(_)) if retries.next().is_some() => {}
            Err(error) => {
                return Err(LedgerError::Unreachable(format!(
                    "{}: {error}",
                    connection.endpoint()
                )));
            }
        }
    }
}
