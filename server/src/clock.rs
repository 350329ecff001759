//! The time of day. No rule of the protocol depends on it.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

static AHEAD_MILLIS: AtomicU64 = AtomicU64::new(0);

/// Milliseconds since 1970.
pub fn now() -> u64 {
    let real = SystemTime::now().duration_since(UNIX_EPOCH).map_or(0, millis);
    real.saturating_add(AHEAD_MILLIS.load(Relaxed))
}

/// Makes every server in this process live so far in the future, to simulate years of use.
pub fn set_clock_ahead(by: Duration) {
    AHEAD_MILLIS.store(millis(by), Relaxed);
}

pub fn millis(duration: Duration) -> u64 {
    duration.as_millis().try_into().unwrap_or(u64::MAX)
}
