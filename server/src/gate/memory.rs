//! Budgets for the memory that peers can tie up by sending, or reading, slowly. Each use has its
//! own, so that exhausting one leaves the others alone.

use std::sync::Arc;
use std::time::Duration;

use axum::body::Body;
use bytes::Bytes;
use ghostor_io::{BodyReader, time_allowed_for};
use ghostor_proto::Rejection;
use tokio::sync::{Notify, OwnedSemaphorePermit, Semaphore};
use tokio::time::{Instant, sleep, sleep_until, timeout};

use crate::config::Settings;

/// Every connection may hold this much anyway, so large calls cannot crowd out small ones.
pub const FREE_BYTES: usize = 16 << 10;
/// While others are turned away, whoever holds room must send `FREE_BYTES` this often, or give it up.
const PACE: Duration = Duration::from_secs(1);
/// Buffers are at most this many times what has come. A whole chunk fits after the free bytes.
const GROWTH: usize = 5;

pub struct Budgets {
    /// Taken before any proof of work has been seen.
    pub messages: Budget,
    pub uploads: Budget,
    pub replies: Budget,
    /// A download that finds none goes on in small steps.
    pub read_ahead: Budget,
    /// Likewise for reads of segments.
    pub segments: Budget,
}

impl Budgets {
    pub fn new(settings: &Settings) -> Self {
        Self {
            messages: Budget::new(8 << 20),
            uploads: Budget::new(settings.upload_memory_bytes as usize),
            replies: Budget::new(32 << 20),
            read_ahead: Budget::new(24 << 20),
            segments: Budget::new(64 << 20),
        }
    }
}

#[derive(Clone)]
pub struct Budget {
    bytes: usize,
    free: Arc<Semaphore>,
    wanted: Arc<Notify>,
}

/// The room is given back when the last clone is dropped.
#[derive(Clone)]
pub struct Held(#[expect(dead_code, reason = "kept for its drop")] Arc<OwnedSemaphorePermit>);

impl Budget {
    fn new(bytes: usize) -> Self {
        Self { bytes, free: Semaphore::new(bytes).into(), wanted: Arc::default() }
    }

    pub fn take(&self, bytes: usize) -> Result<Held, Rejection> {
        Ok(Held(self.charge(bytes.saturating_sub(FREE_BYTES))?.into()))
    }

    /// Like [`Self::take`], but waits in line for up to `patience`.
    pub async fn wait_for(&self, bytes: usize, patience: Duration) -> Option<Held> {
        let charged = bytes.saturating_sub(FREE_BYTES).try_into().ok()?;
        let permit = timeout(patience, self.free.clone().acquire_many_owned(charged)).await;
        Some(Held(permit.ok()?.ok()?.into()))
    }

    /// For what can be done without. It leaves half of the room to those who need it.
    pub fn take_spare(&self, bytes: usize) -> Option<Held> {
        let is_ample = self.free.available_permits() >= self.bytes / 2 + bytes;
        is_ample.then(|| self.take(bytes).ok()).flatten()
    }

    /// Reads `len` bytes, and charges for them as they come: announcing a length holds nothing.
    pub async fn receive(
        &self,
        body: &mut BodyReader<Body>,
        len: usize,
    ) -> Result<(Bytes, Held), Rejection> {
        let mut intake = self.intake(body)?;
        Ok((intake.next(len).await?, intake.into_held()))
    }

    /// Like [`Self::receive`], piece by piece.
    pub fn intake<'a>(&'a self, body: &'a mut BodyReader<Body>) -> Result<Intake<'a>, Rejection> {
        Ok(Intake { budget: self, body, start: Instant::now(), read: 0, permit: self.charge(0)? })
    }

    fn charge(&self, bytes: usize) -> Result<OwnedSemaphorePermit, Rejection> {
        let permit = self.free.clone().try_acquire_many_owned(bytes.try_into().unwrap_or(u32::MAX));
        permit.inspect_err(|_| self.wanted.notify_waiters()).map_err(|_| Rejection::Busy)
    }
}

pub struct Intake<'a> {
    budget: &'a Budget,
    body: &'a mut BodyReader<Body>,
    start: Instant,
    read: usize,
    permit: OwnedSemaphorePermit,
}

impl Intake<'_> {
    pub async fn next(&mut self, len: usize) -> Result<Bytes, Rejection> {
        let mut gathered = Vec::new();
        if self.read == 0 {
            let free = self.body.exactly(len.min(FREE_BYTES)).await?;
            self.read = free.len();
            if free.len() == len {
                return Ok(free);
            }
            gathered.reserve_exact(len.min(GROWTH * self.read));
            gathered.extend_from_slice(&free);
        }
        while gathered.len() < len {
            let (missing, step) = (len - gathered.len(), FREE_BYTES.min(len - gathered.len()));
            if gathered.len() == gathered.capacity() {
                gathered.reserve_exact(missing.min((GROWTH - 1) * self.read));
            }
            let (wanted, deadline) =
                (&self.budget.wanted, self.start + time_allowed_for(self.read));
            tokio::select! {
                biased;
                read = self.body.append_to(&mut gathered, step) => read?,
                () = async { sleep(PACE).await; wanted.notified().await } => return Err(Rejection::Busy),
                () = async { sleep_until(deadline).await } => {
                    return Err(Rejection::Malformed("it comes too slowly".into()));
                }
            }
            self.read += step;
            self.permit.merge(self.budget.charge(step)?);
        }
        Ok(gathered.into())
    }

    pub fn into_held(self) -> Held {
        Held(self.permit.into())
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
    fn what_can_be_done_without_leaves_half_of_the_room() {
        let room = Budget::new(10 << 20);
        let spare: Vec<_> = std::iter::from_fn(|| room.take_spare(1 << 20)).take(99).collect();
        assert_eq!(spare.len(), 5);
        assert!(room.take(5 << 20).is_ok());
    }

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
