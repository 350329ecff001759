//! What a snapshot is made of: directories of entries, and files of extents.

mod content;

use borsh::{BorshDeserialize, BorshSerialize};
use ghostor_proto::{Hash, Manifest, Metadata};

use crate::error::Result;
use crate::pages::{Item, Link, Pages, Rule, Sum, encoded, require};
use crate::path::{FolderPath, MAX_PATH_BYTES, Name, check_name};
use crate::pieces::Reference;
use crate::time::Timestamp;
pub use content::{Content, Extent, Size};

/// In one snapshot, counting directories and links too.
pub const MAX_ENTRIES: u64 = 1 << 27;
const MAX_TARGET_BYTES: usize = 4096;

#[derive(Clone, Debug, PartialEq, BorshSerialize, BorshDeserialize)]
pub struct Child {
    pub name: Name,
    pub node: Node,
}

#[derive(Clone, Debug, PartialEq, BorshSerialize, BorshDeserialize)]
pub struct Node {
    pub modified: Timestamp,
    pub body: Body,
}

#[derive(Clone, Debug, PartialEq, BorshSerialize, BorshDeserialize)]
pub enum Body {
    File {
        content: Content,
        is_executable: bool,
        /// Tells the device that read the file whether it has been touched since; 0 tells nothing.
        stamp: u64,
        /// What an application keeps with this content, as it would with an object's.
        metadata: Metadata,
    },
    /// `None` if it is empty.
    Directory(Option<Box<Link<Child>>>),
    Symlink(Vec<u8>),
    /// To another folder or object.
    Link(String),
}

impl Node {
    pub fn file(content: Content, modified: Timestamp, is_executable: bool) -> Self {
        let metadata = Metadata::new();
        Self { modified, body: Body::File { content, is_executable, stamp: 0, metadata } }
    }

    pub fn content(&self) -> Option<&Content> {
        match &self.body {
            Body::File { content, .. } => Some(content),
            _ => None,
        }
    }

    /// How many entries a directory has, without those further down.
    pub fn child_count(&self) -> u64 {
        self.children().map_or(0, |link| link.span.count)
    }

    pub fn directory(modified: Timestamp, children: Option<Link<Child>>) -> Self {
        Self { modified, body: Body::Directory(children.map(Box::new)) }
    }

    pub fn is_directory(&self) -> bool {
        matches!(self.body, Body::Directory(_))
    }

    pub fn children(&self) -> Option<&Link<Child>> {
        match &self.body {
            Body::Directory(children) => children.as_deref(),
            _ => None,
        }
    }

    /// Of a file that is stored in just one.
    pub fn only_piece(&self) -> Option<Reference> {
        match self.body {
            Body::File { content: Content::One(extent), .. } => extent.piece(),
            _ => None,
        }
    }

    /// Of a file, or of everything under a directory.
    pub fn totals(&self) -> Totals {
        match &self.body {
            Body::File { content, .. } => {
                Totals { files: 1, size: content.size(), ..Totals::default() }
            }
            _ => self.children().map(|link| link.span.sum).unwrap_or_default(),
        }
    }

    /// Depends on what the node holds, and not on where. Only a file's time counts.
    pub fn id(&self) -> Hash {
        let held = match &self.body {
            Body::File { content, is_executable, metadata, .. } => {
                encoded(&(0u8, content.id(), is_executable, self.modified, metadata))
            }
            Body::Directory(link) => encoded(&(1u8, link.as_ref().map(|link| link.span.id))),
            Body::Symlink(target) => encoded(&(2u8, target)),
            Body::Link(link) => encoded(&(3u8, link)),
        };
        Hash::of("folder-node", &[&held])
    }

    pub fn check(&self) -> Result<(), Rule> {
        self.modified.check()?;
        let target = match &self.body {
            Body::File { content, metadata, .. } => {
                let fits = Manifest::metadata_fits(metadata);
                return require(fits, "a file's metadata is too large").and(content.check());
            }
            Body::Directory(link) => return link.as_deref().map_or(Ok(()), Link::check),
            Body::Symlink(target) => target,
            Body::Link(link) => link.as_bytes(),
        };
        let fits = (1..=MAX_TARGET_BYTES).contains(&target.len()) && !target.contains(&0);
        require(fits, "a link must have from 1 to 4,096 bytes, and no NUL")
    }

    /// What is at `path` under this directory.
    pub async fn find(&self, pages: &Pages, path: &FolderPath) -> Result<Option<Node>> {
        let mut node = self.clone();
        for step in path.steps() {
            let child = pages.get(node.children(), &Name(step.into())).await;
            match child.map_err(|error| error.at(path))? {
                Some(child) => node = child.node,
                None => return Ok(None),
            }
        }
        Ok(Some(node))
    }
}

impl Item for Child {
    type Key = Name;
    type Sum = Totals;
    const LABEL: &'static str = "folder-directory";
    const MAX_COUNT: u64 = MAX_ENTRIES;

    fn key(&self) -> &Name {
        &self.name
    }

    fn sum(&self) -> Totals {
        let under = self.node.totals();
        let slash = u32::from(under.longest_path > 0);
        let longest_path = under.longest_path.saturating_add(self.name.0.len() as u32 + slash);
        Totals { entries: under.entries.saturating_add(1), longest_path, ..under }
    }

    fn identity(&self) -> Vec<u8> {
        encoded(&(&self.name, self.node.id()))
    }

    fn check(&self) -> Result<(), Rule> {
        check_name(&self.name.0)?;
        self.node.check()
    }
}

/// All that lies under a directory. A reader knows it before the first step down, and each page
/// is held to it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Totals {
    pub entries: u64,
    pub files: u64,
    pub size: Size,
    /// It shrinks with every step down, so no directory can be inside itself.
    pub longest_path: u32,
}

impl Sum for Totals {
    fn followed_by(self, next: Self) -> Result<Self, Rule> {
        let both = Self {
            entries: self.entries.saturating_add(next.entries),
            files: self.files.saturating_add(next.files),
            size: self.size.plus(next.size)?,
            longest_path: self.longest_path.max(next.longest_path),
        };
        require(both.entries.max(both.files) <= MAX_ENTRIES, "a tree has too many entries")?;
        require(both.longest_path as usize <= MAX_PATH_BYTES, "a path is over 4,096 bytes")?;
        Ok(both)
    }
}
