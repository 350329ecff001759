//! Which calls a workload makes, and on which objects.

use anyhow::Result;
use rand::distr::Distribution;
use rand::distr::weighted::WeightedIndex;
use rand::{Rng, RngExt};

/// YCSB's skew.
const ZIPF_EXPONENT: f64 = 0.99;

#[derive(Clone, Copy)]
pub struct Mix {
    pub name: &'static str,
    reads: f64,
    /// Whether a write makes a new object.
    inserts: bool,
    choice: Choice,
}

#[derive(Clone, Copy)]
enum Choice {
    Uniform,
    Zipfian,
    /// Zipfian, with the newest object the most likely.
    Latest,
    First,
}

/// A call. An object is named by its place in the order of creation.
pub(crate) enum Step {
    Create,
    Get(usize),
    Put(usize),
}

impl Mix {
    pub const CREATE: Self = Self { inserts: true, ..Self::of("create", 0.0, Choice::Uniform) };
    pub const GET: Self = Self::of("GET", 1.0, Choice::Uniform);
    pub const PUT: Self = Self::of("PUT", 0.0, Choice::Uniform);
    pub const MANY: Self = Self::of("GET and PUT, many objects", 0.5, Choice::Uniform);
    pub const HOT: Self = Self::of("GET and PUT, one object", 0.5, Choice::First);
    pub const A: Self = Self::of("YCSB A", 0.5, Choice::Zipfian);
    pub const B: Self = Self::of("YCSB B", 0.95, Choice::Zipfian);
    pub const C: Self = Self::of("YCSB C", 1.0, Choice::Zipfian);
    pub const D: Self = Self { inserts: true, ..Self::of("YCSB D", 0.95, Choice::Latest) };

    const fn of(name: &'static str, reads: f64, choice: Choice) -> Self {
        Self { name, reads, inserts: false, choice }
    }

    /// Enough tokens for this many operations, unless chance is very unkind.
    pub fn tokens_for(self, operations: usize) -> u64 {
        let creates = if self.inserts { (1.0 - self.reads) * operations as f64 } else { 0.0 };
        (creates + 4.0 * (creates * self.reads).sqrt()) as u64
    }

    pub(crate) fn over(self, objects: usize) -> Result<Chooser> {
        let weights = (1..=objects).map(|rank| (rank as f64).powf(-ZIPF_EXPONENT));
        let is_skewed = matches!(self.choice, Choice::Zipfian | Choice::Latest);
        Ok(Chooser {
            mix: self,
            ranks: is_skewed.then(|| WeightedIndex::new(weights)).transpose()?,
        })
    }
}

pub(crate) struct Chooser {
    mix: Mix,
    ranks: Option<WeightedIndex<f64>>,
}

impl Chooser {
    /// `objects` may have grown since the chooser was made.
    pub fn next(&self, objects: usize, rng: &mut impl Rng) -> Step {
        let reads = rng.random_bool(self.mix.reads);
        if objects == 0 || (self.mix.inserts && !reads) {
            return Step::Create;
        }
        let rank = self.ranks.as_ref().map_or(0, |ranks| ranks.sample(rng));
        let place = match self.mix.choice {
            Choice::Uniform => rng.random_range(0..objects),
            Choice::Zipfian | Choice::First => rank,
            Choice::Latest => objects - 1 - rank,
        };
        if reads { Step::Get(place) } else { Step::Put(place) }
    }
}

#[cfg(test)]
mod tests {
    use rand::SeedableRng;
    use rand::rngs::SmallRng;

    use super::*;

    /// Of 10,000 steps over 100 objects, the share of each kind that `counts` takes.
    fn share(mix: Mix, counts: impl Fn(&Step) -> bool) -> f64 {
        let (chooser, mut rng) = (mix.over(100).unwrap(), SmallRng::seed_from_u64(1));
        (0..10_000).map(|_| chooser.next(100, &mut rng)).filter(counts).count() as f64 / 10_000.0
    }

    #[test]
    fn the_mixes_have_their_shares_and_their_skew() {
        let near = |found: f64, wanted: f64| assert!((found - wanted).abs() < 0.015, "{found}");
        near(share(Mix::A, |step| matches!(step, Step::Put(_))), 0.5);
        near(share(Mix::B, |step| matches!(step, Step::Put(_))), 0.05);
        near(share(Mix::D, |step| matches!(step, Step::Create)), 0.05);
        // The first of 100 ranks has 1 / 5.29 of the weight.
        near(share(Mix::C, |step| matches!(step, Step::Get(0))), 0.189);
        near(share(Mix::D, |step| matches!(step, Step::Get(99))), 0.189 * 0.95);
        near(share(Mix::GET, |step| matches!(step, Step::Get(0))), 0.01);
        near(share(Mix::HOT, |step| matches!(step, Step::Get(0) | Step::Put(0))), 1.0);
    }
}
