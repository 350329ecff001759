//! Who gets blind signatures. Each way of paying that the operator enables is one [`Till`].

mod allowances;
mod chain;
mod vouchers;
mod work;

use std::sync::Arc;

use async_trait::async_trait;
use ghostor_proto::payment::{Order, Payment, PaymentProblem};
use ghostor_proto::token::BATCH;
use ghostor_proto::wire::{IssueTokens, IssuedTokens};
use ghostor_proto::{Format, Rejection};

pub use allowances::Member;

use crate::node::Node;
use crate::store::rows::PaidOrder;
use crate::store::{Transaction, keys};
use crate::{PaymentKind, Settings};

#[async_trait]
pub trait Till: Send + Sync {
    /// Takes the payment, durably and once. `None` if it is not this till's kind.
    async fn take(&self, node: &Node, payment: &Payment) -> Option<Result<(), Rejection>>;
}

pub fn tills(settings: &Settings) -> Vec<Box<dyn Till>> {
    let till = |kind: &PaymentKind| -> Box<dyn Till> {
        match kind {
            PaymentKind::Work => Box::new(work::Work),
            PaymentKind::Vouchers => Box::new(vouchers::Vouchers),
            PaymentKind::Allowances => Box::new(allowances::Allowances),
            PaymentKind::Chain => Box::new(chain::Chain::default()),
        }
    };
    settings.payments.iter().map(till).collect()
}

impl Node {
    pub(crate) async fn issue(
        self: Arc<Self>,
        call: IssueTokens,
    ) -> Result<IssuedTokens, Rejection> {
        let IssueTokens { payment, blinded } = call;
        let malformed = |problem: &dyn ToString| Rejection::Malformed(problem.to_string());
        let count = match &payment {
            Payment::Work => Some(BATCH),
            Payment::Order(order) => order.share_of(&blinded).filter(|_| order.server == self.id()),
        };
        let count = count.filter(|_| blinded.len() == BATCH);
        let count =
            count.ok_or(malformed(&"a batch is 16 numbers, and one of those in its order"))?;
        self.take_payment(&payment).await?;
        let signed = self.labour(move |node| node.identity.issuer.sign(&blinded)).await;
        let mut signed = signed.map_err(|error| malformed(&error))?;
        signed.truncate(count);
        Ok(IssuedTokens(signed))
    }

    async fn take_payment(&self, payment: &Payment) -> Result<(), Rejection> {
        // What has been paid for is served, even if that way of paying has since been given up.
        if let Payment::Order(order) = payment {
            let paid = keys::paid(order.digest());
            if self.store.look(move |txn| txn.get(&paid)).await?.is_some() {
                return Ok(());
            }
        }
        for till in &self.tills {
            if let Some(taken) = till.take(self, payment).await {
                return taken;
            }
        }
        Err(PaymentProblem::NotOffered.into())
    }

    /// Runs `charge` and marks the order as paid, both or neither, and never twice.
    async fn settle(
        &self,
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
        self.store.transact(settle).await
    }

    fn require_enabled(&self, kind: PaymentKind) -> Result<(), crate::Error> {
        match self.settings.payments.contains(&kind) && !self.settings.salvage {
            true => Ok(()),
            false => Err(crate::Error::setup(format!(
                "this server does not take `{kind}`; see `payments` in its settings"
            ))),
        }
    }
}
