//! Chores whose timing must say nothing about the user's other calls.

use std::convert::Infallible;
use std::time::Duration;

use tokio::time::{Instant, sleep_until};

use crate::error::Result;

const DAY: Duration = Duration::from_secs(24 * 3600);

/// Once in each day from now on. A failure is logged, and waits for the next.
pub async fn at_random_times<T, F: Future<Output = Result<T>>>(
    what: &str,
    chore: impl Fn() -> F,
) -> Infallible {
    let mut day = Instant::now();
    loop {
        sleep_until(day + DAY.mul_f64(rand::random())).await;
        if let Err(error) = chore().await {
            tracing::warn!("cannot {what}: {error}");
        }
        day += DAY;
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Mutex;

    use super::*;

    #[tokio::test(start_paused = true)]
    async fn a_chore_runs_once_a_day_at_no_fixed_time() {
        let (start, times) = (Instant::now(), Mutex::new(Vec::new()));
        let note = || async {
            times.lock().unwrap().push(start.elapsed().as_secs());
            Ok(())
        };
        let _ = tokio::time::timeout(DAY * 40, at_random_times("count", note)).await;
        let times = times.into_inner().unwrap();
        assert!(times.iter().map(|time| time / DAY.as_secs()).eq(0..40));
        let hours =
            std::collections::BTreeSet::from_iter(times.iter().map(|time| time / 3600 % 24));
        assert!(hours.len() > 8, "{hours:?}");
    }
}
