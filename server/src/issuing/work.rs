//! Tokens for proof of work, which admission has checked, up to a rate for the whole server.

use std::sync::{Mutex, PoisonError};
use std::time::Instant;

use async_trait::async_trait;
use ghostor_proto::Rejection;
use ghostor_proto::payment::{Payment, PaymentProblem};
use ghostor_proto::token::BATCH;

use super::Till;
use crate::node::Node;

const HOUR_SECONDS: f64 = 3600.0;

pub struct Work {
    per_hour: f64,
    /// The tokens on hand, an hour's at most, and when they were counted.
    stock: Mutex<(f64, Instant)>,
}

impl Work {
    pub fn new(per_hour: u32) -> Self {
        Self { per_hour: per_hour.into(), stock: Mutex::new((per_hour.into(), Instant::now())) }
    }

    fn take_batch(&self, now: Instant) -> Result<(), PaymentProblem> {
        let mut stock = self.stock.lock().unwrap_or_else(PoisonError::into_inner);
        let gained =
            now.saturating_duration_since(stock.1).as_secs_f64() / HOUR_SECONDS * self.per_hour;
        let left = (stock.0 + gained).min(self.per_hour) - BATCH as f64;
        if left < 0.0 {
            let seconds = (-left * HOUR_SECONDS / self.per_hour).ceil() as u64;
            return Err(PaymentProblem::RateReached { seconds });
        }
        *stock = (left, now.max(stock.1));
        Ok(())
    }
}

#[async_trait]
impl Till for Work {
    async fn take(&self, _: &Node, payment: &Payment) -> Option<Result<(), Rejection>> {
        matches!(payment, Payment::Work).then(|| Ok(self.take_batch(Instant::now())?))
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    fn the_stock_refills_at_the_rate_and_holds_one_hours_worth() {
        let (work, start) = (Work::new(32), Instant::now());
        let at = |minutes: u64| work.take_batch(start + Duration::from_secs(60 * minutes));
        assert_eq!([at(0), at(0)], [Ok(()), Ok(())]);
        assert_eq!(at(15), Err(PaymentProblem::RateReached { seconds: 900 }));
        assert_eq!(
            [30, 6000, 6000, 6000].map(|minutes| at(minutes).is_ok()),
            [true, true, true, false]
        );
    }
}
