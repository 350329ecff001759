//! Group commit. One thread runs every job in turn, commits a group of them with one sync, and only
//! then hands out their results. So no answer, not even to a read, describes state that a crash
//! could take back, and the switch of epoch is ordered like any other job.

use std::io;
use std::ops::Range;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering};
use std::sync::{Arc, RwLock, mpsc};

use ghostor_io::blocking;
use ghostor_proto::Format;
use tokio::sync::{oneshot, watch};

use super::cache::if_all_cached;
use super::changes::Watchers;
use super::exclusive::Common;
use super::jobs::{Call, Job, Queue};
use super::rows::Calendar;
use super::transaction::{Tried, decode, tried};
use super::{Changes, Key, Records, Transaction, exclusive, keys, require_no_rollback, shared};
use crate::error::StoreError;

/// A handle on the records. They close when the last one is dropped.
#[derive(Clone)]
pub struct Store {
    jobs: mpsc::Sender<Box<dyn Job>>,
    callers: Arc<AtomicUsize>,
    common: Arc<Common>,
}

impl Store {
    pub fn start(records: Arc<dyn Records>) -> io::Result<Self> {
        let common = Arc::new(Common {
            records,
            turn: RwLock::default(),
            watchers: Watchers::default(),
            failures: AtomicU64::new(0),
            alive: watch::Sender::new(()),
        });
        let ((jobs, waiting), callers) = (mpsc::channel(), Arc::<AtomicUsize>::default());
        let (queue, for_thread) =
            (Queue { jobs: waiting, callers: callers.clone() }, common.clone());
        let sequence = move || match for_thread.records.shared() {
            Some(records) => shared::sequence(records, &queue),
            None => exclusive::sequence(&for_thread, &queue),
        };
        std::thread::Builder::new().name("sequencer".into()).spawn(sequence)?;
        Ok(Self { jobs, callers, common })
    }

    /// Runs `job` as if alone. Its writes are durable when this returns `Ok`, and void if it fails.
    ///
    /// On shared records it may run several times, all but the last on rows that are stale or not
    /// there. So it must have no effect but its writes and its result.
    pub async fn transact<T, E>(
        &self,
        job: impl Fn(&mut Transaction) -> Result<T, E> + Send + 'static,
    ) -> Result<T, E>
    where
        T: Send + 'static,
        E: From<StoreError> + Send + 'static,
    {
        self.in_turn(job, false).await
    }

    /// Like [`Self::transact`], for a job that only reads. Between two groups all is durable, so if
    /// a cache that nobody else can outdate has its rows, it runs at once, on the caller's thread.
    pub async fn look<T, E>(
        &self,
        job: impl Fn(&Transaction) -> Result<T, E> + Send + 'static,
    ) -> Result<T, E>
    where
        T: Send + 'static,
        E: From<StoreError> + Send + 'static,
    {
        if !self.is_shared()
            && let Ok(_between_groups) = self.common.turn.try_read()
            && let Some(Ok(seen)) = if_all_cached(self.records(), &job)
        {
            return Ok(seen);
        }
        self.in_turn(move |txn| job(txn), true).await
    }

    async fn in_turn<T, E>(
        &self,
        work: impl Fn(&mut Transaction) -> Result<T, E> + Send + 'static,
        only_reads: bool,
    ) -> Result<T, E>
    where
        T: Send + 'static,
        E: From<StoreError> + Send + 'static,
    {
        let (caller, delivered) = oneshot::channel();
        drop(self.jobs.send(Box::new(Call { work, only_reads, result: None, caller })));
        delivered.await.map_err(|_| StoreError::new("the records are closed"))?
    }

    /// Takes its turn, so on records of its own, every job before it has ended.
    pub async fn calendar(&self) -> Result<Calendar, StoreError> {
        self.transact(|txn| txn.require(&keys::calendar())).await
    }

    /// Fails if shared records have lost a commit that a process had seen.
    pub async fn require_no_rollback(&self) -> Result<(), StoreError> {
        let records = self.common.records.clone();
        blocking(move || require_no_rollback(&*records)).await
    }

    /// Whether other processes may be writing the same records.
    pub fn is_shared(&self) -> bool {
        self.records().shared().is_some()
    }

    /// Reads without waiting for a turn, and blocks. The row may not be durable yet, so this is
    /// only for rows that a finished transaction showed to be settled.
    pub fn settled<T: Format>(&self, key: &Key<T>) -> Result<Option<T>, StoreError> {
        self.common.records.get(&key.bytes)?.as_deref().map(decode).transpose()
    }

    /// Like [`Self::settled`], for the first `limit` rows of a range.
    pub fn scan_settled<T: Format>(
        &self,
        range: Range<Key<T>>,
        limit: usize,
    ) -> Result<Vec<(Key<T>, T)>, StoreError> {
        self.scan_each(range, limit)?.into_iter().map(|(key, row)| Ok((key, row?))).collect()
    }

    /// Like [`Self::scan_settled`], for the first row of each range.
    pub fn first_settled<T: Format>(
        &self,
        ranges: impl Iterator<Item = Range<Key<T>>>,
    ) -> Result<Vec<Option<Tried<T>>>, StoreError> {
        let ranges = Vec::from_iter(ranges.map(|range| range.start.bytes..range.end.bytes));
        let rows = self.common.records.first_in_each(&ranges)?;
        Ok(rows.into_iter().map(|row| row.map(tried)).collect())
    }

    pub(super) fn scan_each<T: Format>(
        &self,
        range: Range<Key<T>>,
        limit: usize,
    ) -> Result<Vec<Tried<T>>, StoreError> {
        if range.start.bytes >= range.end.bytes {
            return Ok(Vec::new());
        }
        let rows = self.common.records.scan(range.start.bytes..range.end.bytes, limit)?;
        Ok(rows.into_iter().map(tried).collect())
    }

    /// For going through rows of every kind. Like [`Self::settled`], it shows rows early.
    pub fn records(&self) -> &dyn Records {
        &*self.common.records
    }

    /// For the listener to keep at the number of open connections.
    pub fn callers(&self) -> Arc<AtomicUsize> {
        self.callers.clone()
    }

    /// How many commits have failed. Rows that were read early may have gone with one.
    pub fn failures(&self) -> u64 {
        self.common.failures.load(Ordering::SeqCst)
    }

    /// Gathers the keys of every commit that begins from now on, unless the records are shared.
    pub fn changes(&self) -> Changes {
        self.common.watchers.add()
    }

    /// Ends once every handle has been dropped and the files are released.
    pub fn closed(&self) -> impl Future<Output = ()> + use<> {
        let mut alive = self.common.alive.subscribe();
        async move { drop(alive.changed().await) }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Mutex;

    use futures_util::FutureExt;
    use ghostor_proto::{Epoch, Hash, Seq};
    use tokio::sync::mpsc::UnboundedReceiver;

    use super::super::rows::Position;
    use super::super::{Batch, Row};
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

    fn gated() -> (Store, UnboundedReceiver<usize>, mpsc::Sender<Result<(), StoreError>>) {
        let (started, commits) = tokio::sync::mpsc::unbounded_channel();
        let (finish, results) = mpsc::channel();
        let store = Store::start(Arc::new(Gate { started, results: results.into() })).unwrap();
        (store, commits, finish)
    }

    #[tokio::test]
    async fn a_look_neither_sees_the_next_group_nor_waits_for_it() {
        let (store, mut commits, finish) = gated();
        // Far more than will come, so each group has to give up waiting for them.
        store.callers().store(1000, Ordering::Relaxed);
        let [mut first, mut second] = [0, 1].map(|n| write(&store, n, false).boxed());
        let mut look = store.look(|txn| txn.get(&keys::request(Epoch(1), Hash([1; 32])))).boxed();

        assert!((&mut first).now_or_never().is_none());
        assert_eq!(commits.recv().await, Some(1));
        assert!((&mut second).now_or_never().is_none() && (&mut look).now_or_never().is_none());
        finish.send(Ok(())).unwrap();
        assert_eq!(commits.recv().await, Some(1));
        assert!(matches!(look.now_or_never(), Some(Ok(None))));
        finish.send(Ok(())).unwrap();
        assert!(second.await.unwrap());
    }

    #[tokio::test]
    async fn results_wait_for_their_group_and_nothing_follows_a_failed_commit() {
        let (store, mut commits, finish) = gated();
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
