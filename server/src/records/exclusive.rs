//! Group commit on records that no other process writes: each job runs once, on the true rows.

use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, PoisonError, RwLock, mpsc};
use std::time::{Duration, Instant};

use tokio::sync::watch;

use super::changes::Watchers;
use super::jobs::{Job, Patience, Queue};
use super::transaction::{Value, View};
use super::{Batch, Records, Transaction};
use crate::error::{StoreError, log_seldom};

const MAX_GROUP: usize = 256;
const RECOVERY_PAUSE: Duration = Duration::from_secs(1);
const PATIENCE: Patience =
    Patience { per_caller: Duration::from_micros(40), longest: Duration::from_millis(2) };
/// A group waits again for as long as each wait brings it more jobs, but only so often.
const MOST_WAITS: usize = 5;

/// What the thread and its callers both use.
pub struct Common {
    pub records: Arc<dyn Records>,
    /// Written for as long as anything in `records` may not be durable.
    pub turn: RwLock<()>,
    pub watchers: Watchers,
    pub failures: AtomicU64,
    /// Dropped after `records`, which tells the watchers that the files are released.
    pub alive: watch::Sender<()>,
}

pub fn sequence(common: &Common, queue: &Queue) {
    while let Ok(first) = queue.jobs.recv() {
        let jobs = gather(&*common.records, queue, first);
        if jobs.is_empty() {
            continue;
        }
        let _turn = common.turn.write().unwrap_or_else(PoisonError::into_inner);
        if let Err(failure) = run_group(common, jobs) {
            common.failures.fetch_add(1, Ordering::SeqCst);
            refuse_until_recovered(&*common.records, queue, failure);
        }
    }
}

/// Returns the jobs that are to share a commit. Between two commits all is durable, so those that
/// only read are answered on the way.
fn gather(records: &dyn Records, queue: &Queue, first: Box<dyn Job>) -> Vec<Box<dyn Job>> {
    let (mut group, mut first, mut waits) = (Vec::new(), Some(first), 0);
    loop {
        let before = group.len();
        for mut job in
            first.take().into_iter().chain(queue.jobs.try_iter()).take(MAX_GROUP - before)
        {
            if job.only_reads() {
                job.run(&mut Transaction::on(&InGroup { records, ahead: &Batch::new() }));
                job.deliver(Ok(()));
            } else {
                group.push(job);
            }
        }
        // The other callers can be served while this half waits for the disk.
        let enough = (queue.callers.load(Ordering::Relaxed) / 2).min(MAX_GROUP);
        let wait = queue.time_for_company(&PATIENCE);
        if group.len() == before || group.len() >= enough || wait.is_zero() || waits == MOST_WAITS {
            return group;
        }
        std::thread::sleep(wait);
        waits += 1;
    }
}

struct InGroup<'a> {
    records: &'a dyn Records,
    ahead: &'a Batch,
}

impl View for InGroup<'_> {
    fn read(&self, key: &[u8]) -> Result<Value, StoreError> {
        match self.ahead.get(key) {
            Some(pending) => Ok(pending.as_deref().map(Arc::from)),
            None => self.records.get_in_turn(key),
        }
    }
}

fn run_group(common: &Common, jobs: Vec<Box<dyn Job>>) -> Result<(), StoreError> {
    let (records, mut group, mut waiting) = (&*common.records, Batch::new(), Vec::new());
    for mut job in jobs {
        let view = InGroup { records, ahead: &group };
        let mut transaction = Transaction::on(&view);
        job.run(&mut transaction);
        let writes = transaction.writes;
        group.extend(writes);
        match group.is_empty() {
            // It saw durable state alone, so it need not wait.
            true => job.deliver(Ok(())),
            false => waiting.push(job),
        }
    }
    if group.is_empty() {
        return Ok(());
    }
    let watchers = common.watchers.current();
    let written: Vec<_> =
        if watchers.is_empty() { vec![] } else { group.keys().cloned().collect() };
    let committed = records.commit(group);
    watchers.iter().for_each(|changes| changes.note(&written, &committed));
    waiting.into_iter().for_each(|job| job.deliver(committed.clone()));
    committed
}

/// Nobody knows now what is on disk, so nothing may be signed until it has been read from there.
fn refuse_until_recovered(records: &dyn Records, queue: &Queue, failure: StoreError) {
    log_seldom(format_args!("signing nothing until the records open again: {failure}"));
    let mut next_try = Instant::now() + RECOVERY_PAUSE;
    loop {
        match queue.jobs.recv_timeout(next_try.saturating_duration_since(Instant::now())) {
            Ok(job) => job.deliver(Err(failure.clone())),
            Err(mpsc::RecvTimeoutError::Disconnected) => return,
            Err(mpsc::RecvTimeoutError::Timeout) => {}
        }
        if Instant::now() >= next_try {
            match records.recover() {
                Ok(()) => return tracing::info!("the records are open again"),
                Err(error) => log_seldom(format_args!("cannot open the records: {error}")),
            }
            next_try = Instant::now() + RECOVERY_PAUSE;
        }
    }
}
