//! Gathers, for each path where they differ, what the base, the folder and the disk have.
//!
//! It goes a level at a time, so that many of the folder's directories come in one read.

mod compare;

use std::collections::{BTreeMap, HashSet};
use std::sync::Arc;

use ghostor_folders::local::Status;
use ghostor_folders::merge::Leaf;
use ghostor_folders::{Child, Error, FolderPath, Node, Task, Tip};
use ghostor_proto::Hash;

use crate::base::{Known, Shape, Update};
use crate::error::Result;
pub use compare::Comparer;

const ENTRIES_AT_ONCE: usize = 16_384;
const DIRECTORIES_AHEAD: usize = 4096;
/// Fewer new entries are not worth the reads that tell whether a tree is endless.
const SUSPICIOUSLY_MANY: usize = 4096;

/// One path, on the three sides.
#[derive(Clone, Debug)]
pub struct Entry {
    pub path: FolderPath,
    pub base: Option<Known>,
    pub remote: Option<Node>,
    pub local: Option<Local>,
}

#[derive(Clone, Copy, Debug)]
pub enum Local {
    /// A file that can equal neither other side is not read, and has a made-up content.
    Leaf(Leaf, Status),
    Directory,
}

#[derive(Default)]
pub struct Survey {
    /// By path. The directories on the way to each are among them.
    pub entries: Vec<Arc<Entry>>,
    /// Directories with something in them that sync leaves alone, and which so have to stay.
    pub kept_here: HashSet<FolderPath>,
    pub kept_there: HashSet<FolderPath>,
    /// What could not be looked at, and why.
    pub unread: BTreeMap<FolderPath, String>,
    /// Of an earlier sync that was killed.
    pub leftovers: Vec<FolderPath>,
    /// To the base, before anything is done. The entries have them already.
    pub corrections: Vec<Update>,
    /// The folder's directories that hold just what the base has.
    pub ids: Vec<(FolderPath, Hash)>,
    /// The folder has more that is new than one pass takes.
    pub is_partial: bool,
}

impl Entry {
    /// The base's, the folder's and the disk's.
    pub fn shapes(&self) -> [Option<Shape>; 3] {
        let local = self.local.map(|local| match local {
            Local::Leaf(leaf, _) => Shape::Leaf(leaf),
            Local::Directory => Shape::Directory,
        });
        [self.base.map(|known| known.shape()), self.remote.as_ref().and_then(Shape::of), local]
    }

    pub fn local_leaf(&self) -> Option<(Leaf, Status)> {
        if let Some(Local::Leaf(leaf, status)) = self.local { Some((leaf, status)) } else { None }
    }

    pub fn remote_size(&self) -> u64 {
        self.remote.as_ref().and_then(Node::content).map_or(0, |content| content.size().bytes)
    }
}

pub async fn survey(tip: &Tip, mut comparer: Comparer) -> Result<Survey> {
    comparer.begin(tip.top())?;
    while !comparer.waiting.is_empty() {
        let (mut listed, mut count) = (Vec::new(), 0);
        while count < ENTRIES_AT_ONCE
            && let Some(directory) = comparer.waiting.pop_front()
        {
            if let Some(node) = directory.remote.as_ref().filter(|node| !tip.has_loaded(node)) {
                let later = comparer.waiting.iter().take(DIRECTORIES_AHEAD);
                let mut coming = vec![node];
                coming.extend(later.filter_map(|entry| entry.remote.as_ref()));
                tip.prefetch(&coming, false).await?;
            }
            let children = match children_of(tip, directory.remote.as_ref()).await {
                Err(Error::Unreadable { problem, .. }) => Err(problem),
                children => Ok(children?),
            };
            count += 1 + children.as_ref().map_or(0, Vec::len);
            listed.push((directory, children));
        }
        let compare_all = move || {
            let mut listed = listed.into_iter();
            let compared = listed.try_for_each(|(entry, children)| comparer.visit(entry, children));
            compared.map(|()| comparer)
        };
        comparer = Task::blocking(compare_all).await?;
    }
    if comparer.new_entries > SUSPICIOUSLY_MANY {
        tip.refuse_endless().await?;
    }
    Ok(comparer.finish())
}

async fn children_of(tip: &Tip, directory: Option<&Node>) -> Result<Vec<Child>, Error> {
    let Some(directory) = directory else { return Ok(Vec::new()) };
    tip.children(directory).await
}
