//! One endpoint's view of the contract.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::Relaxed};

use alloy_primitives::{Address, Bytes, U64, U256};
use alloy_sol_types::{SolCall, abi};
use ghostor_io::{Dialer, WebUrl};
use ghostor_proto::crypto::Signed;
use ghostor_proto::{Checkpoint, Epoch, EvmLedger, Hash};
use serde_json::json;

use super::blocks::{Block, explain};
use super::contract::{self, paidCall, readCall};
use super::rpc::{Refused, Rpc};
use crate::{LedgerError, Page, Paid};

/// About 6 million gas and 200 kB, which is well inside what public endpoints allow a call.
const PAGE: u32 = 256;
/// So that a run of passing errors does not leave every later call tiny.
const SMALLEST_PAGE_KEPT: u32 = 32;
const LARGEST_CHECKPOINT: usize = 1152;

pub struct Provider {
    url: WebUrl,
    pinned: EvmLedger,
    dialer: Arc<dyn Dialer>,
    is_on_chain: AtomicBool,
    /// Our code cannot leave an address, so this is asked only until it holds.
    has_final_contract: AtomicBool,
    /// Shrinks to what the endpoint allows.
    page: AtomicU32,
}

/// Some requests to one endpoint, on one connection.
pub struct Session<'a> {
    provider: &'a Provider,
    pub rpc: Rpc,
}

impl Provider {
    pub fn new(url: WebUrl, pinned: EvmLedger, dialer: Arc<dyn Dialer>) -> Self {
        let (is_on_chain, has_final_contract) = Default::default();
        Self { url, pinned, dialer, is_on_chain, has_final_contract, page: PAGE.into() }
    }

    pub fn session(&self) -> Session<'_> {
        Session { provider: self, rpc: Rpc::new(&self.url, self.dialer.clone()) }
    }

    pub async fn final_page(&self, from: Epoch, most: u32) -> Result<Page, LedgerError> {
        self.session().page(Block::Finalized, from, most).await
    }

    /// In the latest block, and in the last final one.
    pub async fn paid(&self, order: Hash) -> Result<[Paid; 2], LedgerError> {
        let mut session = self.session();
        let settled = session.paid(Block::Finalized, order).await?;
        Ok([session.paid(Block::Latest, order).await?, settled])
    }
}

impl Session<'_> {
    pub async fn has_contract(&mut self, block: Block) -> Result<bool, LedgerError> {
        self.require_chain().await?;
        let Provider { pinned, has_final_contract, .. } = self.provider;
        if has_final_contract.load(Relaxed) {
            return Ok(true);
        }
        let place = json!([Address::from(pinned.contract), block]);
        let code: Bytes = match self.rpc.try_call("eth_getCode", place).await? {
            Ok(code) => code,
            Err(refused) => return Err(explain(&mut self.rpc, block, refused).await),
        };
        if !code.is_empty() && !contract::is_ours(&code) {
            return Err(LedgerError::ForeignContract);
        }
        has_final_contract.fetch_or(block == Block::Finalized && !code.is_empty(), Relaxed);
        Ok(!code.is_empty())
    }

    pub async fn balance(&mut self, account: Address) -> Result<u128, LedgerError> {
        self.require_chain().await?;
        let wei: U256 = self.rpc.call("eth_getBalance", json!([account, Block::Latest])).await?;
        Ok(wei.saturating_to())
    }

    pub async fn try_forwarder(&mut self) -> Result<(), LedgerError> {
        let from = Address::from(self.provider.pinned.account);
        let value = U64::from(self.balance(from).await?.min(1));
        let data = Bytes::from_static(&contract::FORWARDER_TRIAL);
        let trial = json!([{ "from": from, "value": value, "data": data }, Block::Latest]);
        match self.rpc.try_call::<Bytes>("eth_call", trial).await? {
            Ok(word) if word.len() != 32 => Err(self.rpc.unreachable("it runs no creation code")),
            Ok(word) if word.ends_with(&[1]) => Ok(()),
            Ok(_) => Err(LedgerError::CannotCollect),
            // Some chains end the whole call at the instruction, and not only the forwarder.
            Err(Refused(why)) => {
                let is_said = |sign: &&str| why.to_ascii_lowercase().contains(sign);
                match ["opcode", "selfdestruct", "revert"].iter().any(is_said) {
                    true => Err(LedgerError::CannotCollect),
                    false => Err(self.rpc.unreachable(why)),
                }
            }
        }
    }

    pub async fn newest(&mut self) -> Result<Option<Signed<Checkpoint>>, LedgerError> {
        let Some(last) = self.page(Block::Latest, Epoch(0), 0).await?.latest_final else {
            return Ok(None);
        };
        let newest = self.page(Block::Latest, last, 1).await?.checkpoints.pop();
        newest.map(Some).ok_or_else(|| self.rpc.unreachable("its chain changed between two reads"))
    }

    /// Whether the latest block has `checkpoint`. If not, it must be the one to come next.
    pub async fn holds(&mut self, checkpoint: &Signed<Checkpoint>) -> Result<bool, LedgerError> {
        let epoch = checkpoint.claim().epoch;
        let page = self.page(Block::Latest, epoch, 1).await?;
        match (page.checkpoints.first(), page.latest_final.map_or(Epoch(0), Epoch::next)) {
            (Some(written), _) if written == checkpoint => Ok(true),
            (Some(_), _) => Err(LedgerError::AlreadyWritten(epoch)),
            (None, next) if next == epoch => Ok(false),
            (None, next) => Err(LedgerError::OutOfOrder(next)),
        }
    }

    async fn page(&mut self, block: Block, from: Epoch, most: u32) -> Result<Page, LedgerError> {
        if !self.require_contract(block).await? {
            return Ok(Page::default());
        }
        let wanted = most.min(self.provider.page.load(Relaxed));
        let mut most = wanted;
        loop {
            match self.view(block, readCall { first: from.0, most }).await? {
                Ok(answer) => {
                    if most < wanted {
                        self.provider.page.fetch_min(most.max(SMALLEST_PAGE_KEPT), Relaxed);
                    }
                    return self.decode_page(&answer, from, most);
                }
                // Endpoints word their limits on gas and size in many ways.
                Err(_) if most > 1 => most /= 2,
                Err(refused) => return Err(explain(&mut self.rpc, block, refused).await),
            }
        }
    }

    /// From borrowed tokens, since a small answer can make many entries point at the same bytes.
    fn decode_page(&self, answer: &[u8], from: Epoch, most: u32) -> Result<Page, LedgerError> {
        let garbled = || self.rpc.unreachable("its answer is not the contract's");
        let (account, count, page) =
            abi::decode_sequence::<<readCall as SolCall>::ReturnToken<'_>>(answer)
                .map_err(|_| garbled())?;
        if Address::from_word(account.0) != self.provider.pinned.account {
            return Err(LedgerError::WrongLedger);
        }
        let count = u64::try_from(U256::from_be_bytes(count.0.0)).map_err(|_| garbled())?;
        if page.0.len() as u64 != count.saturating_sub(from.0).min(most.into()) {
            return Err(garbled());
        }
        let checkpoints = page.0.iter().zip(from.0..).map(|(bytes, epoch)| {
            let bytes = Some(bytes.0).filter(|bytes| bytes.len() <= LARGEST_CHECKPOINT);
            let checkpoint = bytes.and_then(|bytes| borsh::from_slice(bytes).ok());
            checkpoint.ok_or(LedgerError::NoCheckpoint(Epoch(epoch)))
        });
        Ok(Page {
            latest_final: Epoch(count).previous(),
            checkpoints: checkpoints.collect::<Result<_, _>>()?,
        })
    }

    async fn paid(&mut self, block: Block, order: Hash) -> Result<Paid, LedgerError> {
        if !self.require_contract(block).await? {
            return Ok(Paid::default());
        }
        let answer = match self.view(block, paidCall { order: order.0.into() }).await? {
            Ok(answer) => answer,
            Err(refused) => return Err(explain(&mut self.rpc, block, refused).await),
        };
        let paid =
            paidCall::abi_decode_returns(&answer).map_err(|error| self.rpc.unreachable(error))?;
        Ok(Paid {
            wei: paid.total.saturating_to(),
            uncollected_wei: paid.uncollected.saturating_to(),
        })
    }

    /// Returns false if the contract is mined, and `block` is from before that.
    async fn require_contract(&mut self, block: Block) -> Result<bool, LedgerError> {
        if self.has_contract(block).await? {
            return Ok(true);
        }
        let is_young = block == Block::Finalized && self.has_contract(Block::Latest).await?;
        if is_young { Ok(false) } else { Err(LedgerError::NoContract) }
    }

    async fn view(
        &mut self,
        block: Block,
        call: impl SolCall,
    ) -> Result<Result<Bytes, Refused>, LedgerError> {
        let (to, data) =
            (Address::from(self.provider.pinned.contract), Bytes::from(call.abi_encode()));
        self.rpc.try_call("eth_call", json!([{ "to": to, "data": data }, block])).await
    }

    async fn require_chain(&mut self) -> Result<(), LedgerError> {
        if !self.provider.is_on_chain.load(Relaxed) {
            let found = self.rpc.call::<U64>("eth_chainId", json!([])).await?.to();
            let expected = self.provider.pinned.chain_id;
            if found != expected {
                return Err(LedgerError::WrongChain { expected, found });
            }
            self.provider.is_on_chain.store(true, Relaxed);
        }
        Ok(())
    }
}
