//! What is at a path, whether it is the folder's or a change that waits.

use borsh::{BorshDeserialize, BorshSerialize};
use ghostor_folders::merge::Leaf;
use ghostor_folders::{Body, Content, Node, Timestamp};
use ghostor_proto::crypto::random;
use ghostor_proto::{Hash, Metadata};

use crate::rope::Rope;

#[derive(Clone)]
pub enum Entry {
    File(File),
    Directory {
        modified: Timestamp,
    },
    /// A symbolic link, or a link to another folder, which is shown as one.
    Link(Node),
}

#[derive(Clone)]
pub struct File {
    pub rope: Rope,
    pub modified: Timestamp,
    pub is_executable: bool,
    /// The gateway's, which holds only for as long as the content does.
    pub metadata: Metadata,
    /// Another with each change.
    pub version: Hash,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    File { is_executable: bool },
    Directory,
    Link,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Attributes {
    pub kind: Kind,
    pub size: u64,
    pub modified: Timestamp,
}

/// What the folder has at a path, as far as a merge cares.
#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub enum Shape {
    Absent,
    Directory,
    Leaf(Leaf),
}

impl Entry {
    pub fn of(node: Node) -> Self {
        let (modified, version) = (node.modified, node.content().map(|_| node.id()));
        match (node.body, version) {
            (Body::File { content, is_executable, metadata, .. }, Some(version)) => {
                Self::File(File {
                    rope: Rope::of(content),
                    modified,
                    is_executable,
                    metadata,
                    version,
                })
            }
            (Body::Directory(_), _) => Self::Directory { modified },
            (body, _) => Self::Link(Node { modified, body }),
        }
    }

    pub fn is_directory(&self) -> bool {
        matches!(self, Self::Directory { .. })
    }

    pub fn file(&self) -> Option<&File> {
        if let Self::File(file) = self { Some(file) } else { None }
    }

    pub fn target(&self) -> Option<&[u8]> {
        match self {
            Self::Link(Node { body: Body::Symlink(target), .. }) => Some(target),
            Self::Link(Node { body: Body::Link(link), .. }) => Some(link.as_bytes()),
            _ => None,
        }
    }

    pub fn attributes(&self) -> Attributes {
        let (kind, modified) = match self {
            Self::File(file) => return file.attributes(),
            Self::Directory { modified } => (Kind::Directory, *modified),
            Self::Link(node) => (Kind::Link, node.modified),
        };
        Attributes { kind, size: self.target().map_or(0, |target| target.len() as u64), modified }
    }

    /// A directory is empty, and a file has what its rope has stored.
    pub fn node(&self) -> Node {
        match self {
            Self::File(file) => file.node(file.rope.stored.clone()),
            Self::Directory { modified } => Node::directory(*modified, None),
            Self::Link(node) => node.clone(),
        }
    }

    pub fn dress(&mut self, time: Option<Timestamp>, is_executable: Option<bool>) {
        match self {
            Self::File(file) => file.dress(time, is_executable),
            Self::Directory { modified } | Self::Link(Node { modified, .. }) => {
                *modified = time.unwrap_or(*modified)
            }
        }
    }
}

impl File {
    pub fn new(is_executable: bool) -> Self {
        let (rope, metadata) = (Rope::of(Content::Empty), Metadata::new());
        Self { rope, modified: Timestamp::now(), is_executable, metadata, version: Hash(random()) }
    }

    pub fn attributes(&self) -> Attributes {
        let kind = Kind::File { is_executable: self.is_executable };
        Attributes { kind, size: self.rope.size, modified: self.modified }
    }

    pub fn node(&self, content: Content) -> Node {
        let (is_executable, metadata) = (self.is_executable, self.metadata.clone());
        Node {
            modified: self.modified,
            body: Body::File { content, is_executable, stamp: 0, metadata },
        }
    }

    /// After a change to the rope.
    pub fn touch_content(&mut self) {
        self.metadata.clear();
        self.dress(Some(Timestamp::now()), None);
    }

    pub fn dress(&mut self, time: Option<Timestamp>, is_executable: Option<bool>) {
        self.modified = time.unwrap_or(self.modified);
        self.is_executable = is_executable.unwrap_or(self.is_executable);
        self.version = Hash(random());
    }

    /// The folder now has `sent` as `node`.
    pub fn take_note_of(&mut self, sent: &File, node: &Node) {
        node.content().inspect(|content| self.rope.rebase(sent.rope.moment, content));
        if self.version == sent.version {
            self.version = node.id();
        }
    }
}

impl Shape {
    pub fn of(node: Option<&Node>) -> Self {
        let leaf = |content, is_executable, modified| {
            Self::Leaf(Leaf { content, is_executable, modified })
        };
        match node.map(|node| (node, &node.body)) {
            None => Self::Absent,
            Some((_, Body::Directory(_))) => Self::Directory,
            Some((node, Body::File { content, is_executable, .. })) => {
                leaf(content.id(), *is_executable, node.modified)
            }
            Some((link, _)) => leaf(link.id(), false, link.modified),
        }
    }

    pub fn leaf(self) -> Option<Leaf> {
        if let Self::Leaf(leaf) = self { Some(leaf) } else { None }
    }
}
