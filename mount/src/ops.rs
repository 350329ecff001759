//! The changes that a file system makes, with their POSIX rules. They run on the newest root at a
//! commit, or on this device's own view.

use async_trait::async_trait;
use ghostor_folders::{FolderPath, Timestamp};
use ghostor_proto::Hash;
use rustix::io::Errno;

use crate::entry::{Entry, File};
use crate::error::Result;

#[derive(Clone)]
pub enum Op {
    Create {
        path: FolderPath,
        entry: Entry,
    },
    Remove {
        path: FolderPath,
        is_directory: bool,
    },
    Rename {
        from: FolderPath,
        to: FolderPath,
        may_replace: bool,
    },
    Dress {
        path: FolderPath,
        modified: Option<Timestamp>,
        is_executable: Option<bool>,
    },
    /// With `expected`, only over that version.
    Store {
        path: FolderPath,
        file: File,
        expected: Option<Hash>,
    },
}

/// An op makes all its checks before its first change, so it need not see its own.
#[async_trait]
pub trait Tree: Send {
    async fn look(&mut self, path: &FolderPath) -> Result<Option<Entry>>;

    async fn is_empty(&mut self, directory: &FolderPath) -> Result<bool>;

    /// A directory that is there only gets the time.
    async fn set(&mut self, path: &FolderPath, entry: Option<Entry>) -> Result<()>;

    /// With all that is under it, and over whatever is there.
    async fn rename(&mut self, from: &FolderPath, to: &FolderPath) -> Result<()>;

    /// The list of a directory's names has changed.
    async fn touch(&mut self, directory: &FolderPath) -> Result<()>;
}

impl Op {
    pub async fn run(&self, tree: &mut dyn Tree) -> Result<()> {
        match self {
            Self::Create { path, entry } => {
                let parent = require_parent(tree, path).await?;
                if tree.look(path).await?.is_some() {
                    return Err(Errno::EXIST.into());
                }
                tree.set(path, Some(entry.clone())).await?;
                tree.touch(&parent).await
            }
            Self::Remove { path, is_directory } => {
                let entry = tree.look(path).await?.ok_or(Errno::NOENT)?;
                require_replaceable(tree, path, &entry, *is_directory).await?;
                tree.set(path, None).await?;
                tree.touch(&parent_of(path)).await
            }
            Self::Rename { from, to, may_replace } => {
                let moved = tree.look(from).await?.ok_or(Errno::NOENT)?;
                let parent = require_parent(tree, to).await?;
                match tree.look(to).await? {
                    Some(_) if !may_replace => return Err(Errno::EXIST.into()),
                    _ if from == to => return Ok(()),
                    _ if to.below(from).is_some() => return Err(Errno::INVAL.into()),
                    Some(there) => {
                        require_replaceable(tree, to, &there, moved.is_directory()).await?
                    }
                    None => {}
                }
                tree.rename(from, to).await?;
                tree.touch(&parent_of(from)).await?;
                tree.touch(&parent).await
            }
            Self::Dress { path, modified, is_executable } => {
                let mut entry = tree.look(path).await?.ok_or(Errno::NOENT)?;
                entry.dress(*modified, *is_executable);
                tree.set(path, Some(entry)).await
            }
            Self::Store { path, file, expected } => match (tree.look(path).await?, expected) {
                (Some(Entry::Directory { .. }), _) => Err(Errno::ISDIR.into()),
                (there, Some(_))
                    if there.as_ref().and_then(Entry::file).map(|f| f.version) != *expected =>
                {
                    Err(Errno::AGAIN.into())
                }
                _ => tree.set(path, Some(Entry::File(file.clone()))).await,
            },
        }
    }
}

async fn require_parent(tree: &mut dyn Tree, path: &FolderPath) -> Result<FolderPath> {
    let parent = parent_of(path);
    match tree.look(&parent).await?.ok_or(Errno::NOENT)?.is_directory() {
        true => Ok(parent),
        false => Err(Errno::NOTDIR.into()),
    }
}

async fn require_replaceable(
    tree: &mut dyn Tree,
    path: &FolderPath,
    entry: &Entry,
    by_directory: bool,
) -> Result<()> {
    match (entry.is_directory(), by_directory) {
        (true, false) => Err(Errno::ISDIR.into()),
        (false, true) => Err(Errno::NOTDIR.into()),
        (true, true) if !tree.is_empty(path).await? => Err(Errno::NOTEMPTY.into()),
        _ => Ok(()),
    }
}

pub fn parent_of(path: &FolderPath) -> FolderPath {
    path.split().map(|(parent, _)| parent).unwrap_or_default()
}
