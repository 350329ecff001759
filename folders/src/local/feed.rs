//! Reads and cuts local files on a thread of its own, and hands them on in batches.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;
use std::sync::Arc;

use tokio::sync::mpsc;

use super::unix::{Sort, Status};
use crate::chunker::{BUFFER_BYTES, Chunker, Cut};
use crate::task::Task;
use crate::time::Timestamp;

const BATCH_BYTES: u64 = 2 << 20;
const BATCH_NOTES: usize = 1024;

pub struct Batch<N> {
    pub cuts: Vec<Cut>,
    /// Of the files, as they were read.
    pub bytes: u64,
    pub notes: Vec<N>,
}

impl<N> Batch<N> {
    const EMPTY: Self = Self { cuts: Vec::new(), bytes: 0, notes: Vec::new() };
}

pub struct Feed<N> {
    chunker: Arc<Chunker>,
    batch: Batch<N>,
    sender: mpsc::Sender<Batch<N>>,
}

/// Follows a link, and takes a pipe as a stream.
pub fn one_file(
    path: &Path,
    chunker: Arc<Chunker>,
) -> (mpsc::Receiver<Batch<()>>, Task<io::Result<Status>>) {
    let (path, (mut feed, batches)) = (path.to_owned(), Feed::new(chunker));
    let read = move || {
        let status = feed.read(&File::open(path)?)?;
        feed.end_file(());
        feed.send().map(|()| status)
    };
    (batches, Task::blocking(read))
}

impl<N> Feed<N> {
    pub fn new(chunker: Arc<Chunker>) -> (Self, mpsc::Receiver<Batch<N>>) {
        let (sender, batches) = mpsc::channel(2);
        (Self { chunker, batch: Batch::EMPTY, sender }, batches)
    }

    /// [`Feed::end_file`] must follow, even if this fails.
    pub fn read(&mut self, file: &File) -> io::Result<Status> {
        read_cuts(&self.chunker.clone(), file, |cuts, bytes, is_last| {
            self.batch.cuts.extend(cuts);
            self.batch.bytes += bytes;
            if is_last { Ok(()) } else { self.send() }
        })
    }

    pub fn end_file(&mut self, note: N) {
        self.batch.cuts.push(Cut::EndOfFile);
        self.note(note);
    }

    pub fn note(&mut self, note: N) {
        self.batch.notes.push(note);
    }

    pub fn send_if_full(&mut self) -> io::Result<()> {
        let is_full = self.batch.bytes >= BATCH_BYTES || self.batch.notes.len() >= BATCH_NOTES;
        if is_full { self.send() } else { Ok(()) }
    }

    /// Fails once nobody listens.
    pub fn send(&mut self) -> io::Result<()> {
        let batch = std::mem::replace(&mut self.batch, Batch::EMPTY);
        self.sender.blocking_send(batch).map_err(|_| io::ErrorKind::BrokenPipe.into())
    }
}

/// Hands `take` the cuts from each read, with its length and whether it was the last.
pub fn read_cuts(
    chunker: &Chunker,
    file: &File,
    mut take: impl FnMut(Vec<Cut>, u64, bool) -> io::Result<()>,
) -> io::Result<Status> {
    let mut before = Status::of(file)?;
    let (mut buffer, mut total, mut is_last) = (Vec::new(), 0, false);
    while !is_last {
        let (room, mut cuts) = ((BUFFER_BYTES - buffer.len()) as u64, Vec::new());
        // One byte more than is expected lets the end be seen without growing the buffer.
        buffer.reserve_exact(room.min(before.size.saturating_sub(total) + 1) as usize);
        let len = file.take(room).read_to_end(&mut buffer)? as u64;
        (total, is_last) = (total + len, len < room);
        buffer = chunker.cut(buffer, is_last, &mut cuts);
        take(cuts, len, is_last)?;
    }
    if before.sort != Sort::File {
        before.modified = Timestamp::now();
    } else if !Status::of(file)?.is_untouched_since(&before) {
        return Err(io::Error::new(io::ErrorKind::ResourceBusy, "it changed while it was read"));
    }
    Ok(before)
}
