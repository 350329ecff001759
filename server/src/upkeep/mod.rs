//! What keeps the disk from growing under a steady load: collecting garbage, pruning history, and
//! sweeping up files that nothing refers to. Nothing else ever deletes content or history.

mod garbage;
mod orphans;
mod pause;
mod prune;
mod shredder;

use std::sync::Arc;
use std::time::{Duration, Instant};

pub use garbage::drop_parts;
pub use shredder::Shredder;

use crate::admission::Solution;
use crate::keeper::Term;
use crate::node::Node;
use crate::store::StoreError;

const SWEEP_EVERY: Duration = Duration::from_secs(24 * 3600);
const RESCAN_EVERY: Duration = Duration::from_secs(3600);

impl Node {
    /// Clears away all that is due, if this process is the keeper.
    pub async fn collect_garbage(self: &Arc<Self>) -> Result<(), StoreError> {
        let Some(term) = self.keeping.term() else { return Ok(()) };
        self.collect_from(0, term).await.map(drop)
    }

    /// Returns the time from which to go on.
    async fn collect_from(self: &Arc<Self>, from: u64, term: Term) -> Result<u64, StoreError> {
        if self.store.is_shared() {
            Shredder::of_dead_rows(self).delete_all(Solution::expired()).await?;
        }
        let _alone = self.upkeep.write().await;
        let reached = self.collect_due(from, term).await;
        match self.prune(term).await.and(reached) {
            Err(_) if self.is_paused().await => Ok(from),
            // Another process may be filing garbage behind any point.
            Ok(_) if self.store.is_shared() => Ok(0),
            reached => reached,
        }
    }
}

pub async fn keep_collecting(node: Arc<Node>, term: Term) {
    let shortest = node.settings.grace.min(node.settings.staging_expiry);
    let pause = shortest.clamp(Duration::from_millis(100), Duration::from_secs(30));
    let mut published = node.epochs.watch_published();
    let (mut from, mut from_the_start) = (0, Instant::now());
    loop {
        // A clock that was set back may have filed garbage behind that point.
        if from_the_start.elapsed() > RESCAN_EVERY {
            (from, from_the_start) = (0, Instant::now());
        }
        let collected = node.collect_from(from, term).await.map(|reached| from = reached);
        let trouble = collected.err().map(|error| format!("cannot collect garbage: {error}"));
        if let Some(trouble) = &trouble {
            crate::problems::log_seldom(trouble);
        }
        node.monitor.upkeep_trouble.send_replace(trouble);
        let _ = tokio::time::timeout(pause, published.changed()).await;
    }
}

pub async fn keep_sweeping(node: Arc<Node>, _: Term) {
    loop {
        match node.sweep_orphans().await {
            Ok(0) => {}
            Ok(files) => tracing::info!(files, "removed content that nothing refers to"),
            Err(error) => tracing::error!("cannot look for orphaned content: {error}"),
        }
        tokio::time::sleep(SWEEP_EVERY).await;
    }
}
