//! Proof of work, which stands in for the rate limit that an anonymous server cannot have.

use std::ops::Range;

use borsh::{BorshDeserialize, BorshSerialize};

use crate::Hash;

#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Challenge {
    /// A solution's hash starts with this many zero bits.
    pub bits: u8,
    /// Lets the server recognize its own challenge without storing it. Clients do not read it.
    pub seal: [u8; 32],
}

#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Work {
    pub challenge: Challenge,
    pub counter: u64,
}

/// A challenge bound to one message.
#[derive(Clone, Debug)]
pub struct Puzzle {
    challenge: Challenge,
    prefix: Hash,
}

impl Puzzle {
    pub fn new(challenge: Challenge, message: &[u8]) -> Self {
        let prefix = Hash::of("puzzle", &[&[challenge.bits], &challenge.seal, message]);
        Self { challenge, prefix }
    }

    /// Tries some counters. Start at a random one, or a repeat would find the used solution again.
    pub fn solve(&self, mut counters: Range<u64>) -> Option<Work> {
        let counter = counters.find(|&counter| self.check(counter).is_some())?;
        Some(Work { challenge: self.challenge.clone(), counter })
    }

    /// If `counter` is a solution, returns the hash by which the server accepts it only once.
    pub fn check(&self, counter: u64) -> Option<Hash> {
        // Short enough for one SHA-256 block.
        let hash = Hash::of("work", &[&self.prefix.0, &counter.to_le_bytes()]);
        let leading = u128::from_be_bytes(std::array::from_fn(|at| hash.0[at])).leading_zeros();
        (leading >= self.challenge.bits.into()).then_some(hash)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_solution_fits_one_challenge_and_one_message() {
        let puzzle = |seal, message| Puzzle::new(Challenge { bits: 14, seal: [seal; 32] }, message);
        let work = puzzle(1, b"get").solve(0..u64::MAX).unwrap();
        let hash = puzzle(1, b"get").check(work.counter).unwrap();
        assert!(hash.0[0] == 0 && hash.0[1] < 4);
        assert!(puzzle(1, b"put").check(work.counter).is_none());
        assert!(puzzle(2, b"get").check(work.counter).is_none());
    }
}
