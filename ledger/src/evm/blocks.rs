//! The two blocks that are read, and why an endpoint may fail to serve the final one.

use alloy_primitives::{Address, U64, U128, U256};
use serde::{Deserialize, Serialize};
use serde_json::json;

use super::rpc::{Refused, Rpc};
use crate::LedgerError;

#[derive(Clone, Copy, PartialEq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Block {
    Latest,
    Finalized,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Header {
    pub number: U64,
    #[serde(default)]
    pub base_fee_per_gas: U128,
}

pub async fn header(rpc: &mut Rpc, block: Block) -> Result<Header, LedgerError> {
    rpc.call("eth_getBlockByNumber", json!([block, false])).await
}

/// The error for a refused read of `block`. Nodes word a missing state in many ways, so this asks.
pub async fn explain(rpc: &mut Rpc, block: Block, Refused(why): Refused) -> LedgerError {
    if block == Block::Latest
        || has_state(rpc, block).await != Some(false)
        || has_state(rpc, Block::Latest).await != Some(true)
    {
        return rpc.unreachable(why);
    }
    let need = match (header(rpc, block).await, header(rpc, Block::Latest).await) {
        (Ok(settled), Ok(latest)) => format!(
            "it does not keep the state of the last final block, which is {} blocks back; use an \
             archive node, or one that keeps more states than that",
            latest.number.saturating_sub(settled.number)
        ),
        _ => "it knows no final block; use a node that has the `finalized` block and its state"
            .into(),
    };
    rpc.unreachable(format_args!("{need} (it says: {why})"))
}

async fn has_state(rpc: &mut Rpc, block: Block) -> Option<bool> {
    Some(rpc.try_call::<U256>("eth_getBalance", json!([Address::ZERO, block])).await.ok()?.is_ok())
}
