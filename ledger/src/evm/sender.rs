//! Gets one transaction mined at a time. Nothing is stored: each try starts from what the chain has,
//! so a dropped transaction, a reorganization and a restart in mid-send all look the same.

use std::time::Duration;

use alloy_consensus::TxEip1559;
use alloy_primitives::{B256, Bytes, TxKind, U64, U128};
use serde_json::{Value, json};
use tokio::sync::Mutex;
use tokio::time::{Instant, sleep};

use super::account::{Account, next_nonce};
use super::blocks::{Block, Header, header};
use super::fees::{Fees, more_may_help};
use super::provider::Session;
use super::rpc::{Refused, Rpc};
use crate::{GWEI, LedgerError};

/// A try ends after so long. If blocks have passed it over by then, the next one offers more.
const LONGEST_WAIT: Duration = Duration::from_secs(45);
const SHORTEST_WAIT: Duration = Duration::from_secs(2);
const BLOCKS_OF_PATIENCE: u64 = 3;
/// Above what any of our transactions needs, whatever an endpoint estimates.
const MOST_GAS: u64 = 5_000_000;

pub struct Sender {
    account: Account,
    highest_fee: u128,
    /// A nonce, and an offer that was too low to get it mined.
    outbid: Mutex<Option<(u64, Fees)>>,
}

impl Sender {
    pub fn new(account: Account, most_gwei: u64) -> Self {
        Self { account, highest_fee: u128::from(most_gwei) * GWEI, outbid: Mutex::default() }
    }

    /// Returns once the nonce is used. That may have been by an earlier try, so the caller looks.
    pub async fn send(
        &self,
        session: &mut Session<'_>,
        to: TxKind,
        input: Vec<u8>,
    ) -> Result<(), LedgerError> {
        let (mut outbid, from) = (self.outbid.lock().await, self.account.address()?);
        let (balance, rpc, input) =
            (session.balance(from).await?, &mut session.rpc, Bytes::from(input));
        let nonce = next_nonce(rpc, from).await?;
        if to.is_create() && nonce != self.account.deploy_nonce {
            return Err(LedgerError::NoContract);
        }
        let gas_limit = gas_for(rpc, json!({ "from": from, "to": to.to(), "data": input })).await?;
        let Header { number, base_fee_per_gas: base } = header(rpc, Block::Latest).await?;
        let market = self.market(rpc, base.to()).await?;
        let needed_wei = market.most.saturating_mul(gas_limit.into());
        if balance < needed_wei {
            return Err(LedgerError::Unfunded { account: from.to_string(), needed_wei });
        }
        let limit = self.highest_fee.min(balance / u128::from(gas_limit));
        let fees = match *outbid {
            // With no room left the last offer is sent as it was, in case it has been dropped.
            Some((was, low)) if was == nonce => {
                market.above(low, limit).unwrap_or(low.within(limit))
            }
            _ => market,
        };

        let raw = Bytes::from(self.account.sign(TxEip1559 {
            chain_id: self.account.chain_id,
            max_fee_per_gas: fees.most,
            max_priority_fee_per_gas: fees.tip,
            nonce,
            gas_limit,
            to,
            input,
            ..TxEip1559::default()
        })?);
        let refusal = rpc.try_call::<B256>("eth_sendRawTransaction", json!([raw])).await?.err();
        // Even after a refusal: what stands in its way is an earlier try, which may yet be mined.
        let (start, mut pause) = (Instant::now(), Duration::from_millis(50));
        while next_nonce(rpc, from).await? == nonce {
            let blocks =
                header(rpc, Block::Latest).await?.number.saturating_sub(number).to::<u64>();
            let is_passed_over = blocks >= BLOCKS_OF_PATIENCE && start.elapsed() >= SHORTEST_WAIT;
            if is_passed_over || start.elapsed() >= LONGEST_WAIT {
                if is_passed_over && refusal.as_ref().is_none_or(|Refused(why)| more_may_help(why))
                {
                    *outbid = Some((nonce, fees));
                }
                return Err(self.not_mined(fees, refusal));
            }
            sleep(pause).await;
            pause = (pause * 2).min(Duration::from_secs(4));
        }
        Ok(())
    }

    async fn market(&self, rpc: &mut Rpc, base: u128) -> Result<Fees, LedgerError> {
        if base > self.highest_fee {
            return Err(LedgerError::OverLimit(format!(
                "the base fee is {} gwei, and `max_fee_gwei` is {}",
                base.div_ceil(GWEI),
                self.highest_fee / GWEI
            )));
        }
        let tip = rpc.call::<U128>("eth_maxPriorityFeePerGas", json!([])).await?.to();
        Ok(Fees::opening(base, tip, self.highest_fee))
    }

    fn not_mined(&self, fees: Fees, refusal: Option<Refused>) -> LedgerError {
        let limit = if fees.most == self.highest_fee { ", which is `max_fee_gwei`" } else { "" };
        let offered = format!("at up to {} gwei a gas{limit}", fees.most.div_ceil(GWEI));
        LedgerError::NotMined(match refusal {
            Some(Refused(why)) => format!("{offered}, the endpoint says: {why}"),
            None => format!("{offered}, it is in no block yet"),
        })
    }
}

/// With a quarter to spare.
async fn gas_for(rpc: &mut Rpc, draft: Value) -> Result<u64, LedgerError> {
    match rpc.call::<U64>("eth_estimateGas", json!([draft, Block::Latest])).await?.to() {
        estimate @ ..=MOST_GAS => Ok((estimate + estimate / 4).clamp(1, MOST_GAS)),
        estimate => Err(LedgerError::OverLimit(format!(
            "the endpoint estimates {estimate} gas, and Ghostor's limit is {MOST_GAS}; use another \
             endpoint, or a chain that counts gas as Ethereum does"
        ))),
    }
}
