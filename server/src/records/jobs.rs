//! Jobs on their way to the thread that runs them, and their results on the way back.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, mpsc};
use std::time::Duration;

use tokio::sync::oneshot;

use super::Transaction;
use crate::error::StoreError;

/// With many callers about, a job waits a moment for others to share its sync and its wake-up,
/// which cost more than the jobs do. With few, it never waits.
const CROWD: usize = 8;

pub trait Job: Send {
    /// Each run replaces the result of the one before.
    fn run(&mut self, txn: &mut Transaction);

    fn only_reads(&self) -> bool;

    /// Hands out the result of the last run, or else the error.
    fn deliver(self: Box<Self>, committed: Result<(), StoreError>);
}

pub struct Call<F, T, E> {
    pub work: F,
    pub only_reads: bool,
    pub result: Option<Result<T, E>>,
    pub caller: oneshot::Sender<Result<T, E>>,
}

impl<F, T, E> Job for Call<F, T, E>
where
    F: Fn(&mut Transaction) -> Result<T, E> + Send,
    T: Send,
    E: From<StoreError> + Send,
{
    fn run(&mut self, txn: &mut Transaction) {
        self.result = Some((self.work)(txn).inspect_err(|_| txn.roll_back()));
    }

    fn only_reads(&self) -> bool {
        self.only_reads
    }

    fn deliver(self: Box<Self>, committed: Result<(), StoreError>) {
        let Self { result, caller, .. } = *self;
        if let Some(result) = committed.map_or_else(|error| Some(Err(error.into())), |()| result) {
            let _ = caller.send(result);
        }
    }
}

pub struct Queue {
    pub jobs: mpsc::Receiver<Box<dyn Job>>,
    /// The number of open connections.
    pub callers: Arc<AtomicUsize>,
}

/// How long a job waits for company.
pub struct Patience {
    pub per_caller: Duration,
    pub longest: Duration,
}

impl Queue {
    /// The wait that the present callers warrant.
    pub fn time_for_company(&self, patience: &Patience) -> Duration {
        match self.callers.load(Ordering::Relaxed) {
            ..CROWD => Duration::ZERO,
            callers => patience.per_caller.saturating_mul(callers as u32).min(patience.longest),
        }
    }
}
