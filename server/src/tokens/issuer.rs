//! Signs blinded tokens for whoever has paid.

use std::sync::Arc;

use ghostor_proto::payment::Payment;
use ghostor_proto::token::BATCH;
use ghostor_proto::wire::{IssueTokens, IssuedTokens};
use ghostor_proto::{Format, Rejection};

use super::Tills;
use crate::config::Identity;
use crate::gate::Workers;
use crate::records::{Store, keys};

pub struct Issuer {
    pub identity: Arc<Identity>,
    pub tills: Arc<Tills>,
    pub workers: Workers,
    pub store: Store,
}

impl Issuer {
    pub async fn issue(&self, call: IssueTokens) -> Result<IssuedTokens, Rejection> {
        let IssueTokens { payment, blinded } = call;
        let malformed = |problem: &dyn ToString| Rejection::Malformed(problem.to_string());
        let count = match &payment {
            Payment::Work => Some(BATCH),
            Payment::Order(order) => {
                order.share_of(&blinded).filter(|_| order.server == self.identity.public.id())
            }
        };
        let count = count.filter(|_| blinded.len() == BATCH);
        let count =
            count.ok_or(malformed(&"a batch is 16 numbers, and one of those in its order"))?;
        self.take_payment(&payment).await?;
        let identity = self.identity.clone();
        let signed = self.workers.run(move || identity.issuer.sign(&blinded)).await;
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
        self.tills.take(payment).await
    }
}
