//! Sends the backlog in one commit, by the rules of a sync: a change outlives a removal, and of two
//! changes the first to commit keeps the name.

use std::collections::{HashMap, HashSet};
use std::sync::{Arc, Mutex};

use async_trait::async_trait;
use ghostor_folders::merge::{Held, conflict_name, merge_leaves};
use ghostor_folders::{
    Body, Change, Content, Draft, Edit, Error, FolderPath, Node, Spot, Timestamp, Tip,
};
use ghostor_proto::Hash;

use super::{Birth, Pending};
use crate::entry::{Entry, Shape};
use crate::lock;
use crate::ops::parent_of;
use crate::remote::Contents;

pub struct Sent {
    pub path: FolderPath,
    pub was: Pending,
    /// What went to the folder. A directory's is empty.
    pub node: Option<Node>,
    pub landing: Landing,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Landing {
    Merged,
    /// Another device's version has the name, and ours this one.
    Conflict(FolderPath),
}

/// Uploads the batch's content, and returns the change that merges it, ready for its commit.
///
/// A file that cannot be read stays behind, and is returned with the reason. With `is_frugal`, so does
/// all that needs room for content.
pub async fn send(
    (contents, tip): (&Contents, &Tip),
    batch: Vec<(FolderPath, Pending)>,
    is_frugal: bool,
) -> Result<Sending, Error> {
    let (mut change, mut merges, mut unread) = (Change::after(tip), Vec::new(), Vec::new());
    let time = |pending: &Pending| {
        Some(pending.now.as_ref().filter(|e| e.is_directory())?.attributes().modified)
    };
    let times: HashMap<_, _> =
        batch.iter().filter_map(|(path, p)| Some((path.clone(), time(p)?))).collect();
    let mut still_needed = HashSet::new();
    for (path, was) in batch.into_iter().filter(|(_, pending)| pending.birth != Birth::Open) {
        let node = match &was.now {
            Some(Entry::File(file)) if is_frugal && file.rope.as_stored().is_none() => {
                still_needed.insert(file.rope.stored.id());
                continue;
            }
            Some(Entry::File(file)) => match contents.upload(&mut change, tip, &file.rope).await {
                Ok(content) => Some(file.node(content)),
                Err(error @ (Error::Unreadable { .. } | Error::Input(_))) => {
                    still_needed.insert(file.rope.stored.id());
                    unread.push((path, error));
                    continue;
                }
                Err(error) => {
                    change.abandon(&error).await;
                    return Err(error);
                }
            },
            other => other.as_ref().map(Entry::node),
        };
        let parent_time = times.get(&parent_of(&path)).copied();
        merges.push(Merge {
            path,
            was,
            node,
            parent_time,
            landing: Arc::new(Landing::Merged.into()),
        });
    }
    hold_back(&mut merges, still_needed);
    // What goes is taken from the bottom up, so that a directory is empty when its turn comes.
    let (gone, there): (Vec<_>, Vec<_>) =
        merges.iter().cloned().partition(|merge| merge.node.is_none());
    gone.into_iter().rev().chain(there).for_each(|merge| change.edit(merge));
    Ok(Sending { change, merges, unread })
}

/// A file that was renamed and stays behind keeps its old path for now, or a prune would take its
/// content. What was to go there then stays behind too.
fn hold_back(merges: &mut Vec<Merge>, mut needed: HashSet<Hash>) {
    // Empty files have no content to lose.
    needed.remove(&Content::Empty.id());
    let mut directories = HashSet::new();
    loop {
        let must_wait = |merge: &mut Merge| match merge.was.base {
            Shape::Leaf(base) => needed.contains(&base.content),
            _ => {
                directories.contains(&merge.path)
                    && !merge.node.as_ref().is_some_and(Node::is_directory)
            }
        };
        let held = Vec::from_iter(merges.extract_if(.., must_wait));
        if held.is_empty() {
            return;
        }
        for Merge { path, node, .. } in held {
            needed.extend(
                node.as_ref()
                    .and_then(Node::content)
                    .map(Content::id)
                    .filter(|id| *id != Content::Empty.id()),
            );
            directories.extend(path.and_above().skip(1));
        }
    }
}

pub struct Sending {
    change: Change,
    merges: Vec<Merge>,
    pub unread: Vec<(FolderPath, Error)>,
}

impl Sending {
    pub fn shapes(&self) -> Vec<(FolderPath, Shape)> {
        let changes = self.merges.iter().filter(|merge| merge.was.is_change());
        changes.map(|merge| (merge.path.clone(), Shape::of(merge.node.as_ref()))).collect()
    }

    pub async fn commit(self) -> Result<(Tip, Vec<Sent>), Error> {
        let tip = self.change.commit_edits().await?.tip;
        let sent = |Merge { path, was, node, landing, .. }| {
            let landing = lock(&landing).clone();
            Sent { path, was, node, landing }
        };
        Ok((tip, self.merges.into_iter().map(sent).collect()))
    }
}

#[derive(Clone)]
struct Merge {
    path: FolderPath,
    was: Pending,
    node: Option<Node>,
    /// For its directory, if it changes the names in that.
    parent_time: Option<Timestamp>,
    landing: Arc<Mutex<Landing>>,
}

#[async_trait]
impl Edit for Merge {
    async fn apply(&self, draft: &mut Draft<'_>) -> Result<bool, Error> {
        *lock(&self.landing) = Landing::Merged;
        if !self.was.is_change() {
            return Ok(false);
        }
        let path = match self.node {
            Some(_) => way_to(draft, &self.path).await?,
            None => self.path.clone(),
        };
        let spot = draft.look(&path).await?;
        let there = match &spot {
            Spot::Absent => Shape::Absent,
            Spot::Directory => Shape::Directory,
            Spot::Leaf(node) => Shape::of(Some(node)),
        };
        let is_ours = there == self.was.base || self.was.unconfirmed.contains(&there);
        let may_go = match there {
            Shape::Absent => true,
            Shape::Directory => is_ours && draft.is_empty(&path).await?,
            Shape::Leaf(_) => is_ours,
        };
        let landed = match (&self.node, spot) {
            (None, Spot::Absent) => return Ok(false),
            (None, _) if may_go => draft.remove(&path).await.map(|()| path)?,
            (None, _) => return Ok(false),
            (Some(node), Spot::Directory) if node.is_directory() => {
                return draft.set_directory_time(&path, node.modified).await.map(|()| true);
            }
            // Only its time was changed here, which does not outlive its removal.
            (Some(node), Spot::Absent)
                if node.is_directory() && self.was.base == Shape::Directory && !is_ours =>
            {
                return Ok(false);
            }
            (Some(node), _) if may_go => draft.put(&path, node.clone()).await.map(|()| path)?,
            (Some(node), Spot::Leaf(theirs)) => match self.reconciled(&theirs, node) {
                Some(both) => return draft.put(&path, both).await.map(|()| true),
                None => put_beside(draft, &path, node).await?,
            },
            (Some(node), _) => put_beside(draft, &path, node).await?,
        };
        if let Some(time) =
            self.parent_time.filter(|_| there == Shape::Absent || self.node.is_none())
        {
            draft.set_directory_time(&parent_of(&landed), time).await?;
        }
        if landed != self.path {
            *lock(&self.landing) = Landing::Conflict(landed);
        }
        Ok(true)
    }

    fn upload(&mut self) -> Option<(&FolderPath, &mut Content)> {
        match &mut self.node {
            Some(Node { body: Body::File { content, .. }, .. }) => Some((&self.path, content)),
            _ => None,
        }
    }
}

impl Merge {
    /// One entry for both, if they have the same content or one has only a new time or execute bit.
    fn reconciled(&self, theirs: &Node, ours: &Node) -> Option<Node> {
        let [committed, local] = [theirs, ours].map(|node| Shape::of(Some(node)).leaf());
        let base = self.was.base.leaf().map(Held::Leaf);
        let [Some(leaf), None] = merge_leaves(base.as_ref(), committed?, local?) else {
            return None;
        };
        let mut entry =
            Entry::of(if leaf.content == committed?.content { theirs } else { ours }.clone());
        entry.dress(Some(leaf.modified), Some(leaf.is_executable));
        Some(entry.node())
    }
}

/// The path, with a conflict name for each directory on the way whose own a file has taken.
async fn way_to(draft: &Draft<'_>, path: &FolderPath) -> Result<FolderPath, Error> {
    let Some((parent, name)) = path.split() else { return Ok(FolderPath::TOP) };
    if draft.look(&parent).await? == Spot::Directory {
        return Ok(path.clone());
    }
    let mut way = FolderPath::TOP;
    for step in parent.steps() {
        way = way.join(step)?;
        if let Spot::Leaf(_) = draft.look(&way).await? {
            way = free_copy(draft, &way, Shape::Directory).await?;
        }
    }
    Ok(way.join(name)?)
}

async fn put_beside(
    draft: &mut Draft<'_>,
    path: &FolderPath,
    node: &Node,
) -> Result<FolderPath, Error> {
    let copy = free_copy(draft, path, Shape::of(Some(node))).await?;
    if draft.look(&copy).await? == Spot::Absent {
        draft.put(&copy, node.clone()).await?;
    }
    Ok(copy)
}

/// The name comes from what lost, so that sending the same again makes no second copy.
async fn free_copy(
    draft: &Draft<'_>,
    path: &FolderPath,
    loser: Shape,
) -> Result<FolderPath, Error> {
    let (parent, name) = path.split().ok_or(Error::Broken)?;
    let mut mark = loser.leaf().map_or(Hash::ZERO, |leaf| leaf.content);
    loop {
        mark = Hash::of("mount-conflict", &[&mark.0, name]);
        let copy = parent.join(&conflict_name(name, &mark))?;
        match draft.look(&copy).await? {
            Spot::Directory if loser != Shape::Directory => {}
            Spot::Leaf(other) if Shape::of(Some(&other)) != loser => {}
            _ => return Ok(copy),
        }
    }
}
