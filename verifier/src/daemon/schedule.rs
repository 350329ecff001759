//! When the next pass is due.

use std::time::{Duration, SystemTime};

use tokio::time::Instant;

pub const YEAR: Duration = Duration::from_secs(366 * 24 * 3600);
const FIRST_RETRY: Duration = Duration::from_secs(30);
/// How soon after a laptop wakes an overdue pass is noticed.
const CLOCK_POLL: Duration = Duration::from_secs(30);

pub struct Schedule {
    every: Duration,
    retry: Duration,
}

/// When a pass began, by both clocks: the steady one stops while the machine sleeps, and the wall
/// clock may be set back.
#[derive(Clone, Copy)]
pub struct Turn {
    steady: Instant,
    wall: SystemTime,
}

impl Turn {
    fn elapsed(self) -> Duration {
        self.steady.elapsed().max(self.wall.elapsed().unwrap_or_default())
    }
}

impl Schedule {
    pub fn new(every: Duration) -> Self {
        Self { every, retry: FIRST_RETRY }
    }

    pub fn begin(&self) -> Turn {
        Turn { steady: Instant::now(), wall: SystemTime::now() }
    }

    /// `is_delayed` says that the server or the ledger was away.
    pub async fn wait_after(&mut self, turn: Turn, is_delayed: bool) {
        let due = self.next_due(turn.elapsed(), is_delayed);
        while let Some(left) = due.checked_sub(turn.elapsed()).filter(|left| !left.is_zero()) {
            tokio::time::sleep(left.min(CLOCK_POLL)).await;
        }
    }

    /// Counted from the start of a pass that has taken `took`.
    fn next_due(&mut self, took: Duration, is_delayed: bool) -> Duration {
        let jittered = |time: Duration| time.mul_f64(rand::random_range(0.9..1.1));
        if !is_delayed {
            self.retry = FIRST_RETRY;
            return jittered(self.every);
        }
        let retry = self.retry;
        self.retry = (retry * 2).min(self.every);
        jittered(self.every).min(took + jittered(retry))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const HOUR: Duration = Duration::from_secs(3600);

    #[test]
    fn retries_back_off_up_to_the_interval_and_start_over_after_a_success() {
        let mut schedule = Schedule::new(HOUR);
        let delayed = [true; 9].into_iter().chain([false, true]);
        let expected = [30, 60, 120, 240, 480, 960, 1920, 3600, 3600, 3600, 30];
        let mut jitters = Vec::new();
        for (is_delayed, seconds) in delayed.zip(expected) {
            jitters
                .push(schedule.next_due(Duration::ZERO, is_delayed).as_secs_f64() / seconds as f64);
        }
        assert!(jitters.iter().all(|ratio| (0.9..=1.1).contains(ratio)), "{jitters:?}");
        assert!(jitters.iter().any(|ratio| *ratio != jitters[0]));
    }

    #[test]
    fn time_asleep_counts_and_a_clock_set_back_does_not() {
        let now = Schedule::new(HOUR).begin();
        assert!(Turn { wall: now.wall - 9 * HOUR, ..now }.elapsed() >= 9 * HOUR);
        let set_back = Turn { wall: now.wall + HOUR, steady: now.steady - Duration::from_secs(1) };
        assert!(set_back.elapsed() >= Duration::from_secs(1));
    }
}
