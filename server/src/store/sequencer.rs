//! Group commit. One thread runs every job in turn, commits a group of them with one sync, and only
//! then hands out their results. So no answer, not even to a read, describes state that a crash
//! could take back, and the switch of epoch is ordered like any other job.

use std::io;
use std::ops::Range;
use std::sync::{Arc, mpsc};

use ghostor_proto::Format;
use tokio::sync::{oneshot, watch};

use super::transaction::decode;
use super::{Batch, Key, Records, StoreError, Transaction};

const MAX_GROUP: usize = 256;

type Job = Box<dyn FnOnce(&mut Transaction) -> Delivery + Send>;
type Delivery = Box<dyn FnOnce(Result<(), StoreError>)>;

pub struct Store {
    jobs: mpsc::Sender<Job>,
    shared: Arc<Shared>,
}

struct Shared {
    records: Box<dyn Records>,
    /// Dropped after `records`, which tells the watchers that the files are released.
    alive: watch::Sender<()>,
}

impl Store {
    pub fn start(records: Box<dyn Records>) -> io::Result<Self> {
        let shared = Arc::new(Shared { records, alive: watch::Sender::new(()) });
        let (jobs, queue) = mpsc::channel();
        let for_thread = shared.clone();
        let thread = std::thread::Builder::new().name("sequencer".into());
        thread.spawn(move || sequence(&*for_thread.records, &queue))?;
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
            let result = job(transaction);
            if result.is_err() {
                transaction.roll_back();
            }
            Box::new(move |committed| drop(deliver.send(committed.map(|()| result))))
        }));
        drop(queued);
        let stopped = |_| StoreError::new("a write failed earlier; free the disk and restart");
        delivered.await.map_err(stopped)??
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

    /// Ends once this store has been dropped and its files are released.
    pub fn closed(&self) -> impl Future<Output = ()> + use<> {
        let mut alive = self.shared.alive.subscribe();
        async move { drop(alive.changed().await) }
    }
}

fn sequence(records: &dyn Records, queue: &mpsc::Receiver<Job>) {
    while let Ok(first) = queue.recv() {
        let mut group = Batch::new();
        let mut deliveries = Vec::new();
        for job in [first].into_iter().chain(queue.try_iter()).take(MAX_GROUP) {
            let mut transaction = Transaction { records, ahead: &group, writes: Batch::new() };
            let deliver = job(&mut transaction);
            let writes = transaction.writes;
            group.extend(writes);
            match group.is_empty() {
                // It saw durable state alone, so it need not wait.
                true => deliver(Ok(())),
                false => deliveries.push(deliver),
            }
        }
        let committed = if group.is_empty() { Ok(()) } else { records.commit(group) };
        deliveries.into_iter().for_each(|deliver| deliver(committed.clone()));
        if committed.is_err() {
            // Nobody knows now what is on disk, so nothing more may be signed.
            return;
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
    async fn results_wait_for_their_group_and_a_failed_commit_ends_everything() {
        let (started, mut commits) = tokio::sync::mpsc::unbounded_channel();
        let (finish, results) = mpsc::channel();
        let store = Store::start(Box::new(Gate { started, results: results.into() })).unwrap();
        let mut jobs = [(0, false), (1, false), (2, true), (3, false), (4, false)]
            .map(|(n, fail)| write(&store, n, fail).boxed());
        let [first, second, failing, third, lost] = &mut jobs;

        assert!(first.now_or_never().is_none());
        assert_eq!(commits.recv().await, Some(1));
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
    }
}
