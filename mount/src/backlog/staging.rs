//! This device's view, which is the backlog over a root, and what one op does to it.

use std::collections::BTreeMap;

use async_trait::async_trait;
use ghostor_folders::{Child, FolderPath, Node, Timestamp, Tip};
use rustix::io::Errno;

use super::{Backlog, Birth, Pending};
use crate::entry::{Entry, Shape};
use crate::error::Result;
use crate::ops::Tree;

/// All that a rename moves is held in memory.
const MAX_ENTRIES: u64 = 2_000_000;

pub struct Staging<'a> {
    backlog: &'a Backlog,
    tip: Tip,
    changes: BTreeMap<FolderPath, Pending>,
    /// Of an open file, in place of what the folder has now.
    pub base: Option<Shape>,
    /// Of the files that are set.
    pub birth: Birth,
}

impl<'a> Staging<'a> {
    /// All of an op sees one root, so that what it replaces is what it has read.
    pub fn new(backlog: &'a Backlog, tip: Tip) -> Self {
        Self { backlog, tip, changes: BTreeMap::new(), base: None, birth: Birth::Complete }
    }

    /// With what a change to it would replace in the folder.
    pub async fn find(&self, path: &FolderPath) -> Result<(Option<Entry>, Shape)> {
        if let Some(Pending { now, base, .. }) = self.backlog.get(path) {
            return Ok((now, base));
        }
        let node = self.tip.find(path).await?;
        let shape = Shape::of(node.as_ref());
        Ok((node.map(Entry::of), shape))
    }

    /// By name.
    pub async fn list(&self, directory: &FolderPath) -> Result<Vec<(Vec<u8>, Entry)>> {
        let (waiting, tip) = (self.backlog.within(directory), &self.tip);
        let stored = match tip.find(directory).await? {
            Some(node) => children(tip, &node).await.map_err(|error| error.at(directory))?,
            None => Vec::new(),
        };
        let stored = stored.into_iter().map(|Child { name, node }| (name.0, Some(Entry::of(node))));
        let all = BTreeMap::from_iter(stored.chain(waiting));
        Ok(all.into_iter().filter_map(|(name, entry)| Some((name, entry?))).collect())
    }

    pub fn record(self) -> std::io::Result<()> {
        self.backlog.record(self.changes.into_iter().collect())
    }

    /// What the path has in the backlog, or else as it would enter that unchanged.
    async fn pending(&self, path: &FolderPath) -> Result<Pending> {
        if let Some(pending) = self.changes.get(path).cloned().or_else(|| self.backlog.get(path)) {
            return Ok(pending);
        }
        let (now, base) = self.find(path).await?;
        Ok(Pending::new(base, now, Birth::Implied))
    }

    async fn stage(&mut self, path: &FolderPath, now: Option<Entry>, birth: Birth) -> Result<()> {
        let mut before = self.pending(path).await?;
        if let (Some(opened), None) = (self.base, self.backlog.get(path)) {
            before.base = opened;
        }
        // What is not noted must not take the place of what is.
        let birth = if before.is_change() { Birth::Complete } else { birth };
        self.changes.insert(path.clone(), Pending { now, birth, ..before });
        // So that it stays in sight if another device removes its directory.
        for above in path.and_above().skip(1) {
            if self.changes.contains_key(&above)
                || self
                    .backlog
                    .get(&above)
                    .is_some_and(|p| p.now.as_ref().is_some_and(Entry::is_directory))
            {
                break;
            }
            let mut directory = self.pending(&above).await?;
            if !directory.now.as_ref().is_some_and(Entry::is_directory) {
                directory.now = Some(Entry::Directory { modified: Timestamp::now() });
            }
            self.changes.insert(above, directory);
        }
        Ok(())
    }
}

#[async_trait]
impl Tree for Staging<'_> {
    async fn look(&mut self, path: &FolderPath) -> Result<Option<Entry>> {
        Ok(self.find(path).await?.0)
    }

    async fn is_empty(&mut self, directory: &FolderPath) -> Result<bool> {
        Ok(self.list(directory).await?.is_empty())
    }

    async fn set(&mut self, path: &FolderPath, entry: Option<Entry>) -> Result<()> {
        let birth = if entry.as_ref().and_then(Entry::file).is_some() {
            self.birth
        } else {
            Birth::Complete
        };
        self.stage(path, entry, birth).await
    }

    /// Path by path, as a sync would see it. No content moves.
    async fn rename(&mut self, from: &FolderPath, to: &FolderPath) -> Result<()> {
        let top = self.look(from).await?.ok_or(Errno::NOENT)?;
        let mut coming = vec![(from.clone(), to.clone(), top)];
        while let Some((from, to, entry)) = coming.pop() {
            if entry.is_directory() {
                for (name, entry) in self.list(&from).await? {
                    coming.push((from.join(&name)?, to.join(&name)?, entry));
                }
            }
            let is_open =
                self.backlog.get(&from).is_some_and(|pending| pending.birth == Birth::Open);
            self.stage(&to, Some(entry), if is_open { Birth::Open } else { Birth::Complete })
                .await?;
            self.stage(&from, None, Birth::Complete).await?;
            if self.changes.len() as u64 > MAX_ENTRIES {
                // `mv` then copies.
                return Err(Errno::XDEV.into());
            }
        }
        Ok(())
    }

    async fn touch(&mut self, directory: &FolderPath) -> Result<()> {
        let now = Some(Entry::Directory { modified: Timestamp::now() });
        let before = self.pending(directory).await?;
        self.changes.insert(directory.clone(), Pending { now, ..before });
        Ok(())
    }
}

async fn children(tip: &Tip, directory: &Node) -> Result<Vec<Child>, ghostor_folders::Error> {
    if !tip.has_loaded(directory) {
        tip.prefetch(&[directory], false).await?;
    }
    let all = tip.children(directory).await?;
    // Whoever lists a directory often goes on to those in it.
    let below = all.iter().map(|child| &child.node).filter(|node| !tip.has_loaded(node));
    let (tip, below) = (tip.clone(), Vec::from_iter(below.cloned()));
    if below.len() > 1 {
        tokio::spawn(async move { tip.prefetch(&Vec::from_iter(&below), false).await });
    }
    Ok(all)
}
