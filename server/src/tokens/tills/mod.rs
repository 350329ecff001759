//! The ways to pay. A new one implements [`Till`], and gets a `PaymentKind` and a field of [`Tills`].

mod allowances;
mod chain;
mod vouchers;
mod work;

use std::sync::Arc;

use async_trait::async_trait;
use ghostor_ledger::Ledger;
use ghostor_proto::payment::{Order, Payment, PaymentProblem};
use ghostor_proto::{Format, LedgerIdentity, Rejection};

pub use allowances::Member;

use crate::config::{PaymentKind, Settings};
use crate::error::Error;
use crate::records::rows::PaidOrder;
use crate::records::{Store, Transaction, keys};
use allowances::Allowances;
use chain::Chain;
use vouchers::Vouchers;
use work::Work;

#[async_trait]
trait Till: Send + Sync {
    /// Takes the payment, durably and once. `None` if it is not this till's kind.
    async fn take(&self, payment: &Payment) -> Option<Result<(), Rejection>>;
}

pub struct Tills {
    offered: Vec<PaymentKind>,
    pub chain: Chain,
    pub vouchers: Vouchers,
    pub allowances: Allowances,
    work: Work,
}

impl Tills {
    pub(crate) fn new(
        settings: &Settings,
        pinned: LedgerIdentity,
        ledger: Arc<dyn Ledger>,
        store: &Store,
    ) -> Self {
        let offer =
            |kind| Offer { kind, is_open: settings.payments.contains(&kind) && !settings.salvage };
        Self {
            offered: settings.payments.clone(),
            chain: Chain::new(settings.token_price_gwei, pinned, ledger, store.clone()),
            vouchers: Vouchers { offer: offer(PaymentKind::Vouchers), store: store.clone() },
            allowances: Allowances { offer: offer(PaymentKind::Allowances), store: store.clone() },
            work: Work {
                tokens_per_hour: settings.work_tokens_per_hour.into(),
                store: store.clone(),
            },
        }
    }

    pub(crate) fn offers(&self, kind: PaymentKind) -> bool {
        self.offered.contains(&kind)
    }

    pub(super) async fn take(&self, payment: &Payment) -> Result<(), Rejection> {
        for kind in &self.offered {
            let till: &dyn Till = match kind {
                PaymentKind::Work => &self.work,
                PaymentKind::Vouchers => &self.vouchers,
                PaymentKind::Allowances => &self.allowances,
                PaymentKind::Chain => &self.chain,
            };
            if let Some(taken) = till.take(payment).await {
                return taken;
            }
        }
        Err(PaymentProblem::NotOffered.into())
    }
}

/// Whether the operator may hand out codes for one way to pay.
struct Offer {
    kind: PaymentKind,
    is_open: bool,
}

impl Offer {
    fn require_open(&self) -> Result<(), Error> {
        let Self { kind, is_open } = self;
        let closed =
            || format!("this server does not take `{kind}`; see `payments` in its settings");
        is_open.then_some(()).ok_or_else(|| Error::setup(closed()))
    }
}

/// Runs `charge` and marks the order as paid, both or neither, and never twice.
async fn settle(
    store: &Store,
    order: &Order,
    charge: impl Fn(&mut Transaction) -> Result<(), Rejection> + Send + 'static,
) -> Result<(), Rejection> {
    let paid = keys::paid(order.digest());
    let settle = move |txn: &mut Transaction| {
        if txn.get(&paid)?.is_none() {
            charge(txn)?;
            txn.put(paid.clone(), &PaidOrder);
        }
        Ok(())
    };
    store.transact(settle).await
}
