//! Calls that wait until an object's version moves. They tell no more than `open` does.

use std::time::Duration;

use ghostor_proto::wire::{AwaitVersion, LONGEST_WAIT, VersionHint};
use ghostor_proto::{ObjectId, Rejection};
use tokio::sync::{Semaphore, watch};
use tokio::time::{Instant, timeout_at};

use super::{Objects, last_entry};

/// How often to look for what another process has written.
const LOOK_EVERY: Duration = Duration::from_secs(1);

pub struct Waiters {
    /// One for all objects whose ids begin alike, so that memory does not grow with the objects.
    bells: [watch::Sender<()>; 256],
    seats: Semaphore,
}

impl Waiters {
    /// Half of the connections stay free for calls that do something.
    pub fn new(max_connections: u64) -> Self {
        let seats = (max_connections / 2).min(Semaphore::MAX_PERMITS as u64) as usize;
        Self {
            bells: std::array::from_fn(|_| watch::Sender::new(())),
            seats: Semaphore::new(seats),
        }
    }

    pub fn ring(&self, object: ObjectId) {
        self.bell(object).send_replace(());
    }

    fn bell(&self, object: ObjectId) -> &watch::Sender<()> {
        &self.bells[usize::from(object.as_bytes()[0])]
    }
}

impl Objects {
    pub async fn await_version(&self, call: AwaitVersion) -> Result<VersionHint, Rejection> {
        let AwaitVersion { object, known } = call;
        let _seat = self.waiters.seats.try_acquire().map_err(|_| Rejection::Busy)?;
        let (mut bell, end) =
            (self.waiters.bell(object).subscribe(), Instant::now() + LONGEST_WAIT);
        loop {
            let last = self.store.look(move |txn| last_entry(txn, object)).await?;
            let version = last.map(|entry| entry.state.version);
            if version != Some(known) || Instant::now() >= end || self.waiters.seats.is_closed() {
                return Ok(VersionHint { version });
            }
            let until = if self.store.is_shared() { Instant::now() + LOOK_EVERY } else { end };
            let _ = timeout_at(until.min(end), bell.changed()).await;
        }
    }

    /// Answers all who wait, so that they do not hold up a stop.
    pub fn dismiss_waiters(&self) {
        self.waiters.seats.close();
        self.waiters.bells.iter().for_each(|bell| bell.send_replace(()));
    }
}
