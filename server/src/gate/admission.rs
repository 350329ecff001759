//! Proof of work. Challenges are stateless, solutions are good once, and difficulty follows load.

use std::collections::HashSet;
use std::ops::Range;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Instant;

use ghostor_proto::crypto::Secret;
use ghostor_proto::work::{Challenge, Puzzle, Work};
use ghostor_proto::{Hash, Rejection, WorkProblem};

use crate::clock::now;
use crate::config::Settings;
use crate::records::rows::UsedWork;
use crate::records::{Key, Transaction, keys};

/// A challenge is good in the period that it was made in, and in the next.
const PERIOD_SECONDS: u64 = 60;
/// Stored solutions outlive their challenges by enough for a clock that is minutes behind.
const PERIODS_STORED: u64 = 10;
const MAX_EXTRA_BITS: u8 = 12;
/// Work begun just before the load rose is not thrown away.
const TOLERATED_BITS: u8 = 2;
/// Signing a batch of tokens costs about as much as this many requests.
const TOKEN_BATCH_WEIGHT: u32 = 200;
/// By default, that makes the work take about as long as the signing.
const PAID_BATCH_EXTRA_BITS: u8 = 6;

/// What a call must bring.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Toll {
    /// Nothing, unless the server is under load.
    Lookup,
    Request,
    /// A request that takes room in history. It is dearer by a bit for each step of the disk's pressure.
    Entry {
        pressure: u8,
    },
    TokenBatch,
    /// A batch that is paid for otherwise, and can be asked for again and again.
    PaidBatch,
}

/// A proof of work that has yet to be used up in the shared records.
#[derive(Clone, Debug)]
pub struct Solution {
    row: Key<UsedWork>,
    if_used: Rejection,
}

impl Solution {
    /// Runs `job` unless the solution is used up, and uses it up even if `job` fails.
    pub fn pay_for<T>(
        &self,
        txn: &mut Transaction,
        job: impl FnOnce(&mut Transaction) -> Result<T, Rejection>,
    ) -> Result<Result<T, Rejection>, Rejection> {
        if txn.get(&self.row)?.is_some() {
            return Err(self.if_used.clone());
        }
        let result = job(txn).inspect_err(|_| txn.roll_back());
        txn.put(self.row.clone(), &UsedWork);
        Ok(result)
    }

    /// The stored ones whose challenges no process takes any more.
    pub fn expired() -> Range<Key<UsedWork>> {
        keys::used_work_before((now() / 1000 / PERIOD_SECONDS).saturating_sub(PERIODS_STORED))
    }
}

pub struct Admission {
    /// A lone process has a new one at each start. That voids the old challenges, so it need not
    /// store used solutions. Several processes share one, and the time of day, and do store them.
    key: Secret,
    is_shared: bool,
    started: Instant,
    request_bits: u8,
    token_bits: u8,
    calm_rate: u32,
    recent: Mutex<Recent>,
}

#[derive(Default)]
struct Recent {
    second: u64,
    /// Calls admitted in this second and in the one before.
    calls: [u32; 2],
    /// Solutions accepted in this period and in the one before.
    used: [HashSet<Hash>; 2],
}

impl Admission {
    pub fn new(settings: &Settings, shared: Option<Secret>) -> Self {
        Self {
            is_shared: shared.is_some(),
            key: shared.map_or_else(Secret::generate, |secret| secret.derive("admission", &[])),
            started: Instant::now(),
            request_bits: settings.work_bits,
            token_bits: settings.token_work_bits,
            calm_rate: settings.calm_calls_per_second,
            recent: Mutex::default(),
        }
    }

    pub fn challenge(&self) -> Challenge {
        self.challenge_for(Toll::Request, &self.recent(self.started.elapsed().as_secs()))
    }

    /// Returns a solution that this process has not seen, if another may have.
    pub fn admit(
        &self,
        toll: Toll,
        work: Option<Work>,
        call: &[u8],
    ) -> Result<Option<Solution>, Rejection> {
        self.admit_at(self.started.elapsed().as_secs(), toll, work, call)
    }

    fn admit_at(
        &self,
        second: u64,
        toll: Toll,
        work: Option<Work>,
        call: &[u8],
    ) -> Result<Option<Solution>, Rejection> {
        let solution = work.map(|work| {
            let solved = Puzzle::new(work.challenge.clone(), call).check(work.counter);
            (work.challenge, solved)
        });
        let mut recent = self.recent(second);
        let solution =
            solution.map(|(challenge, hash)| (self.period_of(&challenge, toll, &recent), hash));
        let checked = match solution {
            None if toll == Toll::Lookup && self.extra_bits(toll, &recent) == 0 => Ok(None),
            None => Err(WorkProblem::Missing),
            Some((None, _)) => Err(WorkProblem::Stale),
            Some((_, None)) => Err(WorkProblem::Wrong),
            Some((Some(period), Some(hash))) => {
                let is_new = !recent.used[1].contains(&hash) && recent.used[0].insert(hash);
                is_new.then_some(Some((period, hash))).ok_or(WorkProblem::Reused)
            }
        };
        let refusal =
            |problem| Rejection::Work { problem, challenge: self.challenge_for(toll, &recent) };
        let solution =
            checked.map_err(refusal)?.filter(|_| self.is_shared).map(|(period, hash)| Solution {
                row: keys::used_work(period, hash),
                if_used: refusal(WorkProblem::Reused),
            });
        let weight =
            if matches!(toll, Toll::TokenBatch | Toll::PaidBatch) { TOKEN_BATCH_WEIGHT } else { 1 };
        recent.calls[0] = recent.calls[0].saturating_add(weight);
        Ok(solution)
    }

    fn recent(&self, second: u64) -> MutexGuard<'_, Recent> {
        let mut recent = self.recent.lock().unwrap_or_else(PoisonError::into_inner);
        let second = second.max(recent.second);
        let before = std::mem::replace(&mut recent.second, second);
        age(&mut recent.calls, second - before);
        age(&mut recent.used, second / PERIOD_SECONDS - before / PERIOD_SECONDS);
        recent
    }

    /// Two more bits, so four times the work, each time the rate doubles.
    fn extra_bits(&self, toll: Toll, recent: &Recent) -> u8 {
        let overload = recent.calls[0].max(recent.calls[1]) / self.calm_rate;
        let for_load = overload.checked_ilog2().map_or(0, |doublings| 2 * doublings as u8 + 2);
        let for_room = if let Toll::Entry { pressure } = toll { pressure } else { 0 };
        for_load.max(for_room).min(MAX_EXTRA_BITS)
    }

    fn calm_bits(&self, toll: Toll) -> u8 {
        match toll {
            Toll::Lookup | Toll::Request | Toll::Entry { .. } => self.request_bits,
            Toll::TokenBatch => self.token_bits,
            Toll::PaidBatch => self.token_bits.min(self.request_bits + PAID_BATCH_EXTRA_BITS),
        }
    }

    fn challenge_for(&self, toll: Toll, recent: &Recent) -> Challenge {
        let bits = self.calm_bits(toll) + self.extra_bits(toll, recent);
        Challenge { bits, seal: self.seal(bits, self.period(recent)) }
    }

    fn period(&self, recent: &Recent) -> u64 {
        (if self.is_shared { now() / 1000 } else { recent.second }) / PERIOD_SECONDS
    }

    /// When a challenge was made, if it is still good.
    fn period_of(&self, challenge: &Challenge, toll: Toll, recent: &Recent) -> Option<u64> {
        let least =
            self.calm_bits(toll) + self.extra_bits(toll, recent).saturating_sub(TOLERATED_BITS);
        let period = self.period(recent);
        // The seal is no secret, since anyone who asks gets the same one.
        let made_in = |period: &u64| challenge.seal == self.seal(challenge.bits, *period);
        // The next one, for a process whose clock is ahead.
        let good = [period, period.saturating_sub(1), period + 1];
        good.into_iter().find(made_in).filter(|_| challenge.bits >= least)
    }

    fn seal(&self, bits: u8, period: u64) -> [u8; 32] {
        *self.key.derive("challenge", &[&[bits], &period.to_le_bytes()]).expose()
    }
}

/// Moves a (now, before) pair on by `steps`.
fn age<T: Default>(pair: &mut [T; 2], steps: u64) {
    for _ in 0..steps.min(2) {
        pair[1] = std::mem::take(&mut pair[0]);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn admission() -> Admission {
        let defaults = Settings::default();
        Admission::new(&Settings { work_bits: 2, token_work_bits: 6, ..defaults }, None)
    }

    fn demand(admission: &Admission, second: u64, toll: Toll) -> Challenge {
        match admission.admit_at(second, toll, None, b"") {
            Err(Rejection::Work { problem: WorkProblem::Missing, challenge }) => challenge,
            other => panic!("{other:?}"),
        }
    }

    fn attempt(admission: &Admission, second: u64, toll: Toll, challenge: &Challenge) -> String {
        let work = Puzzle::new(challenge.clone(), b"").solve(0..u64::MAX);
        match admission.admit_at(second, toll, work, b"") {
            Err(Rejection::Work { problem, .. }) => format!("{problem:?}"),
            other => format!("{other:?}"),
        }
    }

    #[test]
    fn a_solution_is_good_once_for_as_long_as_its_challenge_lives() {
        let admission = admission();
        let challenge = demand(&admission, 0, Toll::Request);
        let outcomes =
            [1, 59, 119, 120].map(|at| attempt(&admission, at, Toll::Request, &challenge));
        assert_eq!(outcomes, ["Ok(None)", "Reused", "Reused", "Stale"]);
    }

    #[test]
    fn a_challenge_cannot_be_eased_borrowed_or_invented() {
        let (admission, other) = (admission(), admission());
        let cheap = demand(&admission, 0, Toll::Request);
        let eased = Challenge { bits: 2, ..demand(&admission, 0, Toll::TokenBatch) };
        assert_eq!(attempt(&admission, 0, Toll::TokenBatch, &cheap), "Stale");
        assert_eq!(attempt(&admission, 0, Toll::Request, &eased), "Stale");
        assert_eq!(attempt(&other, 0, Toll::Request, &cheap), "Stale");
    }

    #[test]
    fn a_filling_disk_makes_entries_dearer_and_nothing_else() {
        let (admission, pressed) = (admission(), Toll::Entry { pressure: 5 });
        let cheap = demand(&admission, 0, Toll::Request);
        assert_eq!((cheap.bits, demand(&admission, 0, pressed).bits), (2, 7));
        assert_eq!(attempt(&admission, 0, pressed, &cheap), "Stale");
    }

    #[test]
    fn difficulty_follows_load() {
        let admission = admission();
        let cheap = demand(&admission, 0, Toll::Request);
        for _ in 0..admission.calm_rate {
            admission.admit_at(0, Toll::Lookup, None, b"").unwrap();
        }
        assert_eq!(demand(&admission, 1, Toll::Lookup).bits, 4);
        admission.recent(1).calls[0] = 4 * admission.calm_rate;
        assert_eq!(demand(&admission, 1, Toll::Request).bits, 8);
        assert_eq!(attempt(&admission, 1, Toll::Request, &cheap), "Stale");
        assert!(admission.admit_at(3, Toll::Lookup, None, b"").is_ok());
    }
}
