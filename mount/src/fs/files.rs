//! Opening, reading, writing and closing.
//!
//! With close-to-open, a file that is open is this device's own until it is closed. Without, each
//! read and write goes to whatever its path has then.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use ghostor_folders::merge::conflict_name;
use ghostor_folders::{FolderPath, Node};
use ghostor_proto::Hash;
use ghostor_proto::crypto::random;
use rustix::io::Errno;

use super::open_file::OpenFile;
use super::{Fs, Number};
use crate::backlog::Birth;
use crate::entry::{Attributes, Entry, File, Shape};
use crate::error::{Error, Result};
use crate::ops::Op;
use crate::options::Consistency;
use crate::rope::Rope;
use crate::spool::{Kind, Record};

/// A read opens whole records.
const RECORD_BYTES: usize = 128 << 10;
/// What a folder can hold, and more than can be hashed in a day.
const MAX_FILE_BYTES: u64 = 10 << 40;
const MAX_ATTEMPTS: u32 = 1024;

#[derive(Clone, Copy)]
pub struct Opening {
    pub is_writing: bool,
    pub truncates: bool,
}

pub struct Opened {
    /// The kernel has been told of another size or time.
    pub is_news: bool,
}

impl Fs {
    pub async fn open(&self, number: Number, opening: Opening) -> Result<Opened> {
        if opening.is_writing {
            self.volume.require_writable()?;
        }
        let (options, path) = (self.volume.options, self.inodes().path(number));
        let is_ours = path.is_none_or(|path| self.volume.backlog.get(&path).is_some());
        match options.consistency {
            // The look-up of this very call has just asked.
            Consistency::Linearizable => {}
            _ if options.is_close_to_open && !is_ours => {
                self.volume.roots.look_for_newest().await?
            }
            _ => self.volume.roots.freshen().await?,
        }
        let opened = {
            let _steady = self.names.read().await;
            let path = self.inodes().path(number);
            let found = match path {
                Some(path) => Some(self.volume.view().find(&path).await?),
                None => None,
            };
            self.take_hold(number, found)?
        };
        self.truncate_at_open(number, opening).await.map(|()| opened)
    }

    /// `ESTALE` has the kernel look the name up again.
    fn take_hold(&self, number: Number, found: Option<(Option<Entry>, Shape)>) -> Result<Opened> {
        let inodes = &mut *self.inodes();
        let inode = inodes.get(number)?;
        let seen = || {
            inode
                .seen
                .as_deref()
                .map(|node: &Node| (Entry::of(node.clone()), Shape::of(Some(node))))
        };
        let now = found.map(|(entry, base)| {
            entry.filter(|e| e.file().is_some()).map(|e| (e, base)).or_else(seen)
        });
        let is_news = match (&inode.open, now) {
            (Some(_), None) => false,
            (Some(open), Some(Some((entry, _))))
                if !self.volume.options.is_close_to_open || open.state().is_current(&entry) =>
            {
                false
            }
            (None, Some(Some((Entry::File(file), base)))) => {
                let is_news = file.attributes() != inode.attributes;
                inode.open = Some(Arc::new(OpenFile::new(file, base, false)));
                is_news
            }
            _ => {
                inodes.detach(number);
                return Err(Errno::STALE.into());
            }
        };
        inode.handles += 1;
        Ok(Opened { is_news })
    }

    pub async fn create(
        &self,
        (parent, name): (Number, &[u8]),
        is_executable: bool,
    ) -> Result<(Number, Attributes)> {
        self.volume.require_room()?;
        let (_alone, mut file) = (self.names.write().await, File::new(is_executable));
        let waits_for_close = self.volume.options.is_close_to_open && self.volume.defers();
        let birth = if waits_for_close { Birth::Open } else { Birth::Complete };
        let create =
            Op::Create { path: self.new_path_in(parent, name)?, entry: Entry::File(file.clone()) };
        self.volume.change(create, birth).await?;
        if !self.volume.defers() {
            file.version = file.node(file.rope.stored.clone()).id();
        }
        let (number, attributes) = self.enter_new(parent, name, &Entry::File(file.clone()));
        let inodes = &mut *self.inodes();
        let inode = inodes.get(number)?;
        (inode.open, inode.handles) =
            (Some(Arc::new(OpenFile::new(file, Shape::Absent, waits_for_close))), 1);
        Ok((number, attributes))
    }

    async fn truncate_at_open(&self, number: Number, opening: Opening) -> Result<()> {
        if opening.truncates {
            self.resize(number, 0).await.inspect_err(|_| self.let_go(number))
        } else {
            Ok(())
        }
    }

    /// `ahead` is fetched besides.
    pub async fn read(
        &self,
        number: Number,
        range: Range<u64>,
        ahead: Option<Range<u64>>,
    ) -> Result<Vec<Bytes>> {
        let open = self.open_file(number)?;
        if !self.volume.options.is_close_to_open {
            self.volume.roots.freshen().await?;
            let _steady = self.names.read().await;
            self.catch_up(number, &open).await?;
        }
        let (rope, tip) = (open.state().file.rope.clone(), self.volume.roots.current());
        if let Some(ahead) = ahead.filter(|ahead| ahead.start < rope.stored.size().bytes) {
            self.volume.contents.fetch_ahead(tip.clone(), rope.stored.clone(), ahead);
        }
        let read = self.volume.contents.read(&tip, &rope, range).await;
        Ok(read.map_err(|error| error.at(&self.inodes().path(number).unwrap_or_default()))?)
    }

    /// Without an offset, it appends. Returns where it wrote.
    pub async fn write(&self, number: Number, offset: Option<u64>, bytes: &[u8]) -> Result<u64> {
        self.volume.require_room()?;
        let records =
            bytes.chunks(RECORD_BYTES).map(|chunk| self.spool.append(Kind::Content, chunk));
        let records: Vec<Record> = records.collect::<Result<_, _>>()?;
        self.edit(number, |rope| {
            let start = offset.unwrap_or(rope.size);
            require_possible(start.saturating_add(bytes.len() as u64))?;
            for (at, record) in (start..).step_by(RECORD_BYTES).zip(&records) {
                rope.patch(at, record.len.into(), Some((record.clone(), 0)));
            }
            Ok(start)
        })
        .await
    }

    pub(super) async fn resize(&self, number: Number, size: u64) -> Result<()> {
        self.edit(number, |rope| require_possible(size).map(|()| rope.resize(size))).await
    }

    async fn edit<T>(
        &self,
        number: Number,
        edit: impl Fn(&mut Rope) -> Result<T> + Sync,
    ) -> Result<T> {
        let open = self.open_file(number)?;
        if self.volume.options.is_close_to_open || self.inodes().path(number).is_none() {
            let state = &mut *open.state();
            let value = edit(&mut state.file.rope)?;
            state.change(File::touch_content);
            return Ok(value);
        }
        let _in_order = open.storing.lock().await;
        for _ in 0..MAX_ATTEMPTS {
            self.volume.roots.freshen().await?;
            let _alone = self.names.write().await;
            let path = self.catch_up(number, &open).await?.ok_or(Errno::STALE)?;
            let mut file = open.state().file.clone();
            let (expected, value) = (Some(file.version), edit(&mut file.rope)?);
            file.touch_content();
            let prepared = self.volume.prepare(file).await?;
            match self.volume.store(path, prepared, (None, expected)).await {
                Err(Error::Refused(Errno::AGAIN)) => {}
                stored => return stored.and(self.catch_up(number, &open).await).map(|_| value),
            }
        }
        Err(ghostor_folders::Error::Contended.into())
    }

    /// Takes the file that the inode's path has now, and returns that path if there is one.
    async fn catch_up(&self, number: Number, open: &OpenFile) -> Result<Option<FolderPath>> {
        let Some(path) = self.inodes().path(number) else { return Ok(None) };
        let Some(Entry::File(file)) = self.volume.view().find(&path).await?.0 else {
            return Ok(None);
        };
        open.state().file = file;
        Ok(Some(path))
    }

    /// Makes what has been written one change.
    pub async fn flush(&self, number: Number) -> Result<()> {
        let open = self.open_file(number)?;
        let _in_order = open.storing.lock().await;
        let (is_dirty, has_name) = (open.state().is_dirty, || self.inodes().path(number).is_some());
        if !is_dirty || !has_name() {
            return Ok(());
        }
        // A write-back moves the file's base, so it must not come between reading and storing that.
        let mut alone = if self.volume.defers() { Some(self.names.write().await) } else { None };
        if self.volume.defers() {
            self.step_aside_if_replaced(number, &open).await?;
        }
        let (file, base) = open.state().snapshot();
        let prepared = self.volume.prepare(file.clone()).await?;
        let stored = (!self.volume.defers()).then(|| Entry::File(prepared.file.clone()).node());
        if alone.is_none() {
            alone = Some(self.names.write().await);
        }
        let Some(path) = self.inodes().path(number) else { return Ok(()) };
        self.volume.store(path, prepared, (Some(base), None)).await?;
        open.state().stored(&file, stored.as_ref());
        drop(alone);
        Ok(())
    }

    /// A file whose path has got another version since it was opened takes a conflict name.
    async fn step_aside_if_replaced(&self, number: Number, open: &OpenFile) -> Result<()> {
        let Some(path) = self.inodes().path(number) else { return Ok(()) };
        let ((there, stored), (parent, name)) =
            (self.volume.view().find(&path).await?, path.split().ok_or(Errno::ISDIR)?);
        // A merge takes another device's new time or execute bit along.
        let [opened, stored] =
            [open.state().snapshot().1, stored].map(|shape| shape.leaf().map(|leaf| leaf.content));
        let is_only_dressed =
            opened.is_some() && opened == stored && self.volume.backlog.get(&path).is_none();
        if is_only_dressed || there.is_none_or(|entry| open.state().is_current(&entry)) {
            self.inodes().name_anew(number, name);
            return Ok(());
        }
        let copy = conflict_name(name, &Hash(random()));
        tracing::warn!("conflict on {path}: this version is kept as {}", parent.join(&copy)?);
        open.state().forget_base();
        self.inodes().name_anew(number, &copy);
        Ok(())
    }

    /// What a mapping has written arrives only now. Nobody hears of a failure but the log.
    pub async fn flush_at_release(&self, number: Number, was_writing: bool) -> Result<()> {
        let is_last = self.inodes().get(number)?.handles == 1;
        if was_writing || is_last { self.flush(number).await } else { Ok(()) }
    }

    pub async fn release(&self, number: Number, was_writing: bool) -> Result<()> {
        self.let_go(number);
        if was_writing && !self.volume.defers() {
            let _alone = self.names.write().await;
            self.volume.backlog.tidy()?;
        }
        Ok(())
    }

    pub(super) fn let_go(&self, number: Number) {
        let inodes = &mut *self.inodes();
        if let Ok(inode) = inodes.get(number) {
            inode.handles = inode.handles.saturating_sub(1);
            let closed = inode.open.take_if(|_| inode.handles == 0);
            inode.attributes =
                closed.map_or(inode.attributes, |open| open.state().file.attributes());
        }
        inodes.forget(number, 0);
    }

    fn open_file(&self, number: Number) -> Result<Arc<OpenFile>> {
        Ok(self.inodes().get(number)?.open.clone().ok_or(Errno::BADF)?)
    }
}

fn require_possible(size: u64) -> Result<()> {
    if size > MAX_FILE_BYTES { Err(Errno::FBIG.into()) } else { Ok(()) }
}
