//! Spending tokens as an object's credit.

use std::sync::Arc;

use ghostor_proto::token::Token;
use ghostor_proto::wire::{Credit, MAX_TOKENS_PER_CALL, Reserve};
use ghostor_proto::{Hash, ObjectId, Rejection};

use crate::config::Identity;
use crate::records::rows::{Account, SpentOn};
use crate::records::{Store, Transaction, keys};

/// The ids of tokens whose signatures hold.
#[derive(Clone)]
pub struct GenuineTokens(Vec<Hash>);

#[derive(Clone)]
pub struct Spending {
    pub identity: Arc<Identity>,
    pub store: Store,
}

impl Spending {
    pub async fn reserve(&self, call: Reserve) -> Result<Credit, Rejection> {
        let tokens = self.check_tokens(&call.tokens)?;
        let spend = move |txn: &mut Transaction| Ok(tokens.spend(txn, call.object)?.credit);
        self.store.transact(spend).await
    }

    pub fn check_tokens(&self, tokens: &[Token]) -> Result<GenuineTokens, Rejection> {
        if tokens.len() > MAX_TOKENS_PER_CALL {
            return Err(Rejection::Malformed(format!("over {MAX_TOKENS_PER_CALL} tokens")));
        }
        let check = |(token, index): (&Token, u32)| match self.identity.token_key.verify(token) {
            Ok(()) => Ok(token.id()),
            Err(_) => Err(Rejection::TokenForged { index }),
        };
        tokens.iter().zip(0..).map(check).collect::<Result<_, _>>().map(GenuineTokens)
    }

    /// Content and staging must each fit the credit.
    pub fn require_credit(&self, account: &Account, bytes: u64) -> Result<(), Rejection> {
        match self.identity.public.descriptor().tokens_for(bytes).saturating_sub(account.credit.0) {
            0 => Ok(()),
            tokens => Err(Rejection::NeedsCredit { tokens }),
        }
    }
}

impl GenuineTokens {
    /// Credits `object` and returns its account. A token that it already has adds nothing, so a
    /// lost reply costs nothing.
    pub fn spend(&self, txn: &mut Transaction, object: ObjectId) -> Result<Account, Rejection> {
        let mut account = txn.get(&keys::account(object))?.unwrap_or_default();
        for (&token, index) in self.0.iter().zip(0..) {
            match txn.get(&keys::spent(token))? {
                Some(SpentOn(earlier)) if earlier == object => {}
                Some(_) => return Err(Rejection::TokenSpent { index }),
                None => {
                    account.credit.0 += 1;
                    txn.put(keys::spent(token), &SpentOn(object));
                    txn.put(keys::account(object), &account);
                }
            }
        }
        Ok(account)
    }
}
