//! Streams a range of one file, with some of it fetched ahead.

use std::collections::VecDeque;
use std::fs::File;
use std::io::{Seek, SeekFrom, Write};
use std::ops::Range;
use std::sync::{Arc, LazyLock};

use bytes::Bytes;

use crate::error::{Error, Result};
use crate::pages::{Cursor, Pages};
use crate::path::FolderPath;
use crate::pieces::{MAX_PIECE_BYTES, fetch};
use crate::store::Store;
use crate::task::Task;
use crate::tree::{Content, Extent};

const BATCH_BYTES: u32 = 4 << 20;
const BATCH_EXTENTS: usize = 256;
const BATCHES_AHEAD: usize = 3;

pub struct Reader {
    path: FolderPath,
    store: Arc<dyn Store>,
    extents: Cursor<Extent>,
    size: u64,
    range: Range<u64>,
    /// Where the next extent starts.
    position: u64,
    fetching: VecDeque<Task<Result<Vec<Result<Run>>>>>,
    fetched: VecDeque<Result<Run>>,
    has_failed: bool,
    batch_bytes: u32,
}

enum Run {
    Bytes(Bytes),
    Zeros(usize),
}

impl Reader {
    /// The range is cut off at the file's end.
    pub(crate) fn new(
        pages: &Pages,
        path: FolderPath,
        content: &Content,
        range: Range<u64>,
    ) -> Self {
        let size = content.size().bytes;
        let end = range.end.min(size);
        Self {
            path,
            store: pages.store().clone(),
            extents: content.extents(pages),
            size,
            range: range.start.min(end)..end,
            position: 0,
            fetching: VecDeque::new(),
            fetched: VecDeque::new(),
            has_failed: false,
            batch_bytes: BATCH_BYTES,
        }
    }

    /// Has it fetch less ahead, so that many at once take little memory.
    pub fn among_many(self) -> Self {
        Self { batch_bytes: BATCH_BYTES / 8, ..self }
    }

    /// Of the whole file.
    pub fn size(&self) -> u64 {
        self.size
    }

    pub fn range(&self) -> Range<u64> {
        self.range.clone()
    }

    /// The next checked bytes. `None` comes only once all of the range has.
    pub async fn next(&mut self) -> Result<Option<Bytes>> {
        static ZEROS: LazyLock<Bytes> = LazyLock::new(|| vec![0; MAX_PIECE_BYTES].into());
        Ok(self.next_run().await?.map(|run| match run {
            Run::Bytes(bytes) => bytes,
            Run::Zeros(len) => ZEROS.slice(..len),
        }))
    }

    /// Fills an empty file, with holes for zeros. An error of the file's own is [`Error::Input`].
    pub async fn fill(
        mut self,
        mut file: File,
        mut advance: impl FnMut(u64) + Send,
    ) -> Result<File> {
        let mut position = 0;
        while let Some(run) = self.next_run().await? {
            let len = match run {
                Run::Zeros(len) => len,
                Run::Bytes(bytes) => {
                    let len = bytes.len();
                    let write = move || {
                        file.seek(SeekFrom::Start(position))?;
                        file.write_all(&bytes).map(|()| file)
                    };
                    file = Task::blocking(write).await.map_err(Error::Input)?;
                    len
                }
            };
            position += len as u64;
            advance(len as u64);
        }
        Task::blocking(move || file.set_len(position).map(|()| file)).await.map_err(Error::Input)
    }

    async fn next_run(&mut self) -> Result<Option<Run>> {
        // It stays set if this fails or is cancelled, since bytes may then have been passed over.
        if std::mem::replace(&mut self.has_failed, true) {
            return Err(Error::Invalid(format!("the reading of `{}` has broken off", self.path)));
        }
        let run = self.advance().await.map_err(|error| error.at(&self.path))?;
        self.has_failed = false;
        Ok(run)
    }

    async fn advance(&mut self) -> Result<Option<Run>> {
        if self.fetched.is_empty() {
            while self.fetching.len() < BATCHES_AHEAD && self.has_more() {
                let batch = self.next_batch().await?;
                self.fetching.push_back(Task::start(fetch_runs(self.store.clone(), batch)));
            }
            if let Some(batch) = self.fetching.pop_front() {
                self.fetched = batch.await?.into();
            }
        }
        self.fetched.pop_front().transpose()
    }

    fn has_more(&self) -> bool {
        self.position < self.range.end && !self.range.is_empty()
    }

    /// Each extent with the part of it that is wanted.
    async fn next_batch(&mut self) -> Result<Vec<(Extent, Range<usize>)>> {
        let (mut batch, mut bytes) = (Vec::new(), 0);
        while self.has_more() && bytes < self.batch_bytes && batch.len() < BATCH_EXTENTS {
            let Range { start, end } = self.range;
            let extent = self
                .extents
                .next_reaching(start, &mut self.position)
                .await?
                .ok_or(Error::Broken)?;
            let within =
                |at: u64| at.saturating_sub(self.position).min(extent.len().into()) as usize;
            batch.push((extent, within(start)..within(end)));
            self.position += u64::from(extent.len());
            bytes += extent.piece().map_or(0, |piece| piece.len);
        }
        Ok(batch)
    }
}

async fn fetch_runs(
    store: Arc<dyn Store>,
    batch: Vec<(Extent, Range<usize>)>,
) -> Result<Vec<Result<Run>>> {
    let references: Vec<_> = batch.iter().filter_map(|(extent, _)| extent.piece()).collect();
    let mut pieces = fetch(&store, &references).await?.into_iter();
    let run = |(extent, wanted): (Extent, Range<usize>)| match extent {
        Extent::Zeros(_) => Ok(Run::Zeros(wanted.len())),
        Extent::Piece(_) => Ok(Run::Bytes(pieces.next().ok_or(Error::Broken)??.slice(wanted))),
    };
    Ok(batch.into_iter().map(run).collect())
}
