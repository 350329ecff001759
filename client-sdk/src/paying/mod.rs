//! Tokens that cost more than work. Each payment is for one order, which the home has on disk before
//! anything is paid, so the same call again always finishes what an earlier one began.

mod chain;
mod moving;

use ghostor_io::blocking;
use ghostor_proto::Hash;
use ghostor_proto::payment::{
    MAX_ORDER_TOKENS, Means, Membership, Order, Payment, PaymentProblem, Voucher,
};
use ghostor_proto::token::{BATCH, TokenKey};
use ghostor_proto::wire::IssueTokens;

pub use chain::{PaymentRequest, Prices};

use crate::User;
use crate::error::{Error, Result};

/// An order that has not got all of its tokens, with what it takes to go on with it.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum UnfinishedOrder {
    /// For [`User::redeem_voucher`].
    Voucher(Voucher),
    /// For [`User::draw_tokens`].
    Allowance(u32, Membership),
    /// For [`User::claim_tokens`].
    Chain(u32),
}

impl User {
    /// Turns a voucher into tokens, and returns the balance.
    pub async fn redeem_voucher(&self, voucher: &Voucher) -> Result<u64> {
        let means = async || Ok(Means::Voucher(voucher.clone()));
        self.fill(self.order(voucher.id(), voucher.tokens(), means).await?).await
    }

    /// Draws `count` tokens from a member's allowance, and returns the balance.
    pub async fn draw_tokens(&self, count: u32, membership: &Membership) -> Result<u64> {
        let purpose = Hash::of("purpose/allowance", &[&membership.id().0, &count.to_le_bytes()]);
        let means = async || Ok(Means::Allowance(membership.clone()));
        self.fill(self.order(purpose, count, means).await?).await
    }

    /// The orders that broke off, or have not been paid. Nothing is sent.
    pub async fn unfinished_orders(&self) -> Result<Vec<UnfinishedOrder>> {
        let unfinished = |order: Order| match order.means {
            Means::Voucher(voucher) => UnfinishedOrder::Voucher(voucher),
            Means::Allowance(membership) => UnfinishedOrder::Allowance(order.tokens, membership),
            Means::Chain { .. } => UnfinishedOrder::Chain(order.tokens),
        };
        Ok(self.home.orders().await?.into_iter().map(unfinished).collect())
    }

    /// The unfinished order for `purpose`, or else a new one.
    async fn order(
        &self,
        purpose: Hash,
        tokens: u32,
        means: impl AsyncFnOnce() -> Result<Means>,
    ) -> Result<Order> {
        if !(1..=MAX_ORDER_TOKENS).contains(&tokens) {
            return Err(Error::InvalidInput(format!(
                "an order is for 1 to {MAX_ORDER_TOKENS} tokens"
            )));
        }
        self.require_unproven().await?;
        if let Some(order) = self.home.order_for(purpose).await? {
            return Ok(order);
        }
        let (means, key) = (means().await?, self.token_key()?);
        let blind_all = move || (0..tokens).step_by(BATCH).map(|_| key.blind()).collect();
        let blinded: std::result::Result<Vec<_>, _> = blocking(blind_all).await;
        let blinded = blinded.map_err(Error::bad_reply)?;
        let batches = blinded.iter().map(|batch| Order::batch_hash(&batch.blinded())).collect();
        let order = Order { server: self.server().server, means, tokens, batches };
        self.home.place_order(purpose, order, blinded).await
    }

    /// Gets the batches that the order lacks, on a line that spends nothing. Returns the balance.
    async fn fill(&self, order: Order) -> Result<u64> {
        use PaymentProblem::{Exhausted, NotMember, SpentVoucher, UnknownVoucher};
        let mut line = self.home.line();
        for (place, &hash) in order.batches.iter().enumerate() {
            let Some(mut batch) = self.home.batch(hash).await? else { continue };
            let call =
                IssueTokens { payment: Payment::Order(order.clone()), blinded: batch.blinded() };
            let signed = match line.call(&call).await {
                // Nothing was taken. Money on a chain has been, whatever the server says.
                Err(Error::Payment(
                    refusal @ (Exhausted { .. } | NotMember | SpentVoucher | UnknownVoucher),
                )) if place == 0 && !matches!(order.means, Means::Chain { .. }) => {
                    self.home.drop_order(order).await?;
                    return Err(refusal.into());
                }
                answer => answer?.0,
            };
            batch.truncate(order.share_of(&call.blinded).unwrap_or(BATCH));
            let key = self.token_key()?;
            let tokens = blocking(move || key.finish(&batch, &signed)).await;
            self.home.finish_batch(hash, tokens.map_err(Error::bad_reply)?).await?;
        }
        self.token_balance().await
    }

    pub(crate) fn token_key(&self) -> Result<TokenKey> {
        TokenKey::of(self.home.server()).map_err(Error::bad_reply)
    }
}
