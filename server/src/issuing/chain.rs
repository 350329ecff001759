//! Transfers on the ledger's chain. An order's hash fixes the address to pay, so a payment is good
//! for that order alone, whoever learns of it.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use ghostor_ledger::{Deposit, GWEI, LedgerError};
use ghostor_proto::payment::{Means, Order, Payment, PaymentProblem, QUOTE_SECONDS};
use ghostor_proto::{Epoch, Format, Hash, LedgerIdentity, Rejection};
use tokio::sync::{Mutex, Semaphore};
use tokio::time::{Instant, sleep_until, timeout};

use super::Till;
use crate::Error;
use crate::node::{Node, now};
use crate::problems::log_seldom;
use crate::store::rows::Uncollected;
use crate::store::{StoreError, Transaction, keys};

/// Strangers' questions must not use up the endpoint's rate, which checkpoints need.
const BETWEEN_LOOKS: Duration = Duration::from_millis(100);
const LOOKS_AT_ONCE: usize = 16;
const LONGEST_QUEUE: Duration = Duration::from_secs(10);
const ORDERS_PER_TRANSACTION: usize = 32;

pub struct Chain {
    looking: Semaphore,
    next_look: Mutex<Instant>,
}

impl Default for Chain {
    fn default() -> Self {
        Self { looking: Semaphore::new(LOOKS_AT_ONCE), next_look: Instant::now().into() }
    }
}

#[async_trait]
impl Till for Chain {
    async fn take(&self, node: &Node, payment: &Payment) -> Option<Result<(), Rejection>> {
        let Payment::Order(order @ Order { means: Means::Chain { chain_id, quoted_in }, .. }) =
            payment
        else {
            return None;
        };
        Some(self.take_order(node, order, *chain_id, *quoted_in).await)
    }
}

impl Chain {
    async fn take_order(
        &self,
        node: &Node,
        order: &Order,
        chain_id: u64,
        quoted_in: Epoch,
    ) -> Result<(), Rejection> {
        match node.identity.public.descriptor().ledger {
            LedgerIdentity::Evm(ours) if ours.chain_id == chain_id => {}
            LedgerIdentity::Evm(ours) => {
                return Err(PaymentProblem::WrongChain { expected: ours.chain_id }.into());
            }
            _ => return Err(PaymentProblem::NotOffered.into()),
        }
        let quote = node.store.look(move |txn| txn.get(&keys::sealed(quoted_in))).await?;
        let quote = quote.as_ref().map(|sealed| sealed.checkpoint.claim());
        let quote =
            quote.filter(|quote| now() / 1000 <= quote.made_at.saturating_add(QUOTE_SECONDS));
        let current = node.settings.token_price_gwei;
        let gwei =
            quote.and_then(|quote| quote.policy.token_gwei()).unwrap_or(current).min(current);

        let hash = order.digest();
        self.look(node, hash).await?.covers(u128::from(gwei) * GWEI * u128::from(order.tokens))?;
        let note = move |txn: &mut Transaction| {
            txn.put(keys::uncollected(hash), &Uncollected(hash));
            Ok(())
        };
        node.settle(order, note).await
    }

    async fn look(&self, node: &Node, order: Hash) -> Result<Deposit, Rejection> {
        let take_turn = async {
            let (permit, mut next) = (self.looking.acquire().await, self.next_look.lock().await);
            sleep_until(*next).await;
            *next = Instant::now() + BETWEEN_LOOKS;
            permit
        };
        let _turn = timeout(LONGEST_QUEUE, take_turn).await.map_err(|_| Rejection::Busy)?;
        node.ledger.deposit(order).await.map_err(|error| {
            log_seldom(format_args!("cannot look up a payment: {error}"));
            Rejection::Unavailable("it cannot read its chain; the payment stays good".into())
        })
    }
}

impl Node {
    /// Moves what has been paid to the server's account, and returns how many wei that was.
    pub(crate) async fn collect_payments(self: &Arc<Self>) -> Result<u128, Error> {
        let (mut pages, mut collected) =
            (self.pages(keys::all_uncollected(), ORDERS_PER_TRANSACTION), 0u128);
        while let Some(rows) = pages.next().await? {
            let mut waiting = Vec::new();
            for (key, Uncollected(order)) in rows {
                let Deposit { latest, settled, .. } = self.ledger.deposit(order).await?;
                if latest.uncollected_wei > 0 {
                    waiting.push((order, latest.uncollected_wei));
                } else if settled.wei > 0 && settled.uncollected_wei == 0 {
                    // Only now can no reorganization put it back.
                    let forget = move |txn: &mut Transaction| {
                        txn.delete(key.clone());
                        Ok::<_, StoreError>(())
                    };
                    self.store.transact(forget).await?;
                }
            }
            let Some(&(first, _)) = waiting.first() else { continue };
            self.ledger
                .collect(&waiting.iter().map(|(order, _)| *order).collect::<Vec<_>>())
                .await?;
            // The transaction that was mined may have been a checkpoint's that was waiting.
            if self.ledger.deposit(first).await?.latest.uncollected_wei > 0 {
                return Err(
                    LedgerError::NotMined("another went first; run this again".into()).into()
                );
            }
            collected = waiting.iter().fold(collected, |sum, (_, wei)| sum.saturating_add(*wei));
        }
        Ok(collected)
    }
}
