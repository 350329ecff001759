//! Telling the operator of problems, which can recur with every request.

use std::collections::BTreeMap;
use std::fmt::Display;
use std::panic::Location;
use std::sync::{Mutex, PoisonError};

/// Logs once a minute at most, so that the log neither floods nor lists the times of requests.
/// Each place that calls this has its own minute, or a frequent problem would hide a grave one.
#[track_caller]
pub fn log_seldom(problem: impl Display) {
    if is_first_in(crate::clock::now() / 60_000) {
        tracing::error!("{problem}");
    }
}

/// The error at the bottom of a chain. Those above it tend to add URLs, and nothing else.
#[cfg(any(feature = "postgres", feature = "s3"))]
pub fn root_cause(error: &dyn std::error::Error) -> String {
    error.source().map_or_else(|| error.to_string(), root_cause)
}

#[track_caller]
fn is_first_in(minute: u64) -> bool {
    static LAST_MINUTES: Mutex<BTreeMap<&Location, u64>> = Mutex::new(BTreeMap::new());
    let mut last_minutes = LAST_MINUTES.lock().unwrap_or_else(PoisonError::into_inner);
    last_minutes.insert(Location::caller(), minute) != Some(minute)
}

#[cfg(test)]
mod tests {
    use super::is_first_in;

    #[test]
    fn a_problem_silences_itself_for_the_minute_and_no_other() {
        let frequent = |minute| is_first_in(minute);
        assert!(frequent(1) && !frequent(1));
        assert!(is_first_in(1), "another problem in the same minute");
        assert!(!frequent(1) && frequent(2));
    }
}
