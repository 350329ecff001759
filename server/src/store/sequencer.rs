//! Group commit. One thread runs every job in turn, commits a group of them with one sync, and only
//! then hands out their results. So no answer, not even to a read, describes state that a crash
//! could take back, and the switch of epoch is ordered like any other job.

use std::io;
use std::ops::Range;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering};
use std::sync::{Arc, PoisonError, RwLock, mpsc};
use std::time::{Duration, Instant};

use ghostor_proto::Format;
use tokio::sync::{oneshot, watch};

use super::cache::OnlyCached;
use super::changes::Watchers;
use super::transaction::decode;
use super::{Batch, Changes, Key, Records, StoreError, Transaction};
use crate::problems::log_seldom;

const MAX_GROUP: usize = 256;
const RECOVERY_PAUSE: Duration = Duration::from_secs(1);
/// With many callers about, a job waits a moment for others to share its sync and its wake-up,
/// which cost more than the jobs do. With few, it never waits.
const CROWD: usize = 8;
const WAIT_PER_CALLER: Duration = Duration::from_micros(40);
const LONGEST_WAIT: Duration = Duration::from_millis(2);

/// Gets an error instead of its turn while the records are out of order.
type Job = Box<dyn FnOnce(Result<&mut Transaction, &StoreError>) -> Delivery + Send>;
type Delivery = Box<dyn FnOnce(Result<(), StoreError>)>;

pub struct Store {
    jobs: mpsc::Sender<Job>,
    shared: Arc<Shared>,
}

struct Shared {
    records: Box<dyn Records>,
    /// Written for as long as anything in `records` may not be durable.
    turn: RwLock<()>,
    watchers: Watchers,
    failures: AtomicU64,
    callers: Arc<AtomicUsize>,
    /// Dropped after `records`, which tells the watchers that the files are released.
    alive: watch::Sender<()>,
}

impl Store {
    pub fn start(records: Box<dyn Records>) -> io::Result<Self> {
        let shared = Arc::new(Shared {
            records,
            turn: RwLock::default(),
            watchers: Watchers::default(),
            failures: AtomicU64::new(0),
            callers: Arc::default(),
            alive: watch::Sender::new(()),
        });
        let (jobs, queue) = mpsc::channel();
        let for_thread = shared.clone();
        let thread = std::thread::Builder::new().name("sequencer".into());
        thread.spawn(move || sequence(&for_thread, &queue))?;
        Ok(Self { jobs, shared })
    }

    /// Runs `job` alone. Its writes are durable when this returns `Ok`, and void if it fails.
    pub async fn transact<T, E>(
        &self,
        job: impl FnOnce(&mut Transaction) -> Result<T, E> + Send + 'static,
    ) -> Result<T, E>
    where
        T: Send + 'static,
        E: From<StoreError> + Send + 'static,
    {
        let (deliver, delivered) = oneshot::channel();
        let queued = self.jobs.send(Box::new(move |transaction| {
            let result = transaction
                .map_err(|failure| failure.clone().into())
                .and_then(|txn| job(txn).inspect_err(|_| txn.roll_back()));
            Box::new(move |committed| drop(deliver.send(committed.map(|()| result))))
        }));
        drop(queued);
        let stopped = |_| StoreError::new("the records are closed");
        delivered.await.map_err(stopped)??
    }

    /// Like [`Self::transact`], for a job that only reads. Between two groups all is durable, so if
    /// the cache has its rows it runs at once, on the caller's thread.
    pub async fn look<T, E>(
        &self,
        job: impl Fn(&Transaction) -> Result<T, E> + Send + 'static,
    ) -> Result<T, E>
    where
        T: Send + 'static,
        E: From<StoreError> + Send + 'static,
    {
        if let Ok(_between_groups) = self.shared.turn.try_read() {
            let records = &OnlyCached(&*self.shared.records);
            let transaction = Transaction { records, ahead: &Batch::new(), writes: Batch::new() };
            if let Ok(seen) = job(&transaction) {
                return Ok(seen);
            }
        }
        self.transact(move |txn| job(txn)).await
    }

    /// Reads without waiting for a turn, and blocks. The row may not be durable yet, so this is
    /// only for rows that a finished transaction showed to be settled.
    pub fn settled<T: Format>(&self, key: &Key<T>) -> Result<Option<T>, StoreError> {
        self.shared.records.get(&key.bytes)?.as_deref().map(decode).transpose()
    }

    /// Like [`Self::settled`], for the first `limit` rows of a range.
    pub fn scan_settled<T: Format>(
        &self,
        range: Range<Key<T>>,
        limit: usize,
    ) -> Result<Vec<(Key<T>, T)>, StoreError> {
        if range.start.bytes >= range.end.bytes {
            return Ok(Vec::new());
        }
        let rows = self.shared.records.scan(range.start.bytes..range.end.bytes, limit)?;
        rows.into_iter().map(|(key, value)| Ok((Key::new(key), decode(&value)?))).collect()
    }

    /// For going through rows of every kind. Like [`Self::settled`], it shows rows early.
    pub fn records(&self) -> &dyn Records {
        &*self.shared.records
    }

    /// For the listener to keep at the number of open connections.
    pub fn callers(&self) -> Arc<AtomicUsize> {
        self.shared.callers.clone()
    }

    /// How many commits have failed. Rows that were read early may have gone with one.
    pub fn failures(&self) -> u64 {
        self.shared.failures.load(Ordering::SeqCst)
    }

    /// Gathers the keys of every commit that begins from now on.
    pub fn changes(&self) -> Changes {
        self.shared.watchers.add()
    }

    /// Ends once this store has been dropped and its files are released.
    pub fn closed(&self) -> impl Future<Output = ()> + use<> {
        let mut alive = self.shared.alive.subscribe();
        async move { drop(alive.changed().await) }
    }
}

fn sequence(shared: &Shared, queue: &mpsc::Receiver<Job>) {
    let mut is_behind = false;
    while let Ok(first) = queue.recv() {
        if let callers @ CROWD.. = shared.callers.load(Ordering::Relaxed)
            && !is_behind
        {
            std::thread::sleep(LONGEST_WAIT.min(WAIT_PER_CALLER.saturating_mul(callers as u32)));
        }
        let _turn = shared.turn.write().unwrap_or_else(PoisonError::into_inner);
        let mut taken = 0;
        let jobs = [first].into_iter().chain(queue.try_iter()).take(MAX_GROUP);
        if let Err(failure) = run_group(shared, jobs.inspect(|_| taken += 1)) {
            shared.failures.fetch_add(1, Ordering::SeqCst);
            refuse_until_recovered(&*shared.records, queue, failure);
        }
        is_behind = taken == MAX_GROUP;
    }
}

fn run_group(shared: &Shared, jobs: impl Iterator<Item = Job>) -> Result<(), StoreError> {
    let (records, mut group, mut deliveries) = (&*shared.records, Batch::new(), Vec::new());
    for job in jobs {
        let mut transaction = Transaction { records, ahead: &group, writes: Batch::new() };
        let deliver = job(Ok(&mut transaction));
        let writes = transaction.writes;
        group.extend(writes);
        match group.is_empty() {
            // It saw durable state alone, so it need not wait.
            true => deliver(Ok(())),
            false => deliveries.push(deliver),
        }
    }
    if group.is_empty() {
        return Ok(());
    }
    let watchers = shared.watchers.current();
    let written: Vec<_> =
        if watchers.is_empty() { vec![] } else { group.keys().cloned().collect() };
    let committed = records.commit(group);
    watchers.iter().for_each(|changes| changes.note(&written, &committed));
    deliveries.into_iter().for_each(|deliver| deliver(committed.clone()));
    committed
}

/// Nobody knows now what is on disk, so nothing may be signed until it has been read from there.
fn refuse_until_recovered(records: &dyn Records, queue: &mpsc::Receiver<Job>, failure: StoreError) {
    log_seldom(format_args!("signing nothing until the records open again: {failure}"));
    let mut next_try = Instant::now() + RECOVERY_PAUSE;
    loop {
        match queue.recv_timeout(next_try.saturating_duration_since(Instant::now())) {
            Ok(job) => job(Err(&failure))(Ok(())),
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

#[cfg(test)]
mod tests {
    use std::sync::Mutex;

    use futures_util::FutureExt;
    use ghostor_proto::{Epoch, Hash, Seq};

    use super::super::rows::Position;
    use super::super::{Row, keys};
    use super::*;

    /// Reports each commit's size, and holds it until it is told how to end.
    struct Gate {
        started: tokio::sync::mpsc::UnboundedSender<usize>,
        results: Mutex<mpsc::Receiver<Result<(), StoreError>>>,
    }

    impl Records for Gate {
        fn get(&self, _: &[u8]) -> Result<Option<Vec<u8>>, StoreError> {
            Ok(None)
        }

        fn get_cached(&self, _: &[u8]) -> Option<Option<Arc<[u8]>>> {
            Some(None)
        }

        fn scan(&self, _: Range<Vec<u8>>, _: usize) -> Result<Vec<Row>, StoreError> {
            Ok(Vec::new())
        }

        fn commit(&self, batch: Batch) -> Result<(), StoreError> {
            self.started.send(batch.len()).unwrap();
            self.results.lock().unwrap().recv().unwrap()
        }
    }

    /// Writes row `n`, then fails if asked to, and says whether it sees row 1.
    async fn write(store: &Store, n: u8, fail: bool) -> Result<bool, StoreError> {
        let key = |n| keys::request(Epoch(1), Hash([n; 32]));
        let job = move |transaction: &mut Transaction| {
            transaction.put(key(n), &Position(Seq(1)));
            if fail { Err(StoreError::new("no")) } else { Ok(transaction.get(&key(1))?.is_some()) }
        };
        store.transact(job).await
    }

    #[tokio::test]
    async fn results_wait_for_their_group_and_nothing_follows_a_failed_commit() {
        let (started, mut commits) = tokio::sync::mpsc::unbounded_channel();
        let (finish, results) = mpsc::channel();
        let store = Store::start(Box::new(Gate { started, results: results.into() })).unwrap();
        let mut jobs = [(0, false), (1, false), (2, true), (3, false), (4, false)]
            .map(|(n, fail)| write(&store, n, fail).boxed());
        let [first, second, failing, third, lost] = &mut jobs;

        assert!(first.now_or_never().is_none());
        assert_eq!(commits.recv().await, Some(1));
        let look = || store.look(|txn| txn.get(&keys::calendar()));
        assert!(look().now_or_never().is_none(), "a look must not see a commit under way");
        for waiting in [&mut *first, second, failing, third] {
            assert!(waiting.now_or_never().is_none());
        }
        finish.send(Ok(())).unwrap();
        assert!(!first.await.unwrap());

        assert_eq!(commits.recv().await, Some(2), "one commit, without the failed job's row");
        assert!(third.now_or_never().is_none() && lost.now_or_never().is_none());
        finish.send(Ok(())).unwrap();
        assert!(second.await.unwrap() && third.await.unwrap() && failing.await.is_err());

        finish.send(Err(StoreError::new("disk full"))).unwrap();
        assert!(lost.await.unwrap_err().to_string().contains("disk full"));
        assert!(store.transact(|_| Ok::<_, StoreError>(())).await.is_err());
        assert!(look().await.is_err());
    }
}
