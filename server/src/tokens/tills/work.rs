//! Tokens for proof of work, which admission has checked, up to a rate for the whole server.

use async_trait::async_trait;
use ghostor_proto::Rejection;
use ghostor_proto::payment::{Payment, PaymentProblem};
use ghostor_proto::token::BATCH;

use super::Till;
use crate::clock::now;
use crate::records::rows::WorkStock;
use crate::records::{Store, Transaction, keys};

/// A token has this many shares, so each token of the hourly rate gives one a second.
const HOUR_SECONDS: u64 = 3600;

pub struct Work {
    pub tokens_per_hour: u64,
    pub store: Store,
}

#[async_trait]
impl Till for Work {
    async fn take(&self, payment: &Payment) -> Option<Result<(), Rejection>> {
        let Payment::Work = payment else { return None };
        let per_hour = self.tokens_per_hour;
        let take = move |txn: &mut Transaction| {
            let stock = take_batch(txn.get(&keys::work_stock())?, per_hour, now() / 1000)?;
            txn.put(keys::work_stock(), &stock);
            Ok(())
        };
        Some(self.store.transact(take).await)
    }
}

/// The stock holds an hour's tokens at most, and starts full.
fn take_batch(
    stock: Option<WorkStock>,
    per_hour: u64,
    now: u64,
) -> Result<WorkStock, PaymentProblem> {
    let (full, batch) = (per_hour * HOUR_SECONDS, BATCH as u64 * HOUR_SECONDS);
    // A count from over an hour ahead was a wrong clock's, and would stop all refills until then.
    let stock = stock.filter(|stock| stock.counted_at <= now + HOUR_SECONDS);
    let WorkStock { shares, counted_at } =
        stock.unwrap_or(WorkStock { shares: full, counted_at: now });
    let gained = now.saturating_sub(counted_at).saturating_mul(per_hour);
    let shares = shares.saturating_add(gained).min(full);
    match shares.checked_sub(batch) {
        Some(shares) => Ok(WorkStock { shares, counted_at: counted_at.max(now) }),
        None => {
            Err(PaymentProblem::RateReached { seconds: (batch - shares).div_ceil(per_hour.max(1)) })
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_stock_refills_at_the_rate_and_holds_one_hours_worth() {
        let mut stock = None;
        let mut at =
            |minutes: u64| take_batch(stock, 32, 60 * minutes).map(|left| stock = Some(left));
        assert_eq!([at(0), at(0)], [Ok(()), Ok(())]);
        assert_eq!(at(15), Err(PaymentProblem::RateReached { seconds: 900 }));
        assert_eq!(
            [30, 6000, 6000, 6000].map(|minutes| at(minutes).is_ok()),
            [true, true, true, false]
        );
        assert!(at(5990).is_err(), "a clock that is a little behind gains nothing");
        assert!(at(60).is_ok(), "one that was far ahead does not empty it for good");
    }
}
