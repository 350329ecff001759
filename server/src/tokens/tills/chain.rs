//! Transfers on the ledger's chain. An order's hash fixes the address to pay, so a payment is good
//! for that order alone, whoever learns of it.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use ghostor_ledger::{Deposit, GWEI, Ledger, LedgerError};
use ghostor_proto::payment::{Means, Order, Payment, PaymentProblem, QUOTE_SECONDS};
use ghostor_proto::{Epoch, Format, Hash, LedgerIdentity, Rejection};
use tokio::sync::{Mutex, Semaphore};
use tokio::time::{Instant, sleep_until, timeout};

use super::{Till, settle};
use crate::clock::now;
use crate::error::{Error, StoreError, log_seldom};
use crate::records::rows::Uncollected;
use crate::records::{Store, Transaction, keys};

/// Strangers' questions must not use up the endpoint's rate, which checkpoints need.
const BETWEEN_LOOKS: Duration = Duration::from_millis(100);
const LOOKS_AT_ONCE: usize = 16;
const LONGEST_QUEUE: Duration = Duration::from_secs(10);
const ORDERS_PER_TRANSACTION: usize = 32;

pub struct Chain {
    token_price_gwei: u64,
    pinned: LedgerIdentity,
    ledger: Arc<dyn Ledger>,
    looking: Semaphore,
    next_look: Mutex<Instant>,
    store: Store,
}

#[async_trait]
impl Till for Chain {
    async fn take(&self, payment: &Payment) -> Option<Result<(), Rejection>> {
        let Payment::Order(order @ Order { means: Means::Chain { chain_id, quoted_in }, .. }) =
            payment
        else {
            return None;
        };
        Some(self.take_order(order, *chain_id, *quoted_in).await)
    }
}

impl Chain {
    pub(super) fn new(
        token_price_gwei: u64,
        pinned: LedgerIdentity,
        ledger: Arc<dyn Ledger>,
        store: Store,
    ) -> Self {
        let (looking, next_look) = (Semaphore::new(LOOKS_AT_ONCE), Instant::now().into());
        Self { token_price_gwei, pinned, ledger, looking, next_look, store }
    }

    async fn take_order(
        &self,
        order: &Order,
        chain_id: u64,
        quoted_in: Epoch,
    ) -> Result<(), Rejection> {
        match self.pinned {
            LedgerIdentity::Evm(ours) if ours.chain_id == chain_id => {}
            LedgerIdentity::Evm(ours) => {
                return Err(PaymentProblem::WrongChain { expected: ours.chain_id }.into());
            }
            _ => return Err(PaymentProblem::NotOffered.into()),
        }
        let quote = self.store.look(move |txn| txn.get(&keys::sealed(quoted_in))).await?;
        let quote = quote.as_ref().map(|sealed| sealed.checkpoint.claim());
        let quote =
            quote.filter(|quote| now() / 1000 <= quote.made_at.saturating_add(QUOTE_SECONDS));
        let current = self.token_price_gwei;
        let gwei =
            quote.and_then(|quote| quote.policy.token_gwei()).unwrap_or(current).min(current);

        let hash = order.digest();
        self.look(hash).await?.covers(u128::from(gwei) * GWEI * u128::from(order.tokens))?;
        let note = move |txn: &mut Transaction| {
            txn.put(keys::uncollected(hash), &Uncollected(hash));
            Ok(())
        };
        settle(&self.store, order, note).await
    }

    async fn look(&self, order: Hash) -> Result<Deposit, Rejection> {
        let take_turn = async {
            let (permit, mut next) = (self.looking.acquire().await, self.next_look.lock().await);
            sleep_until(*next).await;
            *next = Instant::now() + BETWEEN_LOOKS;
            permit
        };
        let _turn = timeout(LONGEST_QUEUE, take_turn).await.map_err(|_| Rejection::Busy)?;
        self.ledger.deposit(order).await.map_err(|error| {
            log_seldom(format_args!("cannot look up a payment: {error}"));
            Rejection::Unavailable("it cannot read its chain; the payment stays good".into())
        })
    }

    /// Moves what has been paid to the server's account, and returns how many wei that was.
    pub(crate) async fn collect_payments(&self) -> Result<u128, Error> {
        let (mut pages, mut collected) =
            (self.store.pages(keys::all_uncollected(), ORDERS_PER_TRANSACTION), 0u128);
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
