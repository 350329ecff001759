//! Holds COMMITs back for a moment after an owner's change has lost to one, so that a busy writer
//! cannot starve its own revocation.

use std::collections::HashMap;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use ghostor_proto::ObjectId;
use tokio::sync::Notify;
use tokio::time::{Instant, timeout_at};

/// Room for the owner's two round trips over Tor.
const LEASE: Duration = Duration::from_secs(5);

#[derive(Default)]
pub struct Leases {
    until: Mutex<HashMap<ObjectId, Instant>>,
    released: Notify,
}

impl Leases {
    pub fn grant(&self, object: ObjectId) {
        let (mut leases, now) = (self.leases(), Instant::now());
        leases.retain(|_, until| *until > now);
        leases.insert(object, now + LEASE);
    }

    pub fn release(&self, object: ObjectId) {
        if self.leases().remove(&object).is_some() {
            self.released.notify_waiters();
        }
    }

    pub fn held_until(&self, object: ObjectId) -> Option<Instant> {
        self.leases().get(&object).copied().filter(|until| *until > Instant::now())
    }

    /// Returns when the object's lease has ended, or perhaps a little sooner.
    pub async fn wait(&self, object: ObjectId) {
        let released = self.released.notified();
        if let Some(until) = self.held_until(object) {
            let _ = timeout_at(until, released).await;
        }
    }

    fn leases(&self) -> MutexGuard<'_, HashMap<ObjectId, Instant>> {
        self.until.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
