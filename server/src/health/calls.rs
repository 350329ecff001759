//! How many calls of each kind have ended in each way.

use std::collections::BTreeMap;
use std::sync::atomic::AtomicU64;
use std::sync::{Mutex, PoisonError};

use ghostor_proto::Rejection;

#[derive(Default)]
pub struct CallCounts {
    /// By call and outcome.
    ended: Mutex<BTreeMap<(&'static str, &'static str), u64>>,
    pub segment_bytes_in: AtomicU64,
    pub segment_bytes_out: AtomicU64,
}

impl CallCounts {
    pub fn count(&self, path: &'static str, rejection: Option<&Rejection>) {
        let outcome = match rejection {
            None => "answered",
            Some(Rejection::Work { .. }) => "work",
            Some(Rejection::Busy) => "busy",
            Some(Rejection::Unavailable(_) | Rejection::StorageAway) => "unavailable",
            Some(_) => "rejected",
        };
        let mut calls = self.ended.lock().unwrap_or_else(PoisonError::into_inner);
        *calls.entry((path.trim_start_matches("/v1/"), outcome)).or_default() += 1;
    }

    pub fn so_far(&self) -> BTreeMap<(&'static str, &'static str), u64> {
        self.ended.lock().unwrap_or_else(PoisonError::into_inner).clone()
    }
}
