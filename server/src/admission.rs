//! Proof of work. Challenges are stateless, solutions are good once, and difficulty follows load.

use std::collections::HashSet;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Instant;

use ghostor_proto::crypto::Secret;
use ghostor_proto::work::{Challenge, Puzzle, Work};
use ghostor_proto::{Hash, Rejection, WorkProblem};

use crate::Settings;

/// A challenge is good in the period that it was made in, and in the next.
const PERIOD_SECONDS: u64 = 60;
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
    TokenBatch,
    /// A batch that is paid for otherwise, and can be asked for again and again.
    PaidBatch,
}

pub struct Admission {
    /// New at each start. That voids the old challenges, so used solutions need not be stored.
    key: Secret,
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
    pub fn new(settings: &Settings) -> Self {
        Self {
            key: Secret::generate(),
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

    pub fn admit(&self, toll: Toll, work: Option<Work>, call: &[u8]) -> Result<(), Rejection> {
        self.admit_at(self.started.elapsed().as_secs(), toll, work, call)
    }

    fn admit_at(
        &self,
        second: u64,
        toll: Toll,
        work: Option<Work>,
        call: &[u8],
    ) -> Result<(), Rejection> {
        let solution = work.map(|work| {
            let solved = Puzzle::new(work.challenge.clone(), call).check(work.counter);
            (work.challenge, solved)
        });
        let mut recent = self.recent(second);
        let problem = match solution {
            None if toll == Toll::Lookup && self.extra_bits(&recent) == 0 => None,
            None => Some(WorkProblem::Missing),
            Some((challenge, _)) if !self.is_current(&challenge, toll, &recent) => {
                Some(WorkProblem::Stale)
            }
            Some((_, None)) => Some(WorkProblem::Wrong),
            Some((_, Some(hash))) => {
                let is_new = !recent.used[1].contains(&hash) && recent.used[0].insert(hash);
                (!is_new).then_some(WorkProblem::Reused)
            }
        };
        if let Some(problem) = problem {
            return Err(Rejection::Work { problem, challenge: self.challenge_for(toll, &recent) });
        }
        let weight =
            if matches!(toll, Toll::TokenBatch | Toll::PaidBatch) { TOKEN_BATCH_WEIGHT } else { 1 };
        recent.calls[0] = recent.calls[0].saturating_add(weight);
        Ok(())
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
    fn extra_bits(&self, recent: &Recent) -> u8 {
        let overload = recent.calls[0].max(recent.calls[1]) / self.calm_rate;
        overload.checked_ilog2().map_or(0, |doublings| 2 * doublings as u8 + 2).min(MAX_EXTRA_BITS)
    }

    fn calm_bits(&self, toll: Toll) -> u8 {
        match toll {
            Toll::Lookup | Toll::Request => self.request_bits,
            Toll::TokenBatch => self.token_bits,
            Toll::PaidBatch => self.token_bits.min(self.request_bits + PAID_BATCH_EXTRA_BITS),
        }
    }

    fn challenge_for(&self, toll: Toll, recent: &Recent) -> Challenge {
        let bits = self.calm_bits(toll) + self.extra_bits(recent);
        Challenge { bits, seal: self.seal(bits, recent.second / PERIOD_SECONDS) }
    }

    fn is_current(&self, challenge: &Challenge, toll: Toll, recent: &Recent) -> bool {
        let least = self.calm_bits(toll) + self.extra_bits(recent).saturating_sub(TOLERATED_BITS);
        let period = recent.second / PERIOD_SECONDS;
        // The seal is no secret, since anyone who asks gets the same one.
        let made_in = |period| challenge.seal == self.seal(challenge.bits, period);
        challenge.bits >= least && (made_in(period) || made_in(period.saturating_sub(1)))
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
        Admission::new(&Settings { work_bits: 2, token_work_bits: 6, ..defaults })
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
        assert_eq!(outcomes, ["Ok(())", "Reused", "Reused", "Stale"]);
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
        assert_eq!(admission.admit_at(3, Toll::Lookup, None, b""), Ok(()));
    }
}
