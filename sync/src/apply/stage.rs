//! Gets a file or link ready beside its target, under a name of sync's own.

use std::fs::File;
use std::io::{self, Write};
use std::sync::Arc;

use ghostor_folders::local::{Status, identify};
use ghostor_folders::merge::Leaf;
use ghostor_folders::{Body, Chunker, FolderPath, Node};

use crate::base::Shape;
use crate::disk::{Disk, dress};
use crate::names::{self, beside};
use crate::plan::Job;

/// It is deleted when it is dropped, unless it has been placed.
pub struct Temporary {
    disk: Arc<dyn Disk>,
    pub path: FolderPath,
    is_placed: bool,
}

pub struct Staged {
    pub temporary: Temporary,
    pub status: Status,
}

/// A file or link that the directory is to get.
#[derive(Clone)]
pub struct Arrival {
    pub job: Job,
    pub leaf: Leaf,
    /// The folder's, with the leaf's content.
    pub node: Node,
}

impl Temporary {
    /// Nothing has the name yet.
    pub fn beside(disk: &Arc<dyn Disk>, path: &FolderPath) -> io::Result<Self> {
        Ok(Self { disk: disk.clone(), path: beside(path, &names::staged())?, is_placed: false })
    }

    pub fn placed(mut self) {
        self.is_placed = true;
    }
}

impl Drop for Temporary {
    fn drop(&mut self) {
        if !self.is_placed {
            let _ = self.disk.remove_file(&self.path);
        }
    }
}

impl Arrival {
    /// `None` if the folder does not have that content at the job's path. A conflict name that was
    /// in use before gets its content from this directory.
    pub fn of(job: &Job, leaf: Leaf) -> Option<Self> {
        let stored = job.entry.shapes()[1].and_then(Shape::leaf)?;
        let node = job.entry.remote.clone().filter(|_| stored.content == leaf.content)?;
        Some(Self { job: job.clone(), leaf, node })
    }

    pub fn path(&self) -> &FolderPath {
        &self.job.entry.path
    }

    pub fn create(&self, disk: &Arc<dyn Disk>) -> io::Result<(Temporary, File)> {
        let temporary = Temporary::beside(disk, self.path())?;
        let file = disk.create(&temporary.path, self.permissions())?;
        Ok((temporary, file))
    }

    pub fn finish(&self, temporary: Temporary, file: &File) -> io::Result<Staged> {
        Ok(Staged { temporary, status: dress(file, &self.leaf)? })
    }

    /// A link, or a file of one extent or none.
    pub fn write(&self, disk: &Arc<dyn Disk>, bytes: &[u8]) -> io::Result<Staged> {
        if let Body::Symlink(target) = &self.node.body {
            let temporary = Temporary::beside(disk, self.path())?;
            disk.symlink(&temporary.path, target)?;
            return Ok(Staged { status: disk.status(&temporary.path)?, temporary });
        }
        let (temporary, mut file) = self.create(disk)?;
        match self.job.entry.remote_size() {
            zeros @ 1.. if bytes.is_empty() => file.set_len(zeros)?,
            _ => file.write_all(bytes)?,
        }
        self.finish(temporary, &file)
    }

    /// From a file that has lost its name, and is known to have the content.
    pub fn take_over(&self, disk: &Arc<dyn Disk>, spare: Temporary) -> io::Result<Staged> {
        let temporary = Temporary::beside(disk, self.path())?;
        disk.rename(&spare.path, &temporary.path)?;
        spare.placed();
        let file = disk.open(&temporary.path)?;
        self.finish(temporary, &file)
    }

    /// From a file that had the content when it was last seen.
    pub fn copy(
        &self,
        disk: &Arc<dyn Disk>,
        chunker: &Chunker,
        source: &FolderPath,
    ) -> io::Result<Staged> {
        let (mut source, (temporary, mut file)) = (disk.open(source)?, self.create(disk)?);
        io::copy(&mut io::Read::take(&mut source, self.job.entry.remote_size()), &mut file)?;
        match identify(chunker, &disk.open(&temporary.path)?)?.1 == self.leaf.content {
            true => self.finish(temporary, &file),
            false => Err(io::Error::other("the source has changed")),
        }
    }

    fn permissions(&self) -> u32 {
        let replaced = self.job.entry.local_leaf().map(|(_, status)| status);
        Status::permissions_after(replaced.as_ref(), self.leaf.is_executable)
    }
}
