//! Buying tokens on the ledger's chain. The price and the payment are read from the ledger, so the
//! server can neither quote one user a price of their own nor say where to pay.

use ghostor_ledger::{Deposit, GWEI, LedgerError};
use ghostor_proto::payment::{Means, Order, PaymentProblem, QUOTE_SECONDS};
use ghostor_proto::{Checkpoint, Epoch, EvmLedger, Format, Hash, LedgerIdentity, Price};

use crate::User;
use crate::error::{Error, Result};

/// What a server takes for its tokens.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Prices {
    /// The last final epoch, whose checkpoint says so.
    pub epoch: Epoch,
    /// The capacity that one token buys.
    pub token_bytes: u64,
    /// The ways to pay.
    pub ways: Vec<Price>,
}

/// A plain transfer that any wallet can make. It pays for this home's order and no other.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct PaymentRequest {
    /// The only chain on which it counts.
    pub chain_id: u64,
    /// Where to send it.
    pub address: String,
    /// The whole price.
    pub due_wei: u128,
    /// What has arrived, final or not.
    pub paid_wei: u128,
}

impl PaymentRequest {
    /// What is still to be sent.
    pub fn missing_wei(&self) -> u128 {
        self.due_wei.saturating_sub(self.paid_wei)
    }

    /// The request for that, as wallets read it (ERC-681).
    pub fn uri(&self) -> String {
        format!("ethereum:{}@{}?value={}", self.address, self.chain_id, self.missing_wei())
    }
}

impl User {
    /// The ways to pay, from the last final checkpoint.
    pub async fn prices(&self) -> Result<Prices> {
        let Checkpoint { epoch, policy, .. } = self.last_final_checkpoint().await?;
        let ways = policy.prices;
        Ok(Prices { epoch, token_bytes: self.home.server().descriptor().token_bytes, ways })
    }

    /// Orders `count` tokens, or finds the unfinished order for as many, and says how to pay for
    /// them. [`User::claim_tokens`] gets them. The server is not asked.
    pub async fn order_tokens(&self, count: u32) -> Result<PaymentRequest> {
        let LedgerIdentity::Evm(EvmLedger { chain_id, .. }) =
            self.home.server().descriptor().ledger
        else {
            return Err(PaymentProblem::NotOffered.into());
        };
        let latest = self.last_final_checkpoint().await?;
        let offered = latest.policy.token_gwei().ok_or(PaymentProblem::NotOffered);
        let means = async || {
            Ok(offered.clone().map(|_| Means::Chain { chain_id, quoted_in: latest.epoch })?)
        };
        let order = self.order(purpose(count), count, means).await?;
        let (Deposit { address, latest: paid, .. }, quote) = self.deposit_for(&order).await?;
        let quoted_wei = price(&order, quote.policy.token_gwei())?;
        // A day early, to leave time for paying.
        let has_lapsed = latest.made_at.saturating_sub(quote.made_at) > QUOTE_SECONDS - 24 * 3600;
        let due_wei = match offered {
            // Nobody is asked for money that the server would no longer take.
            Err(gone) if paid.wei < quoted_wei => return Err(gone.into()),
            Ok(gwei) if has_lapsed => price(&order, Some(gwei))?.max(quoted_wei),
            _ => quoted_wei,
        };
        // The server may not know. An endpoint that cannot tell does not stand in the way.
        if paid.wei < due_wei
            && let Err(locked @ LedgerError::CannotCollect) =
                self.home.ledger()?.try_collecting().await
        {
            return Err(Error::ledger(locked));
        }
        Ok(PaymentRequest { chain_id, address, due_wei, paid_wei: paid.wei })
    }

    /// Gets the tokens of the order for `count`, and returns the balance. Until its payment is whole
    /// and final, this fails with [`Error::Payment`], and can be called again.
    pub async fn claim_tokens(&self, count: u32) -> Result<u64> {
        self.require_unproven().await?;
        let none =
            || Error::InvalidInput(format!("this home has no unfinished order for {count} tokens"));
        let order = self.home.order_for(purpose(count)).await?.ok_or_else(none)?;
        let (deposit, quote) = self.deposit_for(&order).await?;
        deposit.covers(price(&order, quote.policy.token_gwei())?)?;
        self.fill(order).await
    }

    /// What has been paid for `order`, and the checkpoint that it was quoted in.
    async fn deposit_for(&self, order: &Order) -> Result<(Deposit, Checkpoint)> {
        let Means::Chain { quoted_in, .. } = order.means else {
            return Err(Error::Home("an order is damaged".into()));
        };
        let quote = self.final_checkpoint(quoted_in).await?;
        Ok((self.home.ledger()?.deposit(order.digest()).await.map_err(Error::ledger)?, quote))
    }

    async fn last_final_checkpoint(&self) -> Result<Checkpoint> {
        let latest = self.home.ledger()?.latest_final(self.server().server).await;
        let too_young =
            || Error::Ledger("no checkpoint is final yet, so there are no prices".into());
        self.final_checkpoint(latest.map_err(Error::ledger)?.ok_or_else(too_young)?).await
    }

    async fn final_checkpoint(&self, epoch: Epoch) -> Result<Checkpoint> {
        let server = self.home.server();
        let page = self.home.ledger()?.read(server.id(), epoch, 1).await.map_err(Error::ledger)?;
        let found = page.checkpoints.first().and_then(|signed| server.check(signed).ok());
        let missing = || Error::Ledger(format!("the ledger gives no checkpoint for epoch {epoch}"));
        found.filter(|checkpoint| checkpoint.epoch == epoch).cloned().ok_or_else(missing)
    }
}

fn price(order: &Order, token_gwei: Option<u64>) -> Result<u128> {
    Ok(u128::from(token_gwei.ok_or(PaymentProblem::NotOffered)?) * GWEI * u128::from(order.tokens))
}

fn purpose(count: u32) -> Hash {
    Hash::of("purpose/chain", &[&count.to_le_bytes()])
}
