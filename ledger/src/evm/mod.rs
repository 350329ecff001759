//! A contract on an EVM chain, through JSON-RPC. Everything is read from the contract's state, so an
//! endpoint needs no old logs or blocks.

mod account;
mod blocks;
mod contract;
mod fees;
mod provider;
mod rpc;
mod sender;

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use alloy_primitives::{Address, TxKind};
use alloy_sol_types::SolCall;
use async_trait::async_trait;
use futures_util::future::try_join_all;
use ghostor_io::Dialer;
use ghostor_proto::crypto::Signed;
use ghostor_proto::{Checkpoint, Epoch, EvmLedger, Hash, ServerId, ServerIdentity};

pub use account::{Account, AccountKey};

use crate::{ChainFacts, Deposit, Ledger, LedgerError, Page, Paid, urls_in};
use blocks::Block;
use contract::{collectCall, publishCall};
use provider::{Provider, Session};
use sender::Sender;

pub struct Evm {
    pinned: EvmLedger,
    providers: Vec<Provider>,
    preferred: AtomicUsize,
    /// Only the server has one.
    sender: Option<Sender>,
}

impl Evm {
    pub fn reader(
        url: &str,
        pinned: EvmLedger,
        dialer: Arc<dyn Dialer>,
    ) -> Result<Self, LedgerError> {
        // Nothing in an answer is signed, so whoever is on the way could write it.
        match urls_in(url)?.iter().find(|url| !url.is_protected()) {
            Some(open) => Err(LedgerError::Unprotected(open.to_string())),
            None => Self::new(url, pinned, dialer),
        }
    }

    /// `most_gwei` bounds the fee for a unit of gas, whatever an endpoint suggests.
    pub fn writer(
        url: &str,
        account: Account,
        most_gwei: u64,
        dialer: Arc<dyn Dialer>,
    ) -> Result<Self, LedgerError> {
        let reader = Self::new(url, account.ledger()?, dialer)?;
        Ok(Self { sender: Some(Sender::new(account, most_gwei)), ..reader })
    }

    fn new(url: &str, pinned: EvmLedger, dialer: Arc<dyn Dialer>) -> Result<Self, LedgerError> {
        let providers =
            urls_in(url)?.into_iter().map(|url| Provider::new(url, pinned, dialer.clone()));
        Ok(Self { pinned, providers: providers.collect(), preferred: 0.into(), sender: None })
    }

    /// Makes one try to get the contract into a block, unless it is in one.
    pub async fn deploy(&self) -> Result<(), LedgerError> {
        self.with_any(|mut session| async move { self.deploy_through(&mut session).await }).await
    }

    async fn deploy_through(&self, session: &mut Session<'_>) -> Result<(), LedgerError> {
        if session.has_contract(Block::Latest).await? {
            return Ok(());
        }
        let sent = self.sender()?.send(session, TxKind::Create, contract::creation_code()).await;
        if session.has_contract(Block::Latest).await? { Ok(()) } else { sent.and(Err(not_mined())) }
    }

    async fn publish_through(
        &self,
        session: &mut Session<'_>,
        checkpoint: &Signed<Checkpoint>,
    ) -> Result<(), LedgerError> {
        // A reorganization may have dropped even the contract, which then returns to its address.
        self.deploy_through(session).await?;
        if session.holds(checkpoint).await? {
            return Ok(());
        }
        let bytes = borsh::to_vec(checkpoint).map_err(|_| LedgerError::NotTheServers)?;
        let call = publishCall { epoch: checkpoint.claim().epoch.0, checkpoint: bytes.into() };
        let sent = self.sender()?.send(session, self.contract().into(), call.abi_encode()).await;
        // Whatever became of this transaction, an earlier one may have been mined meanwhile.
        if session.holds(checkpoint).await? { Ok(()) } else { sent.and(Err(not_mined())) }
    }

    /// For what needs no agreement. After a failure the next endpoint is the one to try: at once if
    /// this one is down, and otherwise the next time.
    async fn with_any<'a, T, F: Future<Output = Result<T, LedgerError>>>(
        &'a self,
        work: impl Fn(Session<'a>) -> F,
    ) -> Result<T, LedgerError> {
        let (mut outcome, count) = (Err(LedgerError::WrongLedger), self.providers.len());
        for at in (0..count).cycle().skip(self.preferred.load(Relaxed)).take(count) {
            outcome = work(self.providers[at].session()).await;
            self.preferred.store((at + usize::from(outcome.is_err())) % count, Relaxed);
            if !matches!(outcome, Err(LedgerError::Unreachable(_))) {
                break;
            }
        }
        outcome
    }

    fn sender(&self) -> Result<&Sender, LedgerError> {
        self.sender.as_ref().ok_or(LedgerError::NotTheServers)
    }

    fn contract(&self) -> Address {
        self.pinned.contract.into()
    }
}

fn not_mined() -> LedgerError {
    LedgerError::NotMined("it is in no block yet".into())
}

#[async_trait]
impl Ledger for Evm {
    async fn publish(
        &self,
        server: &ServerIdentity,
        checkpoint: &Signed<Checkpoint>,
    ) -> Result<(), LedgerError> {
        // The contract cannot tell, and would keep it for ever.
        if !server.check(checkpoint).is_ok_and(|checkpoint| !checkpoint.is_oversized()) {
            return Err(LedgerError::NotTheServers);
        }
        self.with_any(
            |mut session| async move { self.publish_through(&mut session, checkpoint).await },
        )
        .await
    }

    /// What all endpoints hold as final. One may be behind another, but must not contradict it.
    async fn read(&self, _: ServerId, from: Epoch, most: u32) -> Result<Page, LedgerError> {
        let pages = self.providers.iter().map(|provider| provider.final_page(from, most));
        let mut pages = try_join_all(pages).await?.into_iter();
        let mut agreed = pages.next().unwrap_or_default();
        for page in pages {
            let pairs = agreed.checkpoints.iter().zip(&page.checkpoints);
            if let Some((_, epoch)) = pairs.zip(from.0..).find(|((one, other), _)| one != other) {
                return Err(LedgerError::Disagreement(Epoch(epoch)));
            }
            agreed.latest_final = agreed.latest_final.min(page.latest_final);
            agreed.checkpoints.truncate(page.checkpoints.len());
        }
        Ok(agreed)
    }

    async fn newest(&self, _: ServerId) -> Result<Option<Signed<Checkpoint>>, LedgerError> {
        let may_deploy = self.sender.is_some();
        self.with_any(|mut session| async move {
            match session.newest().await {
                Err(LedgerError::NoContract) if may_deploy => Ok(None),
                newest => newest,
            }
        })
        .await
    }

    async fn chain_facts(&self) -> Result<Option<ChainFacts>, LedgerError> {
        let account = Address::from(self.pinned.account);
        let balance_wei =
            self.with_any(|mut session| async move { session.balance(account).await }).await?;
        let (contract, account) = (self.contract().to_string(), account.to_string());
        Ok(Some(ChainFacts { chain_id: self.pinned.chain_id, contract, account, balance_wei }))
    }

    async fn deposit(&self, order: Hash) -> Result<Deposit, LedgerError> {
        let seen = try_join_all(self.providers.iter().map(|provider| provider.paid(order))).await?;
        let least = |at: usize| seen.iter().map(|pair| pair[at]).min().unwrap_or(Paid::default());
        // Worked out here: an endpoint must not be able to say where to pay.
        let address = contract::deposit_address(self.contract(), order).to_string();
        Ok(Deposit { chain_id: self.pinned.chain_id, address, latest: least(0), settled: least(1) })
    }

    async fn try_collecting(&self) -> Result<(), LedgerError> {
        self.with_any(|mut session| async move { session.try_forwarder().await }).await
    }

    async fn collect(&self, orders: &[Hash]) -> Result<(), LedgerError> {
        let call = &collectCall { orders: orders.iter().map(|order| order.0.into()).collect() };
        let (sender, contract) = (self.sender()?, self.contract().into());
        self.with_any(|mut session| async move {
            sender.send(&mut session, contract, call.abi_encode()).await
        })
        .await
    }
}
