//! The folder by its paths, at the level of consistency that was chosen.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Instant;

use ghostor_folders::{self as tree, Change, FolderPath};
use ghostor_proto::Hash;
use rustix::io::Errno;
use tokio::sync::Notify;

use crate::backlog::{Backlog, Birth, Sending, Sent, Staging, send};
use crate::committing::commit;
use crate::entry::{File, Shape};
use crate::error::{Error, Result};
use crate::ops::Op;
use crate::options::{Consistency, Options};
use crate::remote::{Contents, Roots, Server};
use crate::rope::Rope;

pub struct Volume {
    pub options: Options,
    pub roots: Arc<Roots>,
    pub contents: Contents,
    pub backlog: Backlog,
    pub server: Arc<dyn Server>,
    /// Rung at each change to the backlog.
    pub changed: Notify,
    /// The backlog has content that the folder has no room for.
    pub is_full: AtomicBool,
}

/// A file whose content has gone ahead of its commit, if the level is one that commits.
pub struct Prepared {
    pub file: File,
    change: Option<Change>,
}

impl Volume {
    /// A change leaves the backlog once the current root has it, which must not happen meanwhile.
    pub fn view(&self) -> Staging<'_> {
        Staging::new(&self.backlog, self.roots.current())
    }

    pub fn require_writable(&self) -> Result<()> {
        let is_read_only = self.options.is_read_only || self.server.may_write() == Some(false);
        if is_read_only { Err(Errno::ROFS.into()) } else { Ok(()) }
    }

    /// For what adds content. A level that commits finds out when it does.
    pub fn require_room(&self) -> Result<()> {
        self.require_writable()?;
        if self.is_full.load(Relaxed) { Err(Errno::NOSPC.into()) } else { Ok(()) }
    }

    pub fn defers(&self) -> bool {
        self.options.consistency == Consistency::Eventual
    }

    /// Its callers see to it that no two overlap.
    pub async fn change(&self, op: Op, birth: Birth) -> Result<()> {
        self.run(op, None, |staging| staging.birth = birth).await
    }

    /// The slow part of storing a file, which may overlap with anything.
    pub async fn prepare(&self, mut file: File) -> Result<Prepared> {
        self.require_writable()?;
        if self.defers() {
            return Ok(Prepared { file, change: None });
        }
        let tip = self.roots.current();
        let mut change = Change::after(&tip);
        match self.contents.upload(&mut change, &tip, &file.rope).await {
            Ok(content) => file.rope = Rope::of(content),
            Err(error) => {
                change.abandon(&error).await;
                return Err(self.roots.failed(error.into()).await);
            }
        }
        Ok(Prepared { file, change: Some(change) })
    }

    /// `base` is what the folder had when the file was opened. A level that commits goes by
    /// `expected`, and without that the last writer wins.
    pub async fn store(
        &self,
        path: FolderPath,
        Prepared { file, change }: Prepared,
        (base, expected): (Option<Shape>, Option<Hash>),
    ) -> Result<()> {
        self.run(Op::Store { path, file, expected }, change, |staging| staging.base = base).await
    }

    async fn run(
        &self,
        op: Op,
        change: Option<Change>,
        adjust: impl FnOnce(&mut Staging<'_>) + Send,
    ) -> Result<()> {
        self.require_writable()?;
        if self.defers() {
            let mut staging = self.view();
            adjust(&mut staging);
            op.run(&mut staging).await?;
            staging.record()?;
            self.changed.notify_one();
            return Ok(());
        }
        let (began, change) =
            (Instant::now(), change.unwrap_or_else(|| Change::after(&self.roots.current())));
        match commit(change, op).await {
            Ok((tip, answer)) => self.roots.adopt(tip, began).await.and(answer.map_err(Into::into)),
            Err(error) => Err(self.roots.failed(error).await),
        }
    }

    /// Uploads what the backlog holds now. With `is_frugal`, only what needs no room for content.
    pub async fn begin_sending(&self, is_frugal: bool) -> Result<Sending> {
        self.roots.require_checked().await?;
        match send((&self.contents, &self.roots.current()), self.backlog.all(), is_frugal).await {
            Ok(sending) => Ok(sending),
            Err(error) => Err(self.roots.failed(error.into()).await),
        }
    }

    pub async fn finish_sending(&self, sending: Sending) -> Result<Vec<Sent>> {
        let began = Instant::now();
        match sending.commit().await {
            Ok((tip, sent)) => self.roots.adopt(tip, began).await.map(|()| sent),
            Err(error) => Err(self.roots.failed(error.into()).await),
        }
    }
}

pub fn is_full(error: &Error) -> bool {
    matches!(error, Error::Folder(tree::Error::Full(_)))
}
