//! Budgets for the memory that peers can tie up by sending, or reading, slowly. Each use has its
//! own, so that exhausting one leaves the others alone.

use std::sync::Arc;

use bytes::Bytes;
use ghostor_proto::Rejection;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use crate::Settings;

/// Every connection may hold this much anyway, so large calls cannot crowd out small ones.
pub const FREE_BYTES: usize = 16 << 10;

pub struct Rooms {
    /// Taken before any proof of work has been seen.
    pub messages: Room,
    pub uploads: Room,
    pub replies: Room,
    /// A download that finds none goes on in small steps.
    pub read_ahead: Room,
}

impl Rooms {
    pub fn new(settings: &Settings) -> Self {
        Self {
            messages: Room::new(8 << 20),
            uploads: Room::new(settings.upload_memory_bytes as usize),
            replies: Room::new(32 << 20),
            read_ahead: Room::new(16 << 20),
        }
    }
}

#[derive(Clone)]
pub struct Room(Arc<Semaphore>);

/// The room is given back when the last clone is dropped.
#[derive(Clone)]
pub struct Held(#[expect(dead_code, reason = "kept for its drop")] Arc<OwnedSemaphorePermit>);

impl Room {
    fn new(bytes: usize) -> Self {
        Self(Arc::new(Semaphore::new(bytes)))
    }

    pub fn take(&self, bytes: usize) -> Result<Held, Rejection> {
        let charged = bytes.saturating_sub(FREE_BYTES).try_into().unwrap_or(u32::MAX);
        let permit = self.0.clone().try_acquire_many_owned(charged);
        permit.map(|permit| Held(permit.into())).map_err(|_| Rejection::Busy)
    }
}

impl Held {
    /// Keeps the room taken until the socket has taken `bytes`.
    pub fn until_sent(&self, bytes: impl Into<Bytes>) -> Bytes {
        struct Tied(Bytes, #[expect(dead_code, reason = "kept for its drop")] Held);
        impl AsRef<[u8]> for Tied {
            fn as_ref(&self) -> &[u8] {
                &self.0
            }
        }
        Bytes::from_owner(Tied(bytes.into(), self.clone()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn large_bodies_share_a_budget_until_they_are_sent_and_small_ones_always_fit() {
        let room = Room::new(1000);
        let unsent = room.take(1000 + FREE_BYTES).unwrap().until_sent(vec![0; 9]).slice(1..);
        assert_eq!(room.take(FREE_BYTES + 1).err(), Some(Rejection::Busy));
        assert!(room.take(FREE_BYTES).is_ok());
        drop(unsent);
        assert!(room.take(FREE_BYTES + 1000).is_ok());
    }
}
