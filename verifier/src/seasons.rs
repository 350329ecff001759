//! A season is a fixed run of epochs. Its anchor is the last epoch before it.

use ghostor_proto::Epoch;
use ghostor_proto::changes::SEASON_EPOCHS;

#[derive(Clone, Copy)]
pub struct Seasons {
    pub epochs: u64,
}

impl Default for Seasons {
    fn default() -> Self {
        Self { epochs: SEASON_EPOCHS }
    }
}

impl Seasons {
    pub fn start_of(self, epoch: Epoch) -> Epoch {
        Epoch(epoch.0 - epoch.0 % self.epochs)
    }

    pub fn anchor_from(self, epoch: Epoch) -> Epoch {
        Epoch(self.start_of(epoch).0.saturating_add(self.epochs - 1))
    }

    /// When to check the first anchor after `proven`: at a random time in the season that it begins.
    pub fn due_after(self, proven: Epoch) -> Epoch {
        Epoch(self.anchor_from(proven.next()).0.saturating_add(rand::random_range(0..self.epochs)))
    }
}
