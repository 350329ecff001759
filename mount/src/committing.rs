//! Runs an op at a commit, on whichever root is then the newest. So of two exclusive creates on any
//! devices, one fails.

use std::sync::{Arc, Mutex};

use async_trait::async_trait;
use ghostor_folders::{Change, Content, Draft, Edit, FolderPath, Spot, Timestamp, Tip};
use rustix::io::Errno;

use crate::entry::Entry;
use crate::error::{Error, Result};
use crate::lock;
use crate::ops::{Op, Tree};

/// The new root, and the op's own answer. A file in the op must have been uploaded with `change`.
pub async fn commit(mut change: Change, op: Op) -> Result<(Tip, Result<(), Errno>)> {
    let refusal = Arc::new(Mutex::new(None));
    change.edit(Committed { op, refusal: refusal.clone() });
    let tip = change.commit_edits().await?.tip;
    Ok((tip, lock(&refusal).map_or(Ok(()), Err)))
}

struct Committed {
    op: Op,
    refusal: Arc<Mutex<Option<Errno>>>,
}

#[async_trait]
impl Edit for Committed {
    async fn apply(&self, draft: &mut Draft<'_>) -> Result<bool, ghostor_folders::Error> {
        let refusal = match self.op.run(draft).await {
            Ok(()) => None,
            Err(Error::Refused(errno)) => Some(errno),
            Err(Error::Folder(ghostor_folders::Error::NotADirectory(_))) => Some(Errno::NOTDIR),
            Err(Error::Folder(error)) => return Err(error),
            Err(Error::Local(error)) => return Err(ghostor_folders::Error::Input(error)),
        };
        *lock(&self.refusal) = refusal;
        Ok(refusal.is_none())
    }

    fn upload(&mut self) -> Option<(&FolderPath, &mut Content)> {
        match &mut self.op {
            Op::Store { path, file, .. } => Some((path, &mut file.rope.stored)),
            _ => None,
        }
    }
}

#[async_trait]
impl Tree for Draft<'_> {
    /// No op reads a directory's time.
    async fn look(&mut self, path: &FolderPath) -> Result<Option<Entry>> {
        Ok(match Draft::look(self, path).await? {
            Spot::Absent => None,
            Spot::Directory => Some(Entry::Directory { modified: Timestamp::now() }),
            Spot::Leaf(node) => Some(Entry::of(node)),
        })
    }

    async fn is_empty(&mut self, directory: &FolderPath) -> Result<bool> {
        Ok(Draft::is_empty(self, directory).await?)
    }

    async fn set(&mut self, path: &FolderPath, entry: Option<Entry>) -> Result<()> {
        Ok(match entry {
            None => self.remove(path).await,
            Some(Entry::Directory { modified }) => self.set_directory_time(path, modified).await,
            Some(leaf) => self.put(path, leaf.node()).await,
        }?)
    }

    async fn rename(&mut self, from: &FolderPath, to: &FolderPath) -> Result<()> {
        Ok(self.move_over(from, to).await?)
    }

    async fn touch(&mut self, directory: &FolderPath) -> Result<()> {
        Ok(self.set_directory_time(directory, Timestamp::now()).await?)
    }
}
