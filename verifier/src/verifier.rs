//! The verifier's handle and its options.

use std::path::Path;
use std::time::Duration;

use ghostor_sdk::internal::{Home, unix_time};
use ghostor_sdk::{Error, Options};

use crate::seasons::Seasons;

/// The lists cost about as much as one object's proofs, and far more the first time.
const FEWEST_OBJECTS_FOR_LISTS: usize = 16;

/// Verifies the objects of one home. Applications and other verifiers may use the home meanwhile.
#[derive(Clone)]
pub struct Verifier {
    pub(crate) home: Home,
    pub(crate) deadline: Duration,
    pub(crate) time_per_object: Duration,
    /// Objects are asked about at random times over this long.
    pub(crate) spread: Duration,
    /// Set while more tries are to follow: two brief outages a day apart are not a day's outage.
    pub(crate) will_retry: bool,
    pub(crate) seasons: Seasons,
    fewest_for_lists: usize,
    is_full: bool,
    clock_offset: i64,
}

impl Verifier {
    /// Opens the home in this folder, all but its key.
    pub async fn open(home: impl AsRef<Path>) -> Result<Self, Error> {
        // A pass that finds the server away says "pending", and the next one tries again.
        Self::open_with(home, Options::default().patience(Duration::from_secs(3))).await
    }

    /// Like [`Verifier::open`], with options.
    pub async fn open_with(home: impl AsRef<Path>, options: Options) -> Result<Self, Error> {
        Ok(Self {
            home: Home::open(home.as_ref(), options).await?,
            deadline: Duration::from_secs(24 * 3600),
            time_per_object: Duration::from_secs(600),
            spread: Duration::ZERO,
            will_retry: false,
            seasons: Seasons::default(),
            fewest_for_lists: FEWEST_OBJECTS_FOR_LISTS,
            is_full: false,
            clock_offset: 0,
        })
    }

    /// How long an epoch may take to become final, and the server or the ledger may stay away,
    /// before that is an alarm. A day by default, whatever the server's policy says.
    pub fn deadline(self, deadline: Duration) -> Self {
        Self { deadline, ..self }
    }

    /// How long one pass spends on one object, or on the ledger. Ten minutes by default.
    pub fn time_per_object(self, time_per_object: Duration) -> Self {
        Self { time_per_object, ..self }
    }

    /// Checks every object in every epoch, and not only where the server's change lists have it.
    /// That also finds a false head which nobody was shown, and which was put back.
    pub fn full(self, is_full: bool) -> Self {
        Self { is_full, ..self }
    }

    /// Follows the lists for any number of objects, in seasons of so many epochs. Not a stable
    /// interface.
    #[doc(hidden)]
    pub fn short_seasons(self, epochs: u64) -> Self {
        Self { seasons: Seasons { epochs: epochs.max(1) }, fewest_for_lists: 0, ..self }
    }

    /// Shifts the verifier's clock by some seconds. Not a stable interface.
    #[doc(hidden)]
    pub fn clock_offset(self, clock_offset: i64) -> Self {
        Self { clock_offset, ..self }
    }

    /// Marks one alarm as seen, or all with `None`, and returns how many were open. An alarm whose
    /// cause lasts is raised again, and a proof goes on counting against the server.
    pub async fn acknowledge(&self, alarm: Option<u64>) -> Result<usize, Error> {
        self.home.acknowledge(alarm).await
    }

    pub(crate) fn follows_lists(&self, objects: usize) -> bool {
        !self.is_full && objects >= self.fewest_for_lists
    }

    pub(crate) fn now(&self) -> u64 {
        unix_time().saturating_add_signed(self.clock_offset)
    }

    /// Whether something that began at `since` had lasted too long by `observed`.
    pub(crate) fn is_overdue(&self, since: u64, observed: u64) -> bool {
        observed.saturating_sub(since) > self.deadline.as_secs()
    }

    /// When something began: now, unless it was noted before. A clock that once ran ahead must not
    /// put the deadline off.
    pub(crate) fn began(&self, noted: Option<u64>) -> u64 {
        noted.unwrap_or(u64::MAX).min(self.now())
    }
}

impl std::fmt::Debug for Verifier {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Verifier").field("home", &self.home.folder()).finish_non_exhaustive()
    }
}
