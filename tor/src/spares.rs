//! When circuits are built ahead of their calls, which one a call gets, and when the rest end.

use std::convert::Infallible;
use std::pin::pin;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use rand::RngExt;
use rand::rngs::StdRng;
use tokio::time::sleep;

/// The same for everyone, so that a circuit's age does not show whose it is.
const SHORTEST_LIFE: Duration = Duration::from_secs(60);
const LONGEST_LIFE: Duration = Duration::from_secs(540);
const MEAN_GAP_IN_TOPPING_UP: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, PartialEq)]
pub enum Pace {
    /// For an onion service, which sees each circuit arrive. One that replaced a used one would tie
    /// its call to the call before, and several that came together would tie theirs. So they come
    /// as a Poisson process that heeds nothing, not even an empty stock: those of all clients add
    /// up to one such process, in which no arrival says anything about another.
    Blind,
    /// For circuits that end at an exit, of which the server sees nothing until they are used.
    ToppingUp,
}

impl Pace {
    pub fn towards(host: &str) -> Self {
        if host.ends_with(".onion") { Self::Blind } else { Self::ToppingUp }
    }
}

pub trait Spare {
    fn is_usable(&self) -> bool;
}

pub struct Spares<T> {
    waiting: Mutex<Vec<(u64, T)>>,
}

impl<T: Spare> Spares<T> {
    pub fn new() -> Self {
        Self { waiting: Mutex::default() }
    }

    pub fn count(&self) -> usize {
        self.usable().len()
    }

    /// Any one: an order among them would rule out some pairs of calls as one client's.
    pub fn take(&self, fits: impl Fn(&T) -> bool) -> Option<T> {
        let mut waiting = self.usable();
        let place = (!waiting.is_empty()).then(|| rand::random_range(0..waiting.len()))?;
        fits(&waiting[place].1).then(|| waiting.swap_remove(place).1)
    }

    /// Builds so many that `wanted` are waiting on average, if none is taken.
    pub async fn keep<F: Future<Output = Option<T>>>(
        &self,
        wanted: usize,
        pace: Pace,
        mut chance: StdRng,
        build: impl Fn() -> F,
    ) -> Infallible {
        let mean_gap = match pace {
            _ if wanted == 0 => return std::future::pending().await,
            Pace::Blind => (SHORTEST_LIFE + LONGEST_LIFE).div_f64(2.0 * wanted as f64),
            Pace::ToppingUp => MEAN_GAP_IN_TOPPING_UP,
        };
        let building = &AtomicUsize::new(0);
        // Side by side, or a server could hold up one and see which other comes late.
        let (mut lives, mut number) = (FuturesUnordered::new(), 0);
        loop {
            let mut gap = pin!(sleep(mean_gap.mul_f64(-(1.0 - chance.random::<f64>()).ln())));
            loop {
                tokio::select! {
                    () = &mut gap => break,
                    Some(()) = lives.next() => {}
                }
            }
            if pace == Pace::ToppingUp && self.count() + building.load(Ordering::SeqCst) >= wanted {
                continue;
            }
            let (built, life) = (build(), chance.random_range(SHORTEST_LIFE..LONGEST_LIFE));
            building.fetch_add(1, Ordering::SeqCst);
            number += 1;
            lives.push(async move {
                let built = built.await;
                building.fetch_sub(1, Ordering::SeqCst);
                if let Some(spare) = built {
                    self.lock().push((number, spare));
                    sleep(life).await;
                    self.lock().retain(|(other, _)| *other != number);
                }
            });
        }
    }

    fn usable(&self) -> MutexGuard<'_, Vec<(u64, T)>> {
        let mut waiting = self.lock();
        waiting.retain(|(_, spare)| spare.is_usable());
        waiting
    }

    fn lock(&self) -> MutexGuard<'_, Vec<(u64, T)>> {
        self.waiting.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

#[cfg(test)]
mod tests {
    use std::collections::{BTreeMap, HashSet};

    use rand::SeedableRng;
    use tokio::time::Instant;

    use super::*;

    const WANTED: usize = 8;

    /// What the far end sees, in milliseconds.
    #[derive(Default)]
    struct Seen {
        arrivals: Vec<u128>,
        ends: BTreeMap<usize, u128>,
        used: Vec<usize>,
        stock: Vec<usize>,
    }

    struct Fake<'a>(usize, Instant, &'a Mutex<Seen>);

    impl Spare for Fake<'_> {
        fn is_usable(&self) -> bool {
            true
        }
    }

    impl Drop for Fake<'_> {
        fn drop(&mut self) {
            self.2.lock().unwrap().ends.insert(self.0, self.1.elapsed().as_millis());
        }
    }

    /// Ten hours, with `calls` every minute. `build_time` is `None` for builds that fail.
    async fn watch(host: &str, calls: usize, build_time: Option<u64>) -> Seen {
        let (seen, start) = (Mutex::new(Seen::default()), Instant::now());
        let spares = Spares::<Fake>::new();
        let build = || async {
            let number = {
                let arrivals = &mut seen.lock().unwrap().arrivals;
                arrivals.push(start.elapsed().as_millis());
                arrivals.len() - 1
            };
            sleep(Duration::from_secs(build_time?)).await;
            Some(Fake(number, start, &seen))
        };
        let call = async {
            for _ in 0..600 {
                sleep(Duration::from_secs(60)).await;
                let stock = spares.count();
                let used: Vec<_> =
                    (0..calls).filter_map(|_| Some(spares.take(|_| true)?.0)).collect();
                let mut seen = seen.lock().unwrap();
                seen.stock.push(stock);
                seen.used.extend(used);
            }
        };
        tokio::select! {
            _ = spares.keep(WANTED, Pace::towards(host), StdRng::seed_from_u64(1), build) => {}
            () = call => {}
        }
        std::mem::take(&mut *seen.lock().unwrap())
    }

    #[tokio::test(start_paused = true)]
    async fn what_an_onion_service_sees_of_spares_depends_neither_on_calls_nor_on_itself() {
        let idle = watch("server.onion", 0, Some(2)).await;
        for (calls, build_time) in [(1, Some(2)), (20, Some(2)), (0, Some(80)), (0, None)] {
            assert_eq!(watch("server.onion", calls, build_time).await.arrivals, idle.arrivals);
        }
        let busy = watch("server.onion", 1, Some(2)).await;
        let used: HashSet<_> = busy.used.iter().collect();
        assert!(used.len() == busy.used.len() && used.len() > 500 && !busy.used.is_sorted());
        let unused = busy.ends.iter().filter(|(number, _)| !used.contains(number));
        assert!(unused.inspect(|(number, end)| assert_eq!(idle.ends[number], **end)).count() > 200);
    }

    #[tokio::test(start_paused = true)]
    async fn spares_have_no_rhythm_and_no_rush_at_the_start() {
        let seen = watch("server.onion", 0, Some(2)).await;
        let gaps: Vec<f64> = seen.arrivals.windows(2).map(|at| (at[1] - at[0]) as f64).collect();
        let mean = gaps.iter().sum::<f64>() / gaps.len() as f64;
        let variance = gaps.iter().map(|gap| (gap - mean).powi(2)).sum::<f64>() / gaps.len() as f64;
        assert!((variance.sqrt() / mean - 1.0).abs() < 0.15, "the gaps are not exponential");
        assert!(seen.arrivals[WANTED - 1] as f64 > 2.0 * mean);
        let stock = seen.stock.iter().sum::<usize>() as f64 / seen.stock.len() as f64;
        assert!((stock - WANTED as f64).abs() < 1.0, "{stock}");
    }

    #[tokio::test(start_paused = true)]
    async fn spares_for_an_exit_are_topped_up_and_no_further() {
        let seen = watch("example.org", 5, Some(2)).await;
        assert_eq!((seen.stock[0], seen.stock.iter().max()), (WANTED, Some(&WANTED)));
        assert_eq!(seen.used.len(), 5 * 600);
    }
}
