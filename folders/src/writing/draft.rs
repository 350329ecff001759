//! Runs a change's steps on a snapshot, and writes the directories that they touched.

use std::collections::BTreeMap;

use async_trait::async_trait;

use crate::error::{Error, Result};
use crate::pages::{Link, Pages, Sink, edit};
use crate::path::{FolderPath, Name};
use crate::root::{Root, SnapshotId};
use crate::time::Timestamp;
use crate::tree::{Body, Child, Content, Node};

/// Every step that adds something makes its parents.
pub enum Step {
    /// `may_replace_kind` lets it take the place of a directory.
    Put {
        path: FolderPath,
        node: Node,
        may_replace_kind: bool,
    },
    /// One that is there keeps what it holds, and its time unless a new one is given.
    MakeDirectory {
        path: FolderPath,
        modified: Option<Timestamp>,
        may_replace_kind: bool,
    },
    Remove {
        path: FolderPath,
        is_recursive: bool,
    },
    Rename {
        from: FolderPath,
        to: FolderPath,
    },
    Restore {
        path: FolderPath,
        snapshot: SnapshotId,
    },
    Edit(Box<dyn Edit>),
}

/// A step that looks at the snapshot before it acts. It may pass, and the other steps go on.
#[async_trait]
pub trait Edit: Send + Sync {
    /// Returns whether it was made. If not, it must have changed nothing.
    async fn apply(&self, draft: &mut Draft<'_>) -> Result<bool>;

    /// The file that it brings along, whose pieces a prune may have moved.
    fn upload(&mut self) -> Option<(&FolderPath, &mut Content)>;
}

/// What an [`Edit`] finds at a path.
#[derive(Clone, Debug, PartialEq)]
pub enum Spot {
    Absent,
    Directory,
    /// A file or a link.
    Leaf(Node),
}

impl Step {
    pub fn upload(&mut self) -> Option<(&FolderPath, &mut Content)> {
        match self {
            Self::Put { path, node: Node { body: Body::File { content, .. }, .. }, .. } => {
                Some((path, content))
            }
            Self::Edit(edit) => edit.upload(),
            _ => None,
        }
    }
}

pub struct Draft<'a> {
    pages: &'a Pages,
    root: &'a Root,
    /// The directories that have been entered for a change. The first is the top.
    open: Vec<Open>,
}

#[derive(Default)]
struct Open {
    modified: Timestamp,
    stored: Option<Link<Child>>,
    edits: BTreeMap<Name, Slot>,
}

#[derive(Clone)]
enum Slot {
    Absent,
    Stored(Node),
    Open(usize),
}

impl Slot {
    fn is_directory(&self) -> bool {
        matches!(self, Self::Open(_)) || matches!(self, Self::Stored(node) if node.is_directory())
    }
}

impl Open {
    fn of(directory: &Node) -> Self {
        let (modified, stored) = (directory.modified, directory.children().cloned());
        Self { modified, stored, edits: BTreeMap::new() }
    }
}

impl<'a> Draft<'a> {
    pub(crate) fn new(pages: &'a Pages, root: &'a Root) -> Self {
        Self { pages, root, open: vec![Open::of(&root.current.top)] }
    }

    pub async fn look(&self, path: &FolderPath) -> Result<Spot> {
        Ok(match self.get(path).await? {
            Slot::Absent => Spot::Absent,
            Slot::Stored(node) if !node.is_directory() => Spot::Leaf(node),
            _ => Spot::Directory,
        })
    }

    pub async fn is_empty(&self, directory: &FolderPath) -> Result<bool> {
        Ok(!self.has_children(&self.get(directory).await?).await?)
    }

    /// Over whatever is there. It makes the parents, and changes nothing if one is no directory.
    pub async fn put(&mut self, path: &FolderPath, node: Node) -> Result<()> {
        node.check().map_err(|rule| Error::Invalid(rule.into()))?;
        self.set(path, Slot::Stored(node)).await
    }

    pub async fn remove(&mut self, path: &FolderPath) -> Result<()> {
        self.set(path, Slot::Absent).await
    }

    /// It makes the directory if need be.
    pub async fn set_directory_time(
        &mut self,
        path: &FolderPath,
        modified: Timestamp,
    ) -> Result<()> {
        let directory = self.enter(path).await?;
        self.open[directory].modified = modified;
        Ok(())
    }

    /// Over whatever is there.
    pub async fn move_over(&mut self, from: &FolderPath, to: &FolderPath) -> Result<()> {
        let moved = self.require(from).await?;
        if to.below(from).is_some() {
            return Err(Error::Invalid(format!("`{from}` cannot be moved into itself")));
        }
        self.set(to, moved).await?;
        self.set(from, Slot::Absent).await
    }

    /// Returns false for an edit that passed.
    pub(crate) async fn apply(&mut self, step: &Step) -> Result<bool> {
        let done = match step {
            Step::Edit(edit) => return edit.apply(self).await,
            Step::Put { path, node, may_replace_kind } => {
                if path.is_top() || !may_replace_kind && self.get(path).await?.is_directory() {
                    return Err(Error::IsADirectory(path.clone()));
                }
                self.set(path, Slot::Stored(node.clone())).await
            }
            Step::MakeDirectory { path, modified, may_replace_kind } => {
                match self.get(path).await? {
                    there if there.is_directory() && modified.is_none() => return Ok(true),
                    Slot::Stored(node) if !node.is_directory() && *may_replace_kind => {
                        self.set(path, Slot::Absent).await?
                    }
                    _ => {}
                }
                self.set_directory_time(path, modified.unwrap_or_else(Timestamp::now)).await
            }
            Step::Remove { path, is_recursive } => {
                let removed = self.require(path).await?;
                if !is_recursive && self.has_children(&removed).await? {
                    return Err(Error::NotEmpty(path.clone()));
                }
                self.set(path, Slot::Absent).await
            }
            Step::Rename { from, to } => self.rename(from, to).await,
            Step::Restore { path, snapshot } => {
                let then = self.root.snapshot(self.pages, *snapshot).await?.top;
                let node = then.find(self.pages, path).await?;
                let node = node.ok_or_else(|| Error::NotFound(path.clone()))?;
                self.set(path, Slot::Stored(node)).await
            }
        };
        done.map(|()| true)
    }

    /// Returns the new top.
    pub(crate) async fn write(mut self, sink: &mut dyn Sink) -> Result<Node> {
        let (mut order, mut coming) = (Vec::new(), vec![0]);
        while let Some(directory) = coming.pop() {
            order.push(directory);
            coming.extend(self.open[directory].edits.values().filter_map(|slot| match slot {
                Slot::Open(child) => Some(*child),
                _ => None,
            }));
        }
        // Backwards, each directory comes after those in it.
        let mut written: BTreeMap<usize, Node> = BTreeMap::new();
        for directory in order.into_iter().rev() {
            let Open { modified, stored, edits } = std::mem::take(&mut self.open[directory]);
            let mut changes = Vec::with_capacity(edits.len());
            for (name, slot) in edits {
                let node = match slot {
                    Slot::Absent => None,
                    Slot::Stored(node) => Some(node),
                    Slot::Open(child) => Some(written.remove(&child).ok_or(Error::Broken)?),
                };
                changes.push((name.clone(), node.map(|node| Child { name, node })));
            }
            let children = edit(self.pages, stored.as_ref(), changes, sink).await?;
            written.insert(directory, Node::directory(modified, children));
        }
        written.remove(&0).ok_or(Error::Broken)
    }

    async fn rename(&mut self, from: &FolderPath, to: &FolderPath) -> Result<()> {
        let moved = self.require(from).await?;
        if from == to {
            return Ok(());
        }
        if moved.is_directory() && to.below(from).is_some() {
            return Err(Error::Invalid(format!("`{from}` cannot be moved into itself")));
        }
        match self.get(to).await? {
            Slot::Absent => {}
            there if there.is_directory() || moved.is_directory() => {
                return Err(Error::Exists(to.clone()));
            }
            _ => {}
        }
        self.set(to, moved).await?;
        self.set(from, Slot::Absent).await
    }

    async fn require(&self, path: &FolderPath) -> Result<Slot> {
        match self.get(path).await? {
            Slot::Absent => Err(Error::NotFound(path.clone())),
            slot => Ok(slot),
        }
    }

    async fn get(&self, path: &FolderPath) -> Result<Slot> {
        let mut slot = Slot::Open(0);
        for step in path.steps() {
            slot = self.child(&slot, &Name(step.into())).await.map_err(|error| error.at(path))?;
        }
        Ok(slot)
    }

    async fn child(&self, parent: &Slot, name: &Name) -> Result<Slot> {
        let stored = match parent {
            Slot::Absent => None,
            Slot::Stored(node) => node.children(),
            Slot::Open(directory) => match self.open[*directory].edits.get(name) {
                Some(slot) => return Ok(slot.clone()),
                None => self.open[*directory].stored.as_ref(),
            },
        };
        let child = self.pages.get(stored, name).await?;
        Ok(child.map_or(Slot::Absent, |child| Slot::Stored(child.node)))
    }

    async fn has_children(&self, slot: &Slot) -> Result<bool> {
        let Open { stored, edits, .. } = match slot {
            Slot::Absent => return Ok(false),
            Slot::Stored(node) => return Ok(node.children().is_some()),
            Slot::Open(directory) => &self.open[*directory],
        };
        if edits.values().any(|slot| !matches!(slot, Slot::Absent)) {
            return Ok(true);
        }
        let removed: Vec<Name> = edits.keys().cloned().collect();
        let removed = self.pages.get_many(stored.as_ref(), &removed).await?.len() as u64;
        Ok(stored.as_ref().is_some_and(|link| link.span.count > removed))
    }

    async fn set(&mut self, path: &FolderPath, slot: Slot) -> Result<()> {
        match (path.split(), slot) {
            (Some((parent, name)), slot) => {
                let directory = self.enter(&parent).await?;
                self.open[directory].edits.insert(Name(name.into()), slot);
            }
            (None, Slot::Stored(top)) => self.open[0] = Open::of(&top),
            (None, _) => self.open[0] = Open { modified: Timestamp::now(), ..Open::default() },
        }
        Ok(())
    }

    /// Opens every directory on the way, and makes those that are missing.
    async fn enter(&mut self, path: &FolderPath) -> Result<usize> {
        let mut directory = 0;
        for (depth, step) in path.steps().enumerate() {
            let name = Name(step.into());
            let child = self.child(&Slot::Open(directory), &name).await;
            let opened = match child.map_err(|error| error.at(path))? {
                Slot::Open(child) => {
                    directory = child;
                    continue;
                }
                Slot::Absent => Open { modified: Timestamp::now(), ..Open::default() },
                Slot::Stored(node) if node.is_directory() => Open::of(&node),
                Slot::Stored(_) => {
                    let way = path.steps().take(depth + 1);
                    let file = way.fold(FolderPath::TOP, |path, step| path.join_checked(step));
                    return Err(Error::NotADirectory(file));
                }
            };
            let child = self.open.len();
            self.open.push(opened);
            self.open[directory].edits.insert(name, Slot::Open(child));
            directory = child;
        }
        Ok(directory)
    }
}
