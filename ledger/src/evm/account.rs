//! The account that deploys a server's contract and writes to it.

use std::str::FromStr;
use std::sync::Arc;

use alloy_consensus::{SignableTransaction, TxEip1559};
use alloy_primitives::{Address, U64, hex};
use borsh::{BorshDeserialize, BorshSerialize};
use ghostor_io::Dialer;
use ghostor_proto::crypto::Secret;
use ghostor_proto::{EvmLedger, ParseError};
use k256::ecdsa::SigningKey;
use serde_json::json;
use zeroize::Zeroizing;

use super::blocks::{Block, explain};
use super::rpc::Rpc;
use crate::{LedgerError, urls_in};

#[derive(Clone, PartialEq, BorshSerialize, BorshDeserialize)]
pub struct AccountKey(Secret);

impl FromStr for AccountKey {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        let is_kept = |c: &char| !c.is_whitespace() && !"\u{feff}\"'".contains(*c);
        let digits = text.chars().filter(is_kept).map(|c| c.to_ascii_lowercase());
        let bytes = hex::decode_to_array(&*Zeroizing::new(digits.collect::<String>())).ok();
        let key =
            bytes.map(|bytes| Self(Secret::from_bytes(bytes))).filter(|key| key.address().is_ok());
        key.ok_or(ParseError::new("account key", "expected a secp256k1 key as 64 hex digits"))
    }
}

impl AccountKey {
    fn signer(&self) -> Result<SigningKey, LedgerError> {
        SigningKey::from_slice(self.0.expose()).map_err(|_| LedgerError::BadAccount)
    }

    fn address(&self) -> Result<Address, LedgerError> {
        Ok(Address::from_private_key(&self.signer()?))
    }
}

/// It is stored before the contract is sent, since it fixes the contract's address.
#[derive(Clone, BorshSerialize, BorshDeserialize)]
pub struct Account {
    pub key: AccountKey,
    pub(super) chain_id: u64,
    /// The number of the transaction that makes the contract.
    pub(super) deploy_nonce: u64,
}

ghostor_proto::formats!(Account = "evm-account");

impl Account {
    /// For a contract that the account's next transaction is to make.
    pub async fn plan(
        url: &str,
        key: AccountKey,
        dialer: Arc<dyn Dialer>,
    ) -> Result<Self, LedgerError> {
        let urls = urls_in(url)?;
        let mut rpc = Rpc::new(urls.first().ok_or(LedgerError::WrongLedger)?, dialer);
        let chain_id = rpc.call::<U64>("eth_chainId", json!([])).await?.to();
        // Readers will need this, so a chain without finality is found out before it is paid.
        let settled = json!([key.address()?, Block::Finalized]);
        if let Err(refused) = rpc.try_call::<U64>("eth_getTransactionCount", settled).await? {
            return Err(explain(&mut rpc, Block::Finalized, refused).await);
        }
        Ok(Self { deploy_nonce: next_nonce(&mut rpc, key.address()?).await?, key, chain_id })
    }

    pub fn ledger(&self) -> Result<EvmLedger, LedgerError> {
        let account = self.address()?;
        let contract = account.create(self.deploy_nonce).into();
        Ok(EvmLedger { chain_id: self.chain_id, contract, account: account.into() })
    }

    pub(super) fn address(&self) -> Result<Address, LedgerError> {
        self.key.address()
    }

    pub(super) fn sign(&self, transaction: TxEip1559) -> Result<Vec<u8>, LedgerError> {
        let signed = self.key.signer()?.sign_prehash_recoverable(&transaction.signature_hash().0);
        let (signature, mut raw) = (signed.map_err(|_| LedgerError::BadAccount)?, Vec::new());
        transaction.into_signed(signature.into()).eip2718_encode(&mut raw);
        Ok(raw)
    }
}

/// Counts mined transactions only, so that the next one replaces whatever is stuck.
pub(super) async fn next_nonce(rpc: &mut Rpc, account: Address) -> Result<u64, LedgerError> {
    Ok(rpc.call::<U64>("eth_getTransactionCount", json!([account, Block::Latest])).await?.to())
}
