//! Budgets for the memory that peers can tie up by sending, or reading, slowly. Each use has its
//! own, so that exhausting one leaves the others alone.

use std::sync::Arc;
use std::time::Duration;

use axum::body::Body;
use bytes::Bytes;
use ghostor_io::{BodyReader, time_allowed_for};
use ghostor_proto::Rejection;
use tokio::sync::{Notify, OwnedSemaphorePermit, Semaphore};
use tokio::time::{Instant, sleep, sleep_until};

use crate::config::Settings;

/// Every connection may hold this much anyway, so large calls cannot crowd out small ones.
pub const FREE_BYTES: usize = 16 << 10;
/// While others are turned away, whoever holds room must send `FREE_BYTES` this often, or give it up.
const PACE: Duration = Duration::from_secs(1);

pub struct Budgets {
    /// Taken before any proof of work has been seen.
    pub messages: Budget,
    pub uploads: Budget,
    pub replies: Budget,
    /// A download that finds none goes on in small steps.
    pub read_ahead: Budget,
}

impl Budgets {
    pub fn new(settings: &Settings) -> Self {
        Self {
            messages: Budget::new(8 << 20),
            uploads: Budget::new(settings.upload_memory_bytes as usize),
            replies: Budget::new(32 << 20),
            read_ahead: Budget::new(24 << 20),
        }
    }
}

#[derive(Clone)]
pub struct Budget {
    free: Arc<Semaphore>,
    wanted: Arc<Notify>,
}

/// The room is given back when the last clone is dropped.
#[derive(Clone)]
pub struct Held(#[expect(dead_code, reason = "kept for its drop")] Arc<OwnedSemaphorePermit>);

impl Budget {
    fn new(bytes: usize) -> Self {
        Self { free: Semaphore::new(bytes).into(), wanted: Arc::default() }
    }

    pub fn take(&self, bytes: usize) -> Result<Held, Rejection> {
        Ok(Held(self.charge(bytes.saturating_sub(FREE_BYTES))?.into()))
    }

    /// Reads `len` bytes, and charges for them as they come: announcing a length holds nothing.
    pub async fn receive(
        &self,
        body: &mut BodyReader<Body>,
        len: usize,
    ) -> Result<(Bytes, Held), Rejection> {
        let (start, mut permit) = (Instant::now(), self.charge(0)?);
        let first = body.exactly(len.min(FREE_BYTES)).await?;
        if first.len() == len {
            return Ok((first, Held(permit.into())));
        }
        let mut gathered = first.to_vec();
        while gathered.len() < len {
            let (have, step) = (gathered.len(), FREE_BYTES.min(len - gathered.len()));
            if have == gathered.capacity() {
                gathered.reserve_exact((3 * have).min(len - have));
            }
            tokio::select! {
                biased;
                read = body.append_to(&mut gathered, step) => read?,
                () = async { sleep(PACE).await; self.wanted.notified().await } => return Err(Rejection::Busy),
                () = sleep_until(start + time_allowed_for(have)) => {
                    return Err(Rejection::Malformed("it comes too slowly".into()));
                }
            }
            permit.merge(self.charge(step)?);
        }
        Ok((gathered.into(), Held(permit.into())))
    }

    fn charge(&self, bytes: usize) -> Result<OwnedSemaphorePermit, Rejection> {
        let permit = self.free.clone().try_acquire_many_owned(bytes.try_into().unwrap_or(u32::MAX));
        permit.inspect_err(|_| self.wanted.notify_waiters()).map_err(|_| Rejection::Busy)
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
        let room = Budget::new(1000);
        let unsent = room.take(1000 + FREE_BYTES).unwrap().until_sent(vec![0; 9]).slice(1..);
        assert_eq!(room.take(FREE_BYTES + 1).err(), Some(Rejection::Busy));
        assert!(room.take(FREE_BYTES).is_ok());
        drop(unsent);
        assert!(room.take(FREE_BYTES + 1000).is_ok());
    }
}
