//! Where on the disk each path of a folder goes.

use std::fs::File;
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::unix::{Arrival, Descent, Directory, joined, name_bytes};
use crate::error::Error;
use crate::path::FolderPath;
use crate::tree::{Body, Node};

pub struct Target {
    local: PathBuf,
    pub directory: Arc<Directory>,
    /// The path that is brought out, and what it is called in `directory`.
    top: (FolderPath, FolderPath),
}

impl Target {
    pub fn prepare(path: &FolderPath, node: &Node, local: &Path) -> io::Result<Self> {
        let (local, name) = match (path.split(), local.metadata()) {
            _ if node.is_directory() => {
                std::fs::create_dir_all(local)?;
                (local.into(), FolderPath::TOP)
            }
            (Some((_, name)), Ok(there)) if there.is_dir() => {
                (local.into(), FolderPath::TOP.join_checked(name))
            }
            (_, Ok(there)) if !there.is_file() => return Err(io::Error::other("it is not a file")),
            (_, there) => {
                let local = if there.is_ok() { local.canonicalize()? } else { local.into() };
                let name = local.file_name().ok_or(io::ErrorKind::InvalidFilename)?;
                let name = FolderPath::TOP.join(name_bytes(name)).map_err(io::Error::other)?;
                (Path::new(".").join(local.parent().unwrap_or(&local)), name)
            }
        };
        let directory = Arc::new(Directory::open(&local)?);
        Ok(Self { local, directory, top: (path.clone(), name) })
    }

    pub fn relative(&self, path: &FolderPath) -> FolderPath {
        path.below(&self.top.0).filter(|below| !below.is_top()).unwrap_or(self.top.1.clone())
    }

    pub fn error(&self, path: &FolderPath, cause: io::Error) -> Error {
        Error::local(&joined(&self.local, self.relative(path).as_bytes()), cause)
    }

    pub fn descent(&self) -> Descent {
        Descent::new(self.directory.clone(), true)
    }

    pub fn create(
        &self,
        descent: &mut Descent,
        path: &FolderPath,
        node: &Node,
    ) -> io::Result<(Arrival, File)> {
        let relative = self.relative(path);
        let (directory, name) = descent.enter_parent(&relative)?;
        Arrival::file(directory, name, matches!(node.body, Body::File { is_executable: true, .. }))
    }

    /// Anything but a file of several extents.
    pub fn write(
        &self,
        descent: &mut Descent,
        path: &FolderPath,
        node: &Node,
        bytes: &[u8],
    ) -> io::Result<()> {
        let relative = self.relative(path);
        match &node.body {
            Body::Directory(_) => descent.enter(&relative).map(drop),
            Body::Link(_) => Ok(()),
            Body::Symlink(target) => {
                let (directory, name) = descent.enter_parent(&relative)?;
                Arrival::symlink(directory, name, target)?.complete(node.modified)
            }
            Body::File { content, .. } => {
                let (arrival, mut file) = self.create(descent, path, node)?;
                match content.size().zeros {
                    0 => file.write_all(bytes)?,
                    zeros => file.set_len(zeros)?,
                }
                arrival.complete(node.modified)
            }
        }
    }
}
