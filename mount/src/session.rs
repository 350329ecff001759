//! One mount, from its start to its end.

use std::io;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use ghostor_folders::{self as tree, FolderPath, Task};

use crate::backlog::Backlog;
use crate::entry::Entry;
use crate::error::{Error, Result};
use crate::fs::Fs;
use crate::kernel::{Attachment, make_ready};
use crate::options::Options;
use crate::remote::{Cache, Roots, Server};
use crate::slot::{Place, Slot};
use crate::spool::Spool;
use crate::volume::Volume;

/// For the kernel to close what was open.
const FAREWELL: Duration = Duration::from_millis(500);

/// Dropping it unmounts, and leaves what is not sent for the next mount.
pub struct Mounted {
    attachment: Attachment,
    fs: Arc<Fs>,
    writing_back: Arc<tokio::sync::Mutex<()>>,
    _chores: Task<()>,
}

/// What the mounts of one folder have left in a home.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Status {
    /// How many are running.
    pub mounts: usize,
    /// The paths with changes that the server does not have yet.
    pub unsent: Vec<FolderPath>,
}

impl Mounted {
    pub async fn start(
        server: Arc<dyn Server>,
        place: Place,
        directory: &Path,
        mut options: Options,
    ) -> Result<Self> {
        options.is_read_only |= options.at.is_some();
        let (store, slots) = (server.store(), place.clone());
        let (slot, spool, backlog, cache) = Task::blocking(move || {
            let (slot, spool, backlog) = take_slot(&slots, !options.is_read_only)?;
            let cache = Cache::open(store, &slot.directory, options.cache_bytes)?;
            io::Result::Ok((slot, spool, backlog, cache))
        })
        .await?;
        let (remote, may_forget) = ((server.clone(), cache.clone()), !backlog.has_changes());
        let open = || Roots::open(remote.clone(), (&slot.directory, &place), options, may_forget);
        let roots = cache.retrying(open).await;
        if matches!(roots, Err(Error::Folder(tree::Error::Forked))) {
            server.raise_alarm().await;
        }
        let (roots, (contents, changed, is_full)) = (roots?, Default::default());
        let top = Entry::of(roots.current().top().clone()).attributes();
        let volume = Volume { options, roots, contents, backlog, server, changed, is_full };
        let (directory, home) = (directory.to_owned(), slot.directory.canonicalize()?);
        let fs = Arc::new(Fs::new(volume, cache, spool, top, slot));
        // The other levels show nothing that the server lacks.
        if !fs.volume.defers() && !fs.volume.backlog.all().is_empty() {
            fs.write_back().await?;
        }
        let directory = Task::blocking(move || make_ready(&directory)).await?;
        if home.starts_with(&directory) {
            return Err(io::Error::other("a mount cannot cover the Ghostor home").into());
        }
        let attachment = Attachment::new(fs.clone(), home, directory).await?;
        let writing_back = Arc::<tokio::sync::Mutex<()>>::default();
        let _chores = Task::start({
            let (fs, turn) = (fs.clone(), writing_back.clone());
            async move { _ = tokio::join!(fs.keep_writing_back(&turn), fs.volume.roots.keep_probing()) }
        });
        Ok(Self { attachment, fs, writing_back, _chores })
    }

    /// Ends if something else unmounts it.
    pub async fn ended(&self) {
        self.attachment.ended().await
    }

    /// Tries once more to send what waits, unless the server is away. Returns what still does.
    pub async fn unmount(self) -> Vec<FolderPath> {
        let Self { attachment, fs, writing_back, _chores } = self;
        let ended = attachment.ended();
        Task::blocking(move || drop(attachment)).await;
        let _ = tokio::time::timeout(FAREWELL, ended).await;
        fs.flush_all().await;
        // A server that is slow to fail is not waited for.
        let is_there = fs.volume.backlog.has_changes() && fs.volume.roots.answers().await;
        if is_there {
            let _turn = writing_back.lock().await;
            if let Err(error) = fs.write_back().await {
                tracing::warn!("changes wait in the home: {error}");
            }
        }
        fs.volume.backlog.changes()
    }
}

/// A mount that can send takes a slot with changes first, and another never does.
fn take_slot(place: &Place, can_send: bool) -> io::Result<(Slot, Arc<Spool>, Backlog)> {
    let open = |slot: Slot| {
        let spool = Arc::new(Spool::open(&slot.directory, &place.secret)?);
        Backlog::replay(spool.clone(), true).map(|backlog| (slot, spool, backlog))
    };
    let free = place.slots()?.into_iter().filter(|slot| slot.lock.is_some()).map(open);
    let (waiting, idle): (Vec<_>, Vec<_>) = free
        .collect::<io::Result<Vec<_>>>()?
        .into_iter()
        .partition(|(.., backlog)| backlog.has_changes());
    if waiting.len() > usize::from(can_send) {
        tracing::warn!(
            "changes of an earlier mount wait in the home for the next one that can write"
        );
    }
    let taken = waiting.into_iter().filter(|_| can_send).chain(idle).next();
    let (slot, spool, mut backlog) = taken.map_or_else(|| open(place.new_slot()?), Ok)?;
    if !backlog.has_changes() {
        backlog = Backlog::empty(spool.clone());
    }
    backlog.start_over().map(|()| (slot, spool, backlog))
}

/// It reads what running mounts have noted too.
pub fn status(place: &Place) -> io::Result<Status> {
    let mut status = Status { mounts: 0, unsent: Vec::new() };
    for Slot { directory, lock } in place.slots()? {
        status.mounts += usize::from(lock.is_none());
        drop(lock);
        let read = || {
            let spool = Arc::new(Spool::open(&directory, &place.secret)?);
            Backlog::replay(spool, false).map(|backlog| backlog.changes())
        };
        // The mount may delete a file between its listing and its opening.
        status.unsent.extend(read().or_else(|_| read()).or_else(|_| read())?);
    }
    status.unsent.sort();
    Ok(status)
}
