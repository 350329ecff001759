//! Gets one transaction mined at a time. Nothing is stored: each try starts from what the chain has,
//! so a dropped transaction, a reorganization and a restart in mid-send all look the same.

use std::time::Duration;

use alloy_consensus::TxEip1559;
use alloy_primitives::{B256, Bytes, TxKind, U64, U128};
use serde::Deserialize;
use serde_json::json;
use tokio::sync::Mutex;
use tokio::time::{Instant, sleep};

use super::account::{Account, next_nonce};
use super::provider::{Block, Session};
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

/// Wei for a unit of gas.
#[derive(Clone, Copy, Debug, PartialEq)]
struct Fees {
    most: u128,
    tip: u128,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Header {
    number: U64,
    #[serde(default)]
    base_fee_per_gas: U128,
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
        let draft = json!([{ "from": from, "to": to.to(), "data": input }, Block::Latest]);
        let estimate: u64 = rpc.call::<U64>("eth_estimateGas", draft).await?.to();
        let gas_limit = estimate.saturating_add(estimate / 4).clamp(1, MOST_GAS);
        let header = latest_header(rpc).await?;
        let tip: u128 = rpc.call::<U128>("eth_maxPriorityFeePerGas", json!([])).await?.to();
        // Twice the base fee outlasts six full blocks.
        let market = Fees {
            most: header.base_fee_per_gas.to::<u128>().saturating_mul(2).saturating_add(tip),
            tip,
        };
        let needed_wei = market.most.min(self.highest_fee).saturating_mul(gas_limit.into());
        if balance < needed_wei {
            return Err(LedgerError::Unfunded { account: from.to_string(), needed_wei });
        }
        let too_low = outbid.filter(|(was, _)| *was == nonce).map(|(_, fees)| fees);
        let fees =
            market.above(too_low).within(self.highest_fee.min(balance / u128::from(gas_limit)));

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
            let blocks = latest_header(rpc).await?.number.saturating_sub(header.number).to::<u64>();
            let is_passed_over = blocks >= BLOCKS_OF_PATIENCE && start.elapsed() >= SHORTEST_WAIT;
            if is_passed_over || start.elapsed() >= LONGEST_WAIT {
                if is_passed_over {
                    *outbid = Some((nonce, fees));
                }
                let offered = format!("at up to {} gwei a gas", fees.most.div_ceil(GWEI));
                return Err(LedgerError::NotMined(match refusal {
                    Some(Refused(why)) => format!("{offered}, the endpoint says: {why}"),
                    None => format!("{offered}, it is in no block yet"),
                }));
            }
            sleep(pause).await;
            pause = (pause * 2).min(Duration::from_secs(4));
        }
        Ok(())
    }
}

async fn latest_header(rpc: &mut Rpc) -> Result<Header, LedgerError> {
    rpc.call("eth_getBlockByNumber", json!([Block::Latest, false])).await
}

impl Fees {
    /// Nodes replace a transaction only for a tenth more in both parts.
    fn above(self, too_low: Option<Self>) -> Self {
        let Some(low) = too_low else { return self };
        let raised = |fee: u128| fee.saturating_add(fee / 4 + 1);
        Self { most: self.most.max(raised(low.most)), tip: self.tip.max(raised(low.tip)) }
    }

    fn within(self, highest: u128) -> Self {
        let most = self.most.min(highest);
        Self { most, tip: self.tip.min(most) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_offer_outbids_the_last_and_stays_under_the_limit() {
        let (market, low) = (Fees { most: 300, tip: 0 }, Fees { most: 100, tip: 40 });
        assert_eq!(market.above(None), market);
        assert_eq!(market.above(Some(low)), Fees { most: 300, tip: 51 });
        assert_eq!(market.above(Some(market)), Fees { most: 376, tip: 1 });
        let absurd = Fees { most: u128::MAX, tip: u128::MAX };
        assert_eq!(absurd.above(Some(absurd)).within(7), Fees { most: 7, tip: 7 });
    }
}
