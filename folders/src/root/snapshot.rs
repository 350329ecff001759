//! Snapshots, and the rule that thins them.

use std::fmt;
use std::str::FromStr;

use borsh::{BorshDeserialize, BorshSerialize};
use ghostor_proto::ParseError;

use crate::pages::{Item, Rule, require};
use crate::tree::Node;

const DAY: i64 = 24 * 3600;

/// Counts a folder's changes from 1. A new folder is at 0.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, BorshSerialize, BorshDeserialize,
)]
pub struct SnapshotId(pub u64);

#[derive(Clone, Debug, PartialEq, BorshSerialize, BorshDeserialize)]
pub struct Snapshot {
    pub id: SnapshotId,
    /// Seconds since 1970, by its writer's clock.
    pub made: i64,
    /// Likewise for the next one. The current snapshot has the same as `made`.
    pub replaced: i64,
    pub top: Node,
}

impl Item for Snapshot {
    type Key = SnapshotId;
    type Sum = ();
    const LABEL: &'static str = "folder-snapshots";
    const MAX_COUNT: u64 = 1 << 22;

    fn key(&self) -> &SnapshotId {
        &self.id
    }

    fn sum(&self) {}

    fn check(&self) -> Result<(), Rule> {
        require(self.id.0 < u64::MAX, "no snapshot could follow this one")?;
        require(self.top.is_directory(), "the top is not a directory")?;
        self.top.check()
    }
}

/// Which earlier snapshots a prune keeps.
#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Retention {
    /// Every one that was current within so many seconds.
    pub all_for_seconds: u32,
    /// The one that was current at midnight UTC, for so many days.
    pub daily_for_days: u32,
}

impl Default for Retention {
    fn default() -> Self {
        Self { all_for_seconds: DAY as u32, daily_for_days: 30 }
    }
}

impl Retention {
    /// Age counts from the replacement. Otherwise the first change to a quiet folder could be
    /// pruned beyond undoing a moment later.
    pub(crate) fn keeps(self, snapshot: &Snapshot, now: i64) -> bool {
        let age = now.saturating_sub(snapshot.replaced);
        let saw_midnight = snapshot.made.div_euclid(DAY) != snapshot.replaced.div_euclid(DAY);
        age < self.all_for_seconds.into()
            || saw_midnight && age < i64::from(self.daily_for_days) * DAY
    }
}

impl fmt::Display for SnapshotId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl FromStr for SnapshotId {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        let reason = "it is a number that `ghostor folder log` shows";
        text.trim().parse().map(Self).map_err(|_| ParseError::new("snapshot", reason))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::time::Timestamp;

    #[test]
    fn the_last_day_is_kept_whole_and_thirty_days_by_their_ends() {
        let (now, hour) = (100 * DAY + 1800, 3600);
        let lasting = |made, replaced| {
            let top = Node::directory(Timestamp::default(), None);
            Retention::default().keeps(&Snapshot { id: SnapshotId(1), made, replaced, top }, now)
        };
        let hourly = (0..100 * 24).filter(|n| lasting(n * hour, (n + 1) * hour));
        assert_eq!(hourly.count(), 24 + 29);
        assert!(lasting(0, now - 60), "an old one that was replaced just now");
        assert!(lasting(i64::MIN, i64::MAX) && !lasting(i64::MIN, i64::MIN));
    }
}
