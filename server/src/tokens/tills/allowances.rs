//! Members who may each draw so many tokens a period. The server knows who draws, and as with any
//! token, not what it is spent on.

use std::time::Duration;

use async_trait::async_trait;
use borsh::{BorshDeserialize, BorshSerialize};
use ghostor_proto::payment::{Means, Membership, Order, Payment, PaymentProblem};
use ghostor_proto::{Name, Rejection};

use super::{Offer, Till, settle};
use crate::clock::{millis, now};
use crate::error::Error;
use crate::records::rows::{Allowance, Enrolled};
use crate::records::{Store, Transaction, keys};

pub struct Allowances {
    pub(super) offer: Offer,
    pub(super) store: Store,
}

/// Someone with an allowance.
#[derive(Clone, Debug, serde::Serialize, BorshSerialize, BorshDeserialize)]
#[non_exhaustive]
pub struct Member {
    /// The operator's name for them.
    pub name: String,
    /// What they may draw in each period.
    pub tokens: u64,
    /// The length of a period.
    pub period_seconds: u64,
    /// What they may still draw in this one.
    pub left: u64,
}

#[async_trait]
impl Till for Allowances {
    async fn take(&self, payment: &Payment) -> Option<Result<(), Rejection>> {
        let Payment::Order(order @ Order { means: Means::Allowance(code), .. }) = payment else {
            return None;
        };
        let (key, tokens) = (keys::allowance(code.id()), order.tokens.into());
        let draw = move |txn: &mut Transaction| {
            let allowance = txn.get(&key)?.ok_or(PaymentProblem::NotMember)?;
            txn.put(key.clone(), &allowance.draw(tokens, now())?);
            Ok(())
        };
        Some(settle(&self.store, order, draw).await)
    }
}

impl Allowance {
    /// Periods only move forward, so setting the clock back renews nothing.
    fn at(mut self, now: u64) -> Self {
        if let Some(passed @ 1..) =
            now.saturating_sub(self.period_began).checked_div(self.period_millis)
        {
            self.period_began += passed * self.period_millis;
            self.left = self.tokens;
        }
        self
    }

    fn draw(self, tokens: u64, now: u64) -> Result<Self, PaymentProblem> {
        let current = self.at(now);
        let ends = current.period_began.saturating_add(current.period_millis);
        let seconds = ends.saturating_sub(now).div_ceil(1000);
        let exhausted = PaymentProblem::Exhausted { left: current.left, seconds };
        Ok(Self { left: current.left.checked_sub(tokens).ok_or(exhausted)?, ..current })
    }
}

impl Allowances {
    pub async fn enrol(
        &self,
        name: &str,
        tokens: u64,
        period: Duration,
    ) -> Result<Membership, Error> {
        self.offer.require_open()?;
        if tokens == 0 || period.as_secs() == 0 {
            return Err(Error::setup("an allowance is 1 token or more, every 1s or longer"));
        }
        let (name, code) = (member_name(name)?, Membership::generate());
        let (id, period_millis) = (code.id(), millis(period));
        let enrol = move |txn: &mut Transaction| {
            if txn.get(&keys::enrolled(&name))?.is_some() {
                return Err(Error::setup(format!("`{name}` is a member already; end that first")));
            }
            txn.put(keys::enrolled(&name), &Enrolled { name: name.as_str().into(), code: id });
            let allowance = Allowance { tokens, period_millis, period_began: now(), left: tokens };
            txn.put(keys::allowance(id), &allowance);
            Ok(())
        };
        self.store.transact(enrol).await.map(|()| code)
    }

    pub(crate) async fn end_membership(&self, name: &str) -> Result<(), Error> {
        let name = member_name(name)?;
        let end = move |txn: &mut Transaction| {
            let unknown = || Error::setup(format!("no member is named `{name}`"));
            let enrolled = txn.get(&keys::enrolled(&name))?.ok_or_else(unknown)?;
            txn.delete(keys::allowance(enrolled.code));
            txn.delete(keys::enrolled(&name));
            Ok(())
        };
        self.store.transact(end).await
    }

    pub(crate) async fn members(&self) -> Result<Vec<Member>, Error> {
        let (mut pages, mut members) = (self.store.pages(keys::all_enrolled(), 256), Vec::new());
        while let Some(rows) = pages.next().await? {
            for (_, Enrolled { name, code }) in rows {
                let allowance = self.store.look(move |txn| txn.get(&keys::allowance(code))).await?;
                if let Some(Allowance { tokens, period_millis, left, .. }) =
                    allowance.map(|a| a.at(now()))
                {
                    members.push(Member {
                        name,
                        tokens,
                        period_seconds: period_millis / 1000,
                        left,
                    });
                }
            }
        }
        Ok(members)
    }
}

fn member_name(name: &str) -> Result<Name, Error> {
    name.parse().map_err(|error: ghostor_proto::ParseError| Error::setup(error.to_string()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_allowance_is_renewed_once_a_period_and_does_not_pile_up() {
        let fresh = Allowance { tokens: 10, period_millis: 5000, period_began: 100_000, left: 10 };
        let used = fresh.draw(7, 101_000).unwrap();
        let exhausted = |left, seconds| Some(PaymentProblem::Exhausted { left, seconds });
        assert_eq!(used.draw(4, 104_999).err(), exhausted(3, 1));
        assert_eq!(used.draw(4, 0).err(), exhausted(3, 105));
        assert_eq!(used.draw(10, 105_000).unwrap().left, 0);
        assert_eq!(used.draw(11, 152_000).err(), exhausted(10, 3));
    }
}
