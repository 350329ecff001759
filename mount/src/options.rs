use std::time::Duration;

use ghostor_folders::SnapshotId;

/// What a mount promises of other devices' changes, and of its own.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Consistency {
    /// Each look-up asks the server, and a change is committed before its call returns.
    Linearizable,
    /// A look-up may be as old as the refresh time, and is never older than one before it. A change
    /// is committed before its call returns.
    Sequential,
    /// Like that for look-ups, and from the cache while the server is away. A change is durable in
    /// the home when its call returns, and is merged later as a sync would.
    #[default]
    Eventual,
}

#[derive(Clone, Copy, Debug)]
pub struct Options {
    pub consistency: Consistency,
    pub is_close_to_open: bool,
    pub refresh: Duration,
    pub is_read_only: bool,
    pub at: Option<SnapshotId>,
    pub cache_bytes: u64,
    /// Forgets the last root that was used.
    pub is_afresh: bool,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            consistency: Consistency::default(),
            is_close_to_open: true,
            refresh: Duration::from_secs(5),
            is_read_only: false,
            at: None,
            cache_bytes: 1 << 30,
            is_afresh: false,
        }
    }
}
