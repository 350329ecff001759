//! Fetches files on several tasks, and has them placed in groups.

use std::collections::VecDeque;
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use ghostor_folders::{Content, Done, Error, Node, Progress, Task, Tip, width};

use crate::apply::stage::{Arrival, Staged};
use crate::apply::{Applier, Outcome};
use crate::disk::Disk;
use crate::error::Result;
use crate::names::parent_of;

const BATCH_BYTES: u64 = 4 << 20;
const BATCH_FILES: usize = 512;
/// A kill loses what has been staged for so long.
const PLACE_AFTER: Duration = Duration::from_secs(2);

type Fetched = Vec<(Arrival, io::Result<Staged>)>;

struct Fetcher {
    tip: Tip,
    disk: Arc<dyn Disk>,
    progress: Progress,
    total_bytes: u64,
    files: AtomicU64,
    bytes: AtomicU64,
}

impl Applier {
    pub(super) async fn download(
        &self,
        tip: &Tip,
        arrivals: Vec<Arrival>,
        outcome: &mut Outcome,
    ) -> Result<()> {
        let fetcher = Arc::new(Fetcher {
            tip: tip.clone(),
            disk: self.disk.clone(),
            progress: self.progress.clone(),
            total_bytes: arrivals.iter().map(|arrival| arrival.job.entry.remote_size()).sum(),
            files: AtomicU64::default(),
            bytes: AtomicU64::default(),
        });
        let (mut batches, mut running) = (in_batches(arrivals).into_iter(), VecDeque::new());
        let (mut group, mut since) = (Vec::new(), Instant::now());
        loop {
            let more = batches.by_ref().take(width() + 1 - running.len());
            running.extend(more.map(|batch| Task::start(fetcher.clone().fetch(batch))));
            let Some(fetching) = running.pop_front() else { return Ok(()) };
            let fetched = fetching.await;
            let must_stop = fetched.is_err();
            let failure = fetched.map(|fetched| sort(fetched, &mut group, outcome)).err();
            let is_last = running.is_empty() && batches.len() == 0;
            if must_stop || is_last || since.elapsed() >= PLACE_AFTER {
                let group = std::mem::take(&mut group);
                self.on_disk(outcome, |applier, outcome| applier.place(group, outcome)).await?;
                since = Instant::now();
            }
            failure.map_or(Ok(()), Err)?;
        }
    }
}

fn sort(fetched: Fetched, group: &mut Vec<(Arrival, Staged)>, outcome: &mut Outcome) {
    for (arrival, staged) in fetched {
        match staged {
            Ok(staged) => group.push((arrival, staged)),
            Err(error) => outcome.fail(arrival.path(), &error),
        }
    }
}

fn long_content(arrival: &Arrival) -> Option<&Content> {
    arrival.node.content().filter(|content| matches!(content, Content::Many(_)))
}

/// A file of several extents is a batch by itself.
fn in_batches(arrivals: Vec<Arrival>) -> Vec<Vec<Arrival>> {
    let (mut batches, mut bytes): (Vec<Vec<Arrival>>, _) = (Vec::new(), 0);
    for arrival in arrivals {
        let size =
            long_content(&arrival).map_or(arrival.job.entry.remote_size(), |_| BATCH_BYTES + 1);
        bytes += size;
        match batches.last_mut().filter(|batch| batch.len() < BATCH_FILES && bytes <= BATCH_BYTES) {
            Some(batch) => batch.push(arrival),
            None => {
                batches.push(vec![arrival]);
                bytes = size;
            }
        }
    }
    batches
}

impl Fetcher {
    /// It fails only if every other batch would.
    async fn fetch(self: Arc<Self>, batch: Vec<Arrival>) -> Result<Fetched, Error> {
        if let [arrival] = &batch[..]
            && let Some(content) = long_content(arrival)
        {
            let staged = match self.stream(arrival, content).await {
                Err(Error::Input(error)) => Err(error),
                Err(Error::Unreadable { problem, .. }) => Err(io::Error::other(problem)),
                staged => Ok(staged?),
            };
            self.advance(1, 0);
            return Ok(vec![(arrival.clone(), staged)]);
        }
        let nodes: Vec<&Node> = batch.iter().map(|arrival| &arrival.node).collect();
        let contents = self.tip.fetch_small(&nodes).await?;
        let write_all = move || {
            let write = |(arrival, bytes): (Arrival, Result<_, _>)| {
                let bytes = bytes.map_err(io::Error::other);
                let staged =
                    bytes.and_then(|bytes: bytes::Bytes| arrival.write(&self.disk, &bytes));
                self.advance(1, arrival.job.entry.remote_size());
                (arrival, staged)
            };
            batch.into_iter().zip(contents).map(write).collect()
        };
        Ok(Task::blocking(write_all).await)
    }

    async fn stream(&self, arrival: &Arrival, content: &Content) -> Result<Staged, Error> {
        let (size, free) = (content.size(), self.disk.free_bytes(&parent_of(arrival.path())));
        if free.is_some_and(|free| size.bytes - size.zeros > free) {
            return Err(Error::Input(io::Error::other(format!(
                "No space left for its {} bytes",
                size.bytes
            ))));
        }
        let (temporary, file) = arrival.create(&self.disk).map_err(Error::Input)?;
        let reader = self.tip.read(arrival.path(), content);
        let file = reader.fill(file, |len| self.advance(0, len)).await?;
        let arrival = arrival.clone();
        let finish = move || {
            // So that the disk works beside the next download, and not only after the last.
            ghostor_io::files::evict(&file);
            arrival.finish(temporary, &file)
        };
        Task::blocking(finish).await.map_err(Error::Input)
    }

    fn advance(&self, files: u64, bytes: u64) {
        self.progress.report(Done {
            files: self.files.fetch_add(files, Relaxed) + files,
            bytes: self.bytes.fetch_add(bytes, Relaxed) + bytes,
            total_bytes: Some(self.total_bytes),
        });
    }
}
