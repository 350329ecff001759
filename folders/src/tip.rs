//! One root, for those who remember where they were and work on the tree's own nodes.

use std::collections::HashSet;
use std::ops::Range;
use std::sync::Arc;

use borsh::{BorshDeserialize, BorshSerialize};
use bytes::Bytes;
use ghostor_proto::Hash;

use crate::chunker::Chunker;
use crate::error::{Error, Problem, Result};
use crate::pages::{Cursor, Link, Pages};
use crate::path::{FolderPath, Name};
use crate::pieces::{Reference, fetch};
use crate::reading::{ENDLESS, Reader, View, prefetch, refuse_endless, stored_entries_needed};
use crate::root::{Ancestor, Base, SnapshotId};
use crate::store::{RootVersion, StoredRoot};
use crate::tree::{Child, Content, Extent, Node};

const MAX_CHILDREN_AT_ONCE: u64 = 2_000_000;

#[derive(Clone)]
pub struct Tip {
    pub(crate) base: Arc<Base>,
    pub(crate) pages: Pages,
}

/// Names a root, and opens nothing.
#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Bookmark {
    /// The same from a folder's first root to its last.
    folder: Hash,
    pub(crate) root: Ancestor,
}

impl Tip {
    pub fn version(&self) -> RootVersion {
        self.base.version
    }

    pub fn snapshot(&self) -> SnapshotId {
        self.base.root.current.id
    }

    pub fn top(&self) -> &Node {
        &self.base.root.current.top
    }

    pub fn view(&self) -> View {
        View { pages: self.pages.clone(), snapshot: self.base.root.current.clone() }
    }

    pub fn chunker(&self) -> Chunker {
        Chunker::new(&self.base.root.secret)
    }

    pub fn bookmark(&self) -> Bookmark {
        let folder = Hash(*self.base.root.secret.derive("folder-bookmark", &[]).expose());
        Bookmark { folder, root: self.base.as_ancestor() }
    }

    /// Fails unless this is that root, or grew from it.
    pub async fn require_after(&self, earlier: &Bookmark) -> Result<()> {
        if self.bookmark().folder != earlier.folder {
            return Err(Error::Replaced);
        }
        let descends = self.base.descends_from(&self.pages, earlier.root).await?;
        descends.then_some(()).ok_or(Error::Forked)
    }

    /// The newest root, which must be this one or have grown from it.
    pub async fn next(&self) -> Result<Self> {
        let stored = self.pages.store().read_root().await?;
        if stored.version == self.base.version && stored.bytes == self.base.bytes {
            return Ok(self.clone());
        }
        let next = Self { base: Arc::new(Base::of(stored)?), pages: self.pages.clone() };
        next.require_after(&self.bookmark()).await.map(|()| next)
    }

    pub fn stored(&self) -> StoredRoot {
        StoredRoot { version: self.base.version, bytes: self.base.bytes.clone() }
    }

    /// The same root with an earlier snapshot as its current one, only for reading.
    pub async fn at(&self, snapshot: SnapshotId) -> Result<Self> {
        let mut base = Base::clone(&self.base);
        base.root.current = base.root.snapshot(&self.pages, snapshot).await?;
        Ok(Self { base: Arc::new(base), pages: self.pages.clone() })
    }

    /// All of a directory's entries at once, in order.
    pub async fn children(&self, directory: &Node) -> Result<Vec<Child>> {
        if directory.child_count() > MAX_CHILDREN_AT_ONCE {
            return Err(Problem::Malformed(
                "sync and a mount take two million entries in one directory",
            )
            .into());
        }
        let (mut entries, mut children) = (self.entries_from(directory, b""), Vec::new());
        while let Some(child) = entries.next().await? {
            children.push(child);
        }
        Ok(children)
    }

    /// Those that hold a part of the range, each with where it starts. The caller bounds the range.
    pub async fn extents(
        &self,
        content: &Content,
        range: Range<u64>,
    ) -> Result<Vec<(u64, Extent)>> {
        content.extents_in(&self.pages, range).await
    }

    /// The caller bounds their total size.
    pub async fn fetch(&self, pieces: &[Reference]) -> Result<Vec<Result<Bytes, Problem>>> {
        fetch(self.pages.store(), pieces).await
    }

    pub async fn find(&self, path: &FolderPath) -> Result<Option<Node>> {
        self.top().find(&self.pages, path).await
    }

    /// The entries of a directory whose names are `first` or later, in order.
    pub fn entries_from(&self, directory: &Node, first: &[u8]) -> Cursor<Child> {
        Cursor::from(&self.pages, directory.children(), Name(first.into()))
    }

    /// Fails if the whole is a small tree that repeats itself to a huge one.
    pub async fn refuse_endless(&self) -> Result<()> {
        let Some(top) = self.top().children() else { return Ok(()) };
        refuse_endless(&self.pages, top).await
    }

    pub fn has_loaded(&self, directory: &Node) -> bool {
        directory.children().is_none_or(|link| self.pages.remembers(link))
    }

    /// Loads the first of these directories together, so that going through them takes few reads.
    pub async fn prefetch(&self, directories: &[&Node], is_recursive: bool) -> Result<()> {
        let links: Vec<&Link<Child>> = directories.iter().filter_map(|d| d.children()).collect();
        prefetch(&self.pages, links.into_iter(), is_recursive).await
    }

    /// The bytes of files of one extent or none, in few reads; zeros come as no bytes. The caller
    /// bounds their total size.
    pub async fn fetch_small(&self, files: &[&Node]) -> Result<Vec<Result<Bytes, Problem>>> {
        let references: Vec<_> = files.iter().filter_map(|file| file.only_piece()).collect();
        let mut pieces = self.fetch(&references).await?.into_iter();
        let bytes = |file: &&Node| file.only_piece().and_then(|_| pieces.next());
        Ok(files.iter().map(bytes).map(|bytes| bytes.unwrap_or(Ok(Bytes::new()))).collect())
    }

    pub fn read(&self, path: &FolderPath, content: &Content) -> Reader {
        Reader::new(&self.pages, path.clone(), content, 0..content.size().bytes)
    }
}

/// Stops a walk through a small tree that repeats itself to a huge one.
#[derive(Default)]
pub struct Repeats {
    seen: HashSet<Hash>,
    distinct: u64,
    all: u64,
}

impl Repeats {
    pub fn enter(&mut self, directory: &Node) -> Result<(), Problem> {
        let Some(link) = directory.children() else { return Ok(()) };
        self.all += link.span.count;
        self.distinct += if self.seen.insert(link.span.id) { link.span.count } else { 0 };
        let is_endless = stored_entries_needed(self.all) > self.distinct;
        if is_endless { Err(ENDLESS) } else { Ok(()) }
    }
}
