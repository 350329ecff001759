//! Codes that the operator mints. The records hold only their hashes.

use async_trait::async_trait;
use ghostor_proto::Rejection;
use ghostor_proto::payment::{MAX_ORDER_TOKENS, Means, Order, Payment, PaymentProblem, Voucher};

use super::{Offer, Till, settle};
use crate::error::{Error, StoreError};
use crate::records::rows::MintedVoucher;
use crate::records::{Store, Transaction, keys};

pub struct Vouchers {
    pub(super) offer: Offer,
    pub(super) store: Store,
}

#[async_trait]
impl Till for Vouchers {
    async fn take(&self, payment: &Payment) -> Option<Result<(), Rejection>> {
        let Payment::Order(order @ Order { means: Means::Voucher(voucher), .. }) = payment else {
            return None;
        };
        if order.tokens != voucher.tokens() {
            return Some(Err(Rejection::Invalid(
                "the order is not for the voucher's worth".into(),
            )));
        }
        let key = keys::voucher(voucher.id());
        let spend = move |txn: &mut Transaction| match txn.get(&key)? {
            None => Err(PaymentProblem::UnknownVoucher.into()),
            Some(MintedVoucher { is_spent: true }) => Err(PaymentProblem::SpentVoucher.into()),
            Some(_) => {
                txn.put(key.clone(), &MintedVoucher { is_spent: true });
                Ok(())
            }
        };
        Some(settle(&self.store, order, spend).await)
    }
}

impl Vouchers {
    pub async fn mint(&self, tokens: u32) -> Result<Voucher, Error> {
        self.offer.require_open()?;
        if !(1..=MAX_ORDER_TOKENS).contains(&tokens) {
            return Err(Error::setup(format!("a voucher is for 1 to {MAX_ORDER_TOKENS} tokens")));
        }
        let voucher = Voucher::generate(tokens as u16);
        let key = keys::voucher(voucher.id());
        let mint = move |txn: &mut Transaction| {
            txn.put(key.clone(), &MintedVoucher { is_spent: false });
            Ok::<_, StoreError>(())
        };
        Ok(self.store.transact(mint).await.map(|()| voucher)?)
    }
}
