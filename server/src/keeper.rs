//! Of the processes on shared records, one at a time is the **keeper**: it ends epochs on time,
//! seals and publishes them, and collects garbage.
//!
//! The keeper counts up a beat in the records. A process that has seen no new beat for a while, by
//! its own clock, begins the next term. Every transaction of a keeper's checks the term, so one that
//! was only frozen finds all its writes refused. No clock can make this unsafe, only slow.

use std::time::{Duration, Instant};

use tokio::sync::{Mutex, watch};

use crate::error::StoreError;
use crate::records::rows::Keeper;
use crate::records::{Store, Transaction, keys};

const BEATS_PER_TAKEOVER: u32 = 10;
/// If no process reaches the ledger, the role goes round ever more slowly, so that work gets done.
const LONGEST_PATIENCE: Duration = Duration::from_secs(3600);

/// The right to do a keeper's work.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Term {
    /// Of a process whose records are its own.
    Sole,
    Numbered(u64),
}

impl Term {
    pub fn holds(self, txn: &Transaction) -> Result<bool, StoreError> {
        let Self::Numbered(term) = self else { return Ok(true) };
        Ok(txn.get(&keys::keeper())?.is_some_and(|keeper| keeper.term == term && keeper.beat > 0))
    }

    pub fn require(self, txn: &Transaction) -> Result<(), StoreError> {
        self.holds(txn)?.then_some(()).ok_or(StoreError::away("another process has taken over"))
    }
}

#[derive(Clone, Copy)]
struct CutOff {
    /// Or since this process last became the keeper, if that is later.
    since: Instant,
    patience: Duration,
}

/// This process's part in choosing the keeper.
pub struct Election {
    takeover: Duration,
    /// This process's, as far as it knows.
    term: watch::Sender<Option<Term>>,
    /// The last beat that was seen, and when it was first.
    last_seen: Mutex<Option<(Keeper, Instant)>>,
    /// Set while this process cannot reach the ledger.
    cut_off: watch::Sender<Option<CutOff>>,
    store: Store,
}

impl Election {
    /// `takeover` is how long a keeper may be silent.
    pub fn new(store: Store, takeover: Duration) -> Self {
        let term = watch::Sender::new((!store.is_shared()).then_some(Term::Sole));
        Self {
            takeover,
            term,
            last_seen: Mutex::default(),
            cut_off: watch::Sender::default(),
            store,
        }
    }

    pub fn time_between_beats(&self) -> Duration {
        self.takeover / BEATS_PER_TAKEOVER
    }

    pub fn term(&self) -> Option<Term> {
        *self.term.borrow()
    }

    pub fn watch(&self) -> watch::Receiver<Option<Term>> {
        self.term.subscribe()
    }

    /// Starts `chore` with each term of this process's, and drops it when that ends.
    pub async fn in_each_term<F: Future>(&self, chore: impl Fn(Term) -> F) {
        let mut terms = self.watch();
        loop {
            let term = *terms.borrow_and_update();
            let work = async {
                if let Some(term) = term {
                    chore(term).await;
                }
                std::future::pending().await
            };
            tokio::select! {
                () = work => {}
                _ = terms.changed() => {}
            }
        }
    }

    pub fn note_ledger(&self, is_reachable: bool) {
        let new = CutOff { since: Instant::now(), patience: self.takeover };
        self.cut_off.send_modify(|known| *known = known.or(Some(new)).filter(|_| !is_reachable));
    }

    /// Goes on as the keeper, or takes over if there is none. A process that is cut off from the
    /// ledger makes way, and stands only for a role that the others have left vacant.
    pub async fn beat(&self) -> Result<(), StoreError> {
        let cut_off = *self.cut_off.borrow();
        if let (Some(CutOff { since, patience }), Some(_)) = (cut_off, self.term())
            && since.elapsed() >= patience
        {
            tracing::warn!("this keeper cannot reach the ledger, and makes way for another");
            self.resign().await;
            self.edit_cut_off(|cut_off| cut_off.patience = (patience * 2).min(LONGEST_PATIENCE));
        }
        let mut last_seen = self.last_seen.lock().await;
        let stalled = last_seen.filter(|(_, since)| since.elapsed() >= self.takeover);
        let (mine, stalled) = (self.term(), stalled.map(|(keeper, _)| keeper));
        let beat = move |txn: &mut Transaction| {
            let keeper = txn.get(&keys::keeper())?.unwrap_or_default();
            let is_vacant = keeper.beat == 0 && cut_off.is_none();
            let next = if is_vacant || (Some(keeper) == stalled && mine.is_none()) {
                Keeper { term: keeper.term + 1, beat: 1 }
            } else if mine == Some(Term::Numbered(keeper.term)) {
                Keeper { beat: keeper.beat + 1, ..keeper }
            } else {
                return Ok::<_, StoreError>((keeper, None));
            };
            txn.put(keys::keeper(), &next);
            Ok((next, Some(Term::Numbered(next.term))))
        };
        let (keeper, term) = self.store.transact(beat).await?;
        if last_seen.is_none_or(|(before, _)| before != keeper) {
            *last_seen = Some((keeper, Instant::now()));
        }
        if term != mine {
            self.edit_cut_off(|cut_off| cut_off.since = Instant::now());
        }
        self.note_term(term);
        Ok(())
    }

    fn edit_cut_off(&self, edit: impl FnOnce(&mut CutOff)) {
        self.cut_off.send_modify(|known| known.as_mut().map_or((), edit));
    }

    /// Lets another process take over at once.
    pub async fn resign(&self) {
        let Some(term @ Term::Numbered(number)) = self.term() else { return };
        let resign = move |txn: &mut Transaction| {
            term.require(txn).map(|()| txn.put(keys::keeper(), &Keeper { term: number, beat: 0 }))
        };
        // If this fails, the others wait out the beat.
        let _ = self.store.transact(resign).await;
        self.note_term(None);
    }

    fn note_term(&self, term: Option<Term>) {
        if self.term.send_if_modified(|known| std::mem::replace(known, term) != term) {
            let role = if term.is_some() { "now" } else { "no longer" };
            tracing::info!("this process is {role} the keeper, which checkpoints and collects");
        }
    }
}
