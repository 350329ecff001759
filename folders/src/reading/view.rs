//! One snapshot, as its readers see it.

use std::ops::Range;

use ghostor_proto::Hash;

use super::reader::Reader;
use super::walk::Walk;
use crate::error::{Error, Result};
use crate::pages::Pages;
use crate::path::FolderPath;
use crate::root::{Snapshot, SnapshotId};
use crate::time::Timestamp;
use crate::tree::{Body, Node};

/// It never changes. Once its snapshot is pruned, it can be read for the server's grace period.
#[derive(Clone)]
pub struct View {
    pub(crate) pages: Pages,
    pub(crate) snapshot: Snapshot,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Entry {
    /// From the folder's top.
    pub path: FolderPath,
    pub kind: Kind,
    /// Of a file, or of all the files under a directory.
    pub size: u64,
    pub modified: Timestamp,
    /// Changes with what the entry holds, and with nothing else.
    pub id: Hash,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Kind {
    File {
        is_executable: bool,
    },
    Directory,
    Symlink(Vec<u8>),
    /// To another folder or object, as its writer gave it.
    Link(String),
}

impl View {
    pub fn snapshot(&self) -> SnapshotId {
        self.snapshot.id
    }

    pub async fn entry(&self, path: &FolderPath) -> Result<Entry> {
        Ok(Entry::of(path.clone(), self.node(path).await?))
    }

    /// What is in a directory. Anything else lists as itself.
    pub async fn list(&self, path: &FolderPath, is_recursive: bool) -> Result<Listing> {
        let node = self.node(path).await?;
        let walk = Walk::new(&self.pages, path, &node, is_recursive).await?;
        Ok(Listing { walk, itself: (!node.is_directory()).then(|| Entry::of(path.clone(), node)) })
    }

    /// A range may end past the file's end, but not start there.
    pub async fn read(&self, path: &FolderPath, range: Option<Range<u64>>) -> Result<Reader> {
        let content = match self.node(path).await?.body {
            Body::File { content, .. } => content,
            Body::Directory(_) => return Err(Error::IsADirectory(path.clone())),
            Body::Symlink(_) | Body::Link(_) => return Err(Error::IsALink(path.clone())),
        };
        let size = content.size().bytes;
        if range.as_ref().is_some_and(|range| range.start >= size) {
            return Err(Error::RangePastEnd { size });
        }
        Ok(Reader::new(&self.pages, path.clone(), &content, range.unwrap_or(0..size)))
    }

    pub(crate) async fn node(&self, path: &FolderPath) -> Result<Node> {
        let node = self.snapshot.top.find(&self.pages, path).await?;
        node.ok_or_else(|| Error::NotFound(path.clone()))
    }
}

pub struct Listing {
    walk: Walk,
    itself: Option<Entry>,
}

impl Listing {
    /// By the bytes of their names, each directory before what is in it. After
    /// [`Error::Unreadable`], it goes on behind the part of a directory that could not be read.
    pub async fn next(&mut self) -> Result<Option<Entry>> {
        if let Some(entry) = self.itself.take() {
            return Ok(Some(entry));
        }
        Ok(self.walk.next().await?.map(|(path, node)| Entry::of(path, node)))
    }
}

impl Entry {
    fn of(path: FolderPath, node: Node) -> Self {
        let (size, modified, id) = (node.totals().size.bytes, node.modified, node.id());
        let kind = match node.body {
            Body::File { is_executable, .. } => Kind::File { is_executable },
            Body::Directory(_) => Kind::Directory,
            Body::Symlink(target) => Kind::Symlink(target),
            Body::Link(link) => Kind::Link(link),
        };
        Self { path, kind, size, modified, id }
    }
}
