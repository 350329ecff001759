//! What the base knows of one path, and how the two sides compare with that.

use borsh::{BorshDeserialize, BorshSerialize};
use ghostor_folders::local::{Sort, Status, identify};
use ghostor_folders::merge::Leaf;
use ghostor_folders::{Body, Chunker, FolderPath, Node, Timestamp};
use ghostor_proto::Hash;

use crate::disk::Disk;

/// Of a file system whose times have no fractions.
const COARSEST_TICK_SECONDS: i64 = 2;

#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub enum Known {
    Leaf(Agreed),
    Directory,
}

/// A file or symbolic link that both sides have held.
#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Agreed {
    pub leaf: Leaf,
    /// How the file system showed it, which may have rounded the time or lost the execute bit.
    pub look: Look,
    /// The inode and the time of its last change, if any later write must alter that time.
    pub stamp: Option<(u64, Timestamp)>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, BorshSerialize, BorshDeserialize)]
pub struct Look {
    pub size: u64,
    pub modified: Timestamp,
    pub is_executable: bool,
}

/// An entry as far as the merge cares.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Shape {
    Leaf(Leaf),
    Directory,
}

impl Known {
    pub fn shape(&self) -> Shape {
        match self {
            Self::Leaf(agreed) => Shape::Leaf(agreed.leaf),
            Self::Directory => Shape::Directory,
        }
    }

    pub fn agreed(&self) -> Option<&Agreed> {
        if let Self::Leaf(agreed) = self { Some(agreed) } else { None }
    }
}

impl Agreed {
    /// `clock` was read before the file was.
    pub fn new(leaf: Leaf, status: &Status, clock: Timestamp) -> Self {
        let tick = if status.changed.nanoseconds == 0 { COARSEST_TICK_SECONDS } else { 0 };
        let seconds = status.changed.seconds.saturating_add(tick);
        let is_settled = Timestamp { seconds, ..status.changed } < clock;
        let stamp = is_settled.then_some((status.inode, status.changed));
        Self { leaf, look: Look::of(status), stamp }
    }

    /// Has the next look at the file read it, and take its time and execute bit as they are.
    pub fn unseen(leaf: Leaf, size: u64) -> Self {
        let Leaf { modified, is_executable, .. } = leaf;
        Self { leaf, look: Look { size, modified, is_executable }, stamp: None }
    }

    pub fn vouches_for(&self, status: &Status) -> bool {
        self.stamp == Some((status.inode, status.changed)) && self.look == Look::of(status)
    }
}

impl Look {
    pub fn of(status: &Status) -> Self {
        Self { size: status.size, modified: status.modified, is_executable: status.is_executable() }
    }
}

impl Shape {
    /// `None` for a link to another folder, which has no like on a disk.
    pub fn of(node: &Node) -> Option<Self> {
        Some(match &node.body {
            Body::Directory(_) => Self::Directory,
            Body::Symlink(target) => Self::Leaf(link_leaf(link_content(target))),
            Body::File { content, is_executable, .. } => Self::Leaf(Leaf {
                content: content.id(),
                is_executable: *is_executable,
                modified: node.modified,
            }),
            Body::Link(_) => return None,
        })
    }

    /// A merge may give a link the execute bit of the file that it replaces.
    pub fn merged(leaf: Leaf) -> Self {
        Self::Leaf(if is_link(&leaf) { link_leaf(leaf.content) } else { leaf })
    }

    pub fn leaf(self) -> Option<Leaf> {
        if let Self::Leaf(leaf) = self { Some(leaf) } else { None }
    }
}

/// What still looks as it did `before` is taken to be what was agreed then.
pub fn local_leaf(content: Hash, status: &Status, before: Option<&Agreed>) -> Leaf {
    if status.sort == Sort::Symlink {
        return link_leaf(content);
    }
    let Look { mut modified, mut is_executable, .. } = Look::of(status);
    if let Some(Agreed { leaf, look, .. }) = before.filter(|before| !is_link(&before.leaf)) {
        modified = if modified == look.modified { leaf.modified } else { modified };
        if is_executable == look.is_executable {
            is_executable = leaf.is_executable;
        }
    }
    Leaf { content, is_executable, modified }
}

/// Reads a file or link, and gives the id that its content has in the folder.
pub fn read_content(
    disk: &dyn Disk,
    chunker: &Chunker,
    path: &FolderPath,
) -> std::io::Result<(Status, Hash)> {
    match disk.status(path)? {
        link if link.sort == Sort::Symlink => Ok((link, link_content(&disk.link_target(path)?))),
        _ => identify(chunker, &disk.open(path)?),
    }
}

pub fn link_content(target: &[u8]) -> Hash {
    Hash::of("sync-symlink", &[target])
}

/// No file has this time.
const NO_TIME: Timestamp = Timestamp { seconds: 0, nanoseconds: u32::MAX };

fn link_leaf(content: Hash) -> Leaf {
    Leaf { content, is_executable: false, modified: NO_TIME }
}

fn is_link(leaf: &Leaf) -> bool {
    leaf.modified == NO_TIME
}
