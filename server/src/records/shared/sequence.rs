//! The thread that runs a process's jobs on shared records, one exchange after another.

use std::collections::HashMap;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use super::draft::{Draft, Pending};
use super::known::Known;
use super::{Proposal, SharedRecords, Stamp, Verdict};
use crate::error::StoreError;
use crate::records::jobs::{Patience, Queue};

/// A larger group would save little, and need so many locks that it shut out all other processes.
const MAX_GROUP: usize = 64;
/// A job runs again for each race that it loses, and for each row that leads it to unknown ones.
const MAX_RUNS: u32 = 256;
/// An exchange costs the database far more than a sync costs a disk.
const PATIENCE: Patience =
    Patience { per_caller: Duration::from_millis(1), longest: Duration::from_millis(20) };
/// Waking for each job would cost much of what the wait saves.
const LOOK_EVERY: Duration = Duration::from_millis(4);

pub fn sequence(records: &dyn SharedRecords, queue: &Queue) {
    let (mut known, mut group) = (Known::nothing(), Vec::new());
    loop {
        // Jobs that run again do not wait, or their corrections would go stale.
        if group.is_empty() {
            let Ok(first) = queue.jobs.recv() else { return };
            group.push(Pending::new(first));
            wait_for_company(queue, &mut group);
        } else {
            take_waiting(queue, &mut group);
        }
        group = settle(records, &mut known, group);
    }
}

/// Ends early once nearly every caller has a job in the group, since few more can come.
fn wait_for_company(queue: &Queue, group: &mut Vec<Pending>) {
    let start = Instant::now();
    loop {
        take_waiting(queue, group);
        let enough = (queue.callers.load(Ordering::Relaxed) * 7 / 8).min(MAX_GROUP);
        let left = queue.time_for_company(&PATIENCE).saturating_sub(start.elapsed());
        if group.len() >= enough || left.is_zero() {
            return;
        }
        std::thread::sleep(left.min(LOOK_EVERY));
    }
}

fn take_waiting(queue: &Queue, group: &mut Vec<Pending>) {
    let room = MAX_GROUP.saturating_sub(group.len());
    group.extend(queue.jobs.try_iter().take(room).map(Pending::new));
}

/// Returns the jobs that have to run again.
fn settle(records: &dyn SharedRecords, known: &mut Known, group: Vec<Pending>) -> Vec<Pending> {
    let draft = Draft::of(group, known);
    known.confirmed = HashMap::new();
    let (units, jobs) = draft.finish();
    if units.is_empty() {
        return Vec::new();
    }
    let proposal = Proposal { stamp: Stamp::generate(), units };
    let Verdict { refused, corrections } = match records.exchange(&proposal) {
        Ok(verdict) => verdict,
        Err(error) => {
            jobs.into_iter().flatten().for_each(|job| job.deliver(Err(error.clone())));
            return Vec::new();
        }
    };
    let mut again = Vec::new();
    for (at, (unit, jobs)) in proposal.units.into_iter().zip(jobs).enumerate() {
        if !refused.contains(&at) {
            jobs.into_iter().for_each(|job| job.deliver(Ok(())));
            known.note_writes(unit, proposal.stamp);
            continue;
        }
        again.extend(jobs);
        if corrections.is_some() {
            known.confirmed.extend(unit.reads);
        }
    }
    for (key, row) in corrections.into_iter().flatten() {
        known.note(key.clone(), row.clone());
        known.confirmed.insert(key, row);
    }
    for hopeless in again.extract_if(.., |pending| pending.runs >= MAX_RUNS) {
        hopeless.deliver(Err(StoreError::away("other processes keep changing the same rows")));
    }
    again
}
