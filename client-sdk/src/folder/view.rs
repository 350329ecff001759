//! Reading one snapshot.

use std::fmt;
use std::ops::{Bound, RangeBounds};
use std::path::Path;

use bytes::Bytes;
use futures_util::{StreamExt, stream};
use ghostor_folders::{self as tree, FolderPath, SnapshotId};
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt};
use tokio_util::io::StreamReader;

use super::operation::{Operation, explain, parse};
use super::results::{Entry, Progress, Transferred};
use crate::Stamp;
use crate::calls::{Destination, MAX_BYTES_IN_MEMORY};
use crate::error::{Error, Result};
use crate::options::half_open;

/// One snapshot of a folder. It never changes, and reading it makes no entry in the folder's history.
/// Once the snapshot is pruned, it can still be read for the server's grace period.
#[derive(Clone)]
pub struct View {
    operation: Operation,
    tree: tree::View,
    stamp: Stamp,
}

impl View {
    pub(super) async fn open(operation: Operation, at: Option<SnapshotId>) -> Result<Self> {
        let view = operation.stamped(Box::pin(operation.tree.view(at)).await)?;
        Ok(Self { stamp: view.stamp(), tree: view.into_inner(), operation })
    }

    /// Which snapshot it is.
    pub fn snapshot(&self) -> SnapshotId {
        self.tree.snapshot()
    }

    /// For [`User::verdict`](crate::User::verdict). It covers all that is read through this view.
    pub fn stamp(&self) -> Stamp {
        self.stamp
    }

    /// What is at `path`.
    pub async fn entry(&self, path: impl AsRef<[u8]>) -> Result<Entry> {
        self.tree.entry(&parse(path)?).await.map(Entry::of).map_err(explain)
    }

    /// What is in a directory, or all that is under it. Anything else lists as itself.
    pub async fn list(&self, path: impl AsRef<[u8]>, recursive: bool) -> Result<Entries> {
        self.tree.list(&parse(path)?, recursive).await.map(Entries).map_err(explain)
    }

    /// Reads a file into memory. For more than 1 GiB, use [`View::read`].
    pub async fn get(&self, path: impl AsRef<[u8]>) -> Result<Vec<u8>> {
        let (mut reader, mut bytes) = (self.read(path, ..).await?, Vec::new());
        if reader.remaining() > MAX_BYTES_IN_MEMORY {
            return Err(Error::InvalidInput(
                "the file is over 1 GiB; stream it with `read`".into(),
            ));
        }
        reader.write_to(&mut bytes).await.map(|()| bytes)
    }

    /// Starts reading a file in constant memory: all of it with `..`, or a range that may run past
    /// the end but not start there.
    pub async fn read(
        &self,
        path: impl AsRef<[u8]>,
        range: impl RangeBounds<u64>,
    ) -> Result<Reader> {
        let is_whole =
            (range.start_bound(), range.end_bound()) == (Bound::Unbounded, Bound::Unbounded);
        let range = Some(half_open(range)).filter(|_| !is_whole);
        if range.as_ref().is_some_and(|range| range.start > range.end) {
            return Err(Error::InvalidInput("the range ends before it starts".into()));
        }
        let tree = self.tree.read(&parse(path)?, range).await.map_err(explain)?;
        let total = tree.range().end - tree.range().start;
        Ok(Reader { tree, operation: self.operation.clone(), total, handed_over: 0 })
    }

    /// Writes a file to `local`, or a directory's entries into it, with their times and execute
    /// bits. A file appears whole or not at all, and nothing is written through a symbolic link
    /// inside `local`.
    pub async fn save(
        &self,
        path: impl AsRef<[u8]>,
        local: impl AsRef<Path>,
    ) -> Result<Transferred> {
        let path = parse(path)?;
        let saved = Box::pin(self.tree.save(&path, local.as_ref(), self.operation.progress()));
        Ok(Transferred::of(self.snapshot(), saved.await.map_err(explain)?))
    }

    /// Reads everything. Each file or directory that is [damaged](Error::Damaged) is a failure.
    pub async fn check(&self) -> Result<Transferred> {
        let top = FolderPath::TOP;
        let checked = Box::pin(self.tree.check(&top, self.operation.progress()));
        Ok(Transferred::of(self.snapshot(), checked.await.map_err(explain)?))
    }
}

/// A listing that is fetched as it is read.
pub struct Entries(tree::Listing);

impl Entries {
    /// By the bytes of their names, each directory before what is in it. After [`Error::Damaged`], it
    /// goes on behind what could not be read.
    pub async fn next(&mut self) -> Result<Option<Entry>> {
        Ok(self.0.next().await.map_err(explain)?.map(Entry::of))
    }
}

/// A file on its way in. No byte is handed over before it is checked.
pub struct Reader {
    tree: tree::Reader,
    operation: Operation,
    total: u64,
    handed_over: u64,
}

impl Reader {
    /// How many bytes are still to come.
    pub fn remaining(&self) -> u64 {
        self.total - self.handed_over
    }

    /// The next piece, or `None` at the end.
    pub async fn next_chunk(&mut self) -> Result<Option<Bytes>> {
        let chunk = self.tree.next().await.map_err(explain)?;
        self.handed_over += chunk.as_ref().map_or(0, |chunk| chunk.len() as u64);
        let (files, total_bytes) = (chunk.is_none().into(), Some(self.total));
        self.operation.report(Progress { files, bytes: self.handed_over, total_bytes });
        Ok(chunk)
    }

    /// Writes the rest to `writer`. After an error, what was written is genuine but incomplete.
    pub async fn write_to(&mut self, writer: &mut (impl AsyncWrite + Unpin)) -> Result<()> {
        while let Some(chunk) = self.next_chunk().await? {
            writer.write_all(&chunk).await?;
        }
        Ok(writer.flush().await?)
    }

    /// Writes the rest to a file, as [`Download::save`](crate::Download::save) does.
    pub async fn save(&mut self, path: impl AsRef<Path>) -> Result<()> {
        let mut file = Destination::open(path.as_ref().to_owned()).await?;
        while let Some(chunk) = self.next_chunk().await? {
            file.write(chunk.into()).await?;
        }
        Ok(file.finish().await?)
    }

    /// The rest as a reader.
    pub fn into_reader(self) -> impl AsyncRead + Send + Unpin {
        let next = |mut reader: Self| async move {
            let chunk = reader.next_chunk().await.map_err(std::io::Error::other)?;
            Ok::<_, std::io::Error>(chunk.map(|chunk| (chunk, reader)))
        };
        StreamReader::new(stream::try_unfold(self, next).fuse().boxed())
    }
}

impl fmt::Debug for View {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("View").field("snapshot", &self.snapshot()).finish_non_exhaustive()
    }
}

impl fmt::Debug for Entries {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Entries").finish_non_exhaustive()
    }
}

impl fmt::Debug for Reader {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Reader").field("remaining", &self.remaining()).finish_non_exhaustive()
    }
}
