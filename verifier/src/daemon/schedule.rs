//! When the next pass is due.

use std::time::{Duration, SystemTime};

use tokio::time::Instant;

pub const YEAR: Duration = Duration::from_secs(366 * 24 * 3600);
const FIRST_RETRY: Duration = Duration::from_secs(30);
/// About as long as a laptop may need to find its network.
const QUICK_RETRIES: u32 = 4;
/// How soon after a laptop wakes an overdue pass is noticed.
const CLOCK_POLL: Duration = Duration::from_secs(30);

pub struct Schedule {
    every: Duration,
    /// When the last regular pass began, and how long after that the next is due.
    round: (Moment, Duration),
    /// How many passes in a row have found the server or the ledger away.
    failures: u32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Next {
    Regular,
    Retry { after: Duration },
}

/// By both clocks: the steady one stops while the machine sleeps, and the other may be set back.
#[derive(Clone, Copy)]
struct Moment {
    steady: Instant,
    wall: SystemTime,
}

impl Moment {
    fn now() -> Self {
        Self { steady: Instant::now(), wall: SystemTime::now() }
    }

    fn elapsed(self) -> Duration {
        self.steady.elapsed().max(self.wall.elapsed().unwrap_or_default())
    }

    async fn wait_for(self, due: Duration) {
        while let Some(left) = due.checked_sub(self.elapsed()).filter(|left| !left.is_zero()) {
            tokio::time::sleep(left.min(CLOCK_POLL)).await;
        }
    }
}

impl Schedule {
    /// The first pass begins now.
    pub fn new(every: Duration) -> Self {
        Self { every, round: (Moment::now(), jittered(every)), failures: 0 }
    }

    pub fn has_quick_retries_left(&self) -> bool {
        self.failures < QUICK_RETRIES
    }

    /// Waits for the next pass. `is_delayed` says that the server or the ledger was away.
    pub async fn wait(&mut self, is_delayed: bool) -> Next {
        let next = self.plan(is_delayed);
        if let Next::Retry { after } = next {
            Moment::now().wait_for(after).await;
        } else {
            self.round.0.wait_for(self.round.1).await;
            self.round = (Moment::now(), jittered(self.every));
        }
        next
    }

    fn plan(&mut self, is_delayed: bool) -> Next {
        let after = jittered(FIRST_RETRY * 2u32.pow(self.failures.min(24)));
        self.failures = if is_delayed { self.failures.saturating_add(1) } else { 0 };
        let (began, due) = self.round;
        if is_delayed && began.elapsed() + after < due {
            Next::Retry { after }
        } else {
            Next::Regular
        }
    }
}

fn jittered(time: Duration) -> Duration {
    time.mul_f64(rand::random_range(0.9..1.1))
}

#[cfg(test)]
mod tests {
    use super::*;

    const HOUR: Duration = Duration::from_secs(3600);

    #[test]
    fn retries_back_off_until_the_regular_pass_is_nearer_and_start_over_after_a_success() {
        let mut schedule = Schedule::new(HOUR / 5);
        let mut retry = |seconds: f64| match schedule.plan(true) {
            Next::Retry { after } => after.as_secs_f64() / seconds,
            Next::Regular => panic!("no retry after {seconds} s"),
        };
        let jitters = [30.0, 60.0, 120.0, 240.0, 480.0].map(&mut retry);
        assert!(jitters.iter().all(|ratio| (0.9..=1.1).contains(ratio)), "{jitters:?}");
        assert!(jitters.iter().any(|ratio| *ratio != jitters[0]));
        assert_eq!(
            (schedule.plan(true), schedule.has_quick_retries_left()),
            (Next::Regular, false)
        );
        assert_eq!(
            (schedule.plan(false), schedule.has_quick_retries_left()),
            (Next::Regular, true)
        );
        assert!(matches!(schedule.plan(true), Next::Retry { after } if after < 2 * FIRST_RETRY));
    }

    #[test]
    fn time_asleep_counts_and_a_clock_set_back_does_not() {
        let now = Moment::now();
        assert!(Moment { wall: now.wall - 9 * HOUR, ..now }.elapsed() >= 9 * HOUR);
        let set_back =
            Moment { wall: now.wall + HOUR, steady: now.steady - Duration::from_secs(1) };
        assert!(set_back.elapsed() >= Duration::from_secs(1));
    }
}
