//! Objects of one size on one target, and runs of calls on them.

use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};
use tokio::task::JoinSet;

use crate::mix::{Chooser, Step};
use crate::{Mix, Target, Values};

pub struct Dataset {
    target: Arc<dyn Target>,
    prefix: String,
    values: Values,
    /// The numbers of the objects that exist, in the order in which they came to.
    objects: Mutex<Vec<u64>>,
    next_object: AtomicU64,
    /// Each caller of each run has its own, and two targets that are used alike get the same.
    next_seed: AtomicU64,
}

pub struct Run {
    pub elapsed: Duration,
    /// Sorted.
    latencies: Vec<Duration>,
}

impl Dataset {
    /// Object `n` is named `prefix` and then `n`. The first `existing` have been stored already.
    pub fn new(target: Arc<dyn Target>, prefix: &str, size: usize, existing: u64) -> Arc<Self> {
        Arc::new(Self {
            target,
            prefix: prefix.into(),
            values: Values::of_size(size),
            objects: Mutex::new((0..existing).collect()),
            next_object: existing.into(),
            next_seed: AtomicU64::new(0),
        })
    }

    /// Has `callers` share out `operations` calls, each making its next as soon as it can.
    pub async fn run(self: &Arc<Self>, mix: Mix, callers: usize, operations: usize) -> Result<Run> {
        let chooser = Arc::new(mix.over(self.objects().len())?);
        let (taken, start, mut tasks) =
            (Arc::new(AtomicUsize::new(0)), Instant::now(), JoinSet::new());
        for _ in 0..callers {
            let (dataset, chooser, taken) = (self.clone(), chooser.clone(), taken.clone());
            let mut rng = SmallRng::seed_from_u64(self.next_seed.fetch_add(1, Relaxed));
            tasks.spawn(async move {
                let mut latencies = Vec::new();
                while taken.fetch_add(1, Relaxed) < operations {
                    latencies.push(dataset.call(&chooser, &mut rng).await?);
                }
                anyhow::Ok(latencies)
            });
        }
        let mut latencies = Vec::new();
        while let Some(joined) = tasks.join_next().await {
            latencies.extend(joined??);
        }
        let elapsed = start.elapsed();
        latencies.sort();
        Ok(Run { elapsed, latencies })
    }

    async fn call(&self, chooser: &Chooser, rng: &mut SmallRng) -> Result<Duration> {
        let (step, object) = {
            let objects = self.objects();
            match chooser.next(objects.len(), rng) {
                Step::Create => (Step::Create, self.next_object.fetch_add(1, Relaxed)),
                step @ (Step::Get(place) | Step::Put(place)) => (step, objects[place]),
            }
        };
        let name = format!("{}{object}", self.prefix);
        if let Step::Get(_) = step {
            let start = Instant::now();
            let (value, latency) = (self.target.get(&name).await?, start.elapsed());
            ensure!(self.values.belongs_to(object, &value), "`{name}` came back changed");
            return Ok(latency);
        }
        let (value, start) = (self.values.make(object, rng.random()), Instant::now());
        self.target.put(&name, &value).await?;
        if let Step::Create = step {
            self.objects().push(object);
        }
        Ok(start.elapsed())
    }

    fn objects(&self) -> MutexGuard<'_, Vec<u64>> {
        self.objects.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Run {
    pub fn per_second(&self) -> f64 {
        self.latencies.len() as f64 / self.elapsed.as_secs_f64()
    }

    /// The latency that `percent` of the calls stayed under, in milliseconds.
    pub fn millis(&self, percent: usize) -> f64 {
        let at = self.latencies.get(self.latencies.len() * percent / 100).or(self.latencies.last());
        at.map_or(0.0, |latency| latency.as_secs_f64() * 1e3)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Gives back whatever was written last, under any name.
    #[derive(Default)]
    struct OneSlot(Mutex<Vec<u8>>);

    #[async_trait::async_trait]
    impl Target for OneSlot {
        async fn put(&self, _: &str, content: &[u8]) -> Result<()> {
            *self.0.lock().unwrap() = content.into();
            Ok(())
        }

        async fn get(&self, _: &str) -> Result<Vec<u8>> {
            Ok(self.0.lock().unwrap().clone())
        }
    }

    #[tokio::test]
    async fn a_run_fails_when_a_read_gives_another_objects_content() {
        let dataset = Dataset::new(Arc::new(OneSlot::default()), "", 32, 0);
        dataset.run(Mix::CREATE, 1, 1).await.unwrap();
        assert_eq!(dataset.run(Mix::A, 3, 20).await.unwrap().latencies.len(), 20);
        dataset.run(Mix::CREATE, 1, 1).await.unwrap();
        let failure = dataset.run(Mix::GET, 1, 50).await.err().unwrap();
        assert_eq!(failure.to_string(), "`0` came back changed");
    }
}
