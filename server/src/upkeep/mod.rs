//! What keeps the disk from growing under a steady load: collecting garbage, pruning history, and
//! sweeping up files that nothing refers to. Nothing else ever deletes content or history.

mod deleter;
mod garbage;
mod orphans;
mod pause;
mod prune;
mod unreadable;

use std::sync::Arc;
use std::time::{Duration, Instant};

use ghostor_proto::Descriptor;
use tokio::sync::watch;

pub use pause::Pauses;

use crate::blobs::Blobs;
use crate::config::Settings;
use crate::epochs::Publisher;
use crate::error::{StoreError, log_seldom};
use crate::gate::Solution;
use crate::keeper::{Election, Term};
use crate::records::{Shredder, Store};
use deleter::Deleter;
use garbage::Collector;
use orphans::Sweeper;
use prune::Pruner;
use unreadable::Unreadable;

const RESCAN_EVERY: Duration = Duration::from_secs(3600);

pub struct Upkeep {
    between_rounds: Duration,
    /// Why the last round failed, if it did.
    trouble: watch::Sender<Option<String>>,
    collector: Collector,
    pruner: Pruner,
    sweeper: Sweeper,
    pauses: Pauses,
    publisher: Arc<Publisher>,
    election: Arc<Election>,
    store: Store,
}

impl Upkeep {
    pub(crate) fn new(
        settings: &Settings,
        descriptor: &Descriptor,
        blobs: Arc<dyn Blobs>,
        pauses: Pauses,
        publisher: Arc<Publisher>,
        election: Arc<Election>,
        store: Store,
    ) -> Self {
        let (deleter, staging_expiry) =
            (Arc::new(Deleter::new(blobs.clone())), settings.staging_expiry);
        let unreadable = Unreadable::default();
        let shortest = settings.grace.min(staging_expiry);
        Self {
            between_rounds: shortest.clamp(Duration::from_millis(100), Duration::from_secs(30)),
            trouble: watch::Sender::default(),
            collector: Collector {
                staging_expiry,
                token_bytes: descriptor.token_bytes,
                deleter: deleter.clone(),
                unreadable: unreadable.clone(),
                store: store.clone(),
            },
            pruner: Pruner::new(descriptor.ledger, &settings.policy(), unreadable, store.clone()),
            sweeper: Sweeper {
                blobs,
                deleter,
                pauses: pauses.clone(),
                publisher: publisher.clone(),
                store: store.clone(),
            },
            pauses,
            publisher,
            election,
            store,
        }
    }

    /// Clears away all that is due, if this process is the keeper.
    pub async fn collect_garbage(&self) -> Result<(), StoreError> {
        let Some(term) = self.election.term() else { return Ok(()) };
        self.collect_from(0, term).await.map(drop)
    }

    /// Does the keeper's part whenever this process is the keeper.
    pub(crate) async fn keep_up(&self) {
        tokio::join!(
            self.election.in_each_term(|term| self.keep_collecting(term)),
            self.election.in_each_term(|_| self.sweeper.keep_sweeping()),
        );
    }

    /// What has failed lately, if this process is the keeper.
    pub fn troubles(&self) -> [Option<String>; 3] {
        [
            self.trouble.borrow().clone(),
            self.collector.deleter.trouble(),
            self.collector.unreadable.trouble(),
        ]
        .map(|trouble| trouble.filter(|_| self.election.term().is_some()))
    }

    async fn keep_collecting(&self, term: Term) {
        let mut published = self.publisher.watch_published();
        let (mut from, mut from_the_start) = (0, Instant::now());
        loop {
            // A clock that was set back may have filed garbage behind that point.
            if from_the_start.elapsed() > RESCAN_EVERY {
                (from, from_the_start) = (0, Instant::now());
            }
            let collected = self.collect_from(from, term).await.map(|reached| from = reached);
            let trouble = collected.err().map(|error| format!("cannot collect garbage: {error}"));
            if let Some(trouble) = &trouble {
                log_seldom(trouble);
            }
            self.trouble.send_replace(trouble);
            let _ = tokio::time::timeout(self.between_rounds, published.changed()).await;
        }
    }

    /// Returns the time from which to go on.
    async fn collect_from(&self, from: u64, term: Term) -> Result<u64, StoreError> {
        if self.store.is_shared() {
            Shredder::of_dead_rows(&self.store).delete_all(Solution::expired()).await?;
        }
        let _alone = self.pauses.wait_out_here().await;
        let reached = self.collector.collect_due(from, term).await;
        match self.pruner.prune(self.publisher.published(), term).await.and(reached) {
            Err(_) if self.pauses.is_paused().await => Ok(from),
            // Another process may be filing garbage behind any point.
            Ok(_) if self.store.is_shared() => Ok(0),
            reached => reached,
        }
    }
}
