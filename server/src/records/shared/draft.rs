//! A group of jobs that have run, before anyone knows whether they read the truth.

use std::cell::{Cell, RefCell};
use std::collections::HashMap;
use std::sync::Arc;

use super::known::Known;
use super::{Stamped, Unit};
use crate::error::{StoreError, log_seldom};
use crate::records::jobs::Job;
use crate::records::transaction::{Value, View};
use crate::records::{Transaction, keys};

pub struct Pending {
    job: Box<dyn Job>,
    /// How often it has run.
    pub runs: u32,
    /// A row that the last run needed and did not find.
    missed: Option<&'static str>,
}

impl Pending {
    pub fn new(job: Box<dyn Job>) -> Self {
        Self { job, runs: 0, missed: None }
    }

    pub fn deliver(self, confirmed: Result<(), StoreError>) {
        if let (Ok(()), Some(label)) = (&confirmed, self.missed) {
            log_seldom(format_args!("storage failed: a {label} is missing"));
        }
        self.job.deliver(confirmed);
    }
}

/// A job that reads or overwrites what another wrote joins that one's unit.
#[derive(Default)]
pub struct Draft {
    /// One that has joined another is left empty.
    units: Vec<(Unit, Vec<Pending>)>,
    /// The unit that writes each row.
    writers: HashMap<Vec<u8>, usize>,
}

impl Draft {
    pub fn of(group: Vec<Pending>, known: &Known) -> Self {
        let mut draft = Self::default();
        let last: Vec<_> =
            group.into_iter().filter_map(|job| draft.add(job, known, true)).collect();
        last.into_iter().for_each(|job| drop(draft.add(job, known, false)));
        draft
    }

    /// With `may_wait`, it gives back a job that all later ones would join, so that any race that
    /// one of those loses cannot hold it up.
    fn add(&mut self, mut pending: Pending, known: &Known, may_wait: bool) -> Option<Pending> {
        // A job that only reads can as well come first, where it depends on no other.
        let ahead = (!pending.job.only_reads()).then_some(&*self);
        let view = Guessing { known, ahead, seen: RefCell::default(), missed: Cell::new(None) };
        let mut transaction = Transaction::on(&view);
        pending.job.run(&mut transaction);
        let writes = transaction.writes;
        if may_wait && writes.keys().any(|key| keys::is_read_by_many(key)) {
            return Some(pending);
        }
        let Seen { reads, mut joins } = view.seen.into_inner();
        (pending.runs, pending.missed) = (pending.runs + 1, view.missed.get());

        // A job that has run before was waiting already when the store showed these rows.
        let is_confirmed = pending.runs > 1 && reads.keys().all(|key| known.is_confirmed(key));
        if is_confirmed && writes.is_empty() && joins.is_empty() {
            pending.deliver(Ok(()));
            return None;
        }
        joins.extend(writes.keys().filter_map(|key| self.writers.get(key)));
        let home = joins.iter().copied().min().unwrap_or(self.units.len());
        if joins.is_empty() {
            self.units.push(Default::default());
        }
        for other in joins.into_iter().filter(|other| *other != home) {
            let (unit, jobs) = std::mem::take(&mut self.units[other]);
            self.extend(home, unit, jobs);
        }
        self.extend(home, Unit { reads, writes }, vec![pending]);
        None
    }

    fn extend(&mut self, home: usize, more: Unit, jobs: Vec<Pending>) {
        self.writers.extend(more.writes.keys().map(|key| (key.clone(), home)));
        let (unit, waiting) = &mut self.units[home];
        unit.reads.extend(more.reads);
        unit.writes.extend(more.writes);
        waiting.extend(jobs);
    }

    /// The units, and the jobs of each.
    pub fn finish(self) -> (Vec<Unit>, Vec<Vec<Pending>>) {
        self.units.into_iter().filter(|(_, jobs)| !jobs.is_empty()).unzip()
    }
}

struct Guessing<'a> {
    known: &'a Known,
    ahead: Option<&'a Draft>,
    seen: RefCell<Seen>,
    missed: Cell<Option<&'static str>>,
}

#[derive(Default)]
struct Seen {
    reads: HashMap<Vec<u8>, Stamped>,
    /// The units whose writes were read.
    joins: Vec<usize>,
}

impl View for Guessing<'_> {
    fn read(&self, key: &[u8]) -> Result<Value, StoreError> {
        let mut seen = self.seen.borrow_mut();
        if let Some(draft) = self.ahead
            && let Some(&writer) = draft.writers.get(key)
        {
            seen.joins.push(writer);
            let written = draft.units[writer].0.writes.get(key);
            return Ok(written.and_then(|value| value.as_deref()).map(Arc::from));
        }
        Ok(seen.reads.entry(key.into()).or_insert_with(|| self.known.guess(key)).value.clone())
    }

    fn missing(&self, label: &'static str) -> StoreError {
        self.missed.set(Some(label));
        StoreError::unconfirmed(format_args!("a {label} is missing"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::records::jobs::Call;
    use crate::records::rows::{Keeper, UsedWork};

    fn job(work: fn(&mut Transaction) -> Result<(), StoreError>) -> Pending {
        let caller = tokio::sync::oneshot::channel().0;
        Pending::new(Box::new(Call { work, only_reads: false, result: None, caller }))
    }

    #[test]
    fn a_write_that_all_would_depend_on_goes_last_and_stands_alone() {
        let beat = job(|txn| {
            txn.put(keys::keeper(), &Keeper::default());
            Ok(())
        });
        let reader = job(|txn| {
            txn.get(&keys::keeper())?;
            txn.put(keys::used_work(0, ghostor_proto::Hash::ZERO), &UsedWork);
            Ok(())
        });
        let (units, _) = Draft::of(vec![beat, reader], &Known::nothing()).finish();
        assert_eq!(units.iter().map(|unit| unit.reads.len()).collect::<Vec<_>>(), [1, 0]);
    }
}
