//! Compares a local directory with the one in the folder, and finds what has to be put.

use std::collections::{HashMap, VecDeque};
use std::io;
use std::path::PathBuf;
use std::sync::Arc;

use tokio::sync::mpsc;

use super::unix::{Directory, Sort, Status, joined};
use crate::error::{Error, Result};
use crate::pages::{Link, Pages};
use crate::path::{FolderPath, Name};
use crate::pieces::Reference;
use crate::reading::prefetch;
use crate::task::Task;
use crate::tree::{Body, Child, Node};
use crate::writing::Step;

const NAMES_AT_ONCE: usize = 1024;

pub enum Found {
    /// A file that has to be read, by its path in the folder, and the one piece that it had.
    File(FolderPath, Option<Reference>),
    Unchanged {
        size: u64,
    },
    Step(Step),
    PassedOver,
    Failed(Error),
}

/// A local directory, and where it goes.
pub struct Source {
    pub local: PathBuf,
    pub directory: Arc<Directory>,
    pub path: FolderPath,
}

impl Source {
    pub fn relative(&self, path: &FolderPath) -> FolderPath {
        path.below(&self.path).unwrap_or_default()
    }

    pub fn error(&self, path: &FolderPath, cause: io::Error) -> Error {
        Error::local(&joined(&self.local, self.relative(path).as_bytes()), cause)
    }
}

pub struct Scan {
    source: Arc<Source>,
    pages: Pages,
    stack: Vec<Frame>,
}

struct Frame {
    path: FolderPath,
    stored: Option<Link<Child>>,
    /// Not looked at yet.
    names: std::vec::IntoIter<Vec<u8>>,
    seen: VecDeque<Seen>,
}

struct Seen {
    name: Vec<u8>,
    /// With the target, if it is a link.
    status: io::Result<(Status, Vec<u8>)>,
    stored: Option<Node>,
}

impl Scan {
    /// Sends what it finds, each directory before what is in it. `stored` is what the folder has.
    pub async fn run(
        source: Arc<Source>,
        pages: Pages,
        stored: Option<Node>,
        sender: mpsc::Sender<Vec<Found>>,
    ) -> Result<()> {
        let (top, mut found) = (source.path.clone(), Vec::new());
        let status = source.directory.own_status().map_err(|cause| source.error(&top, cause))?;
        let mut scan = Self { source, pages, stack: Vec::new() };
        found.extend(scan.enter(top, &status, stored).await?);
        while let Some(frame) = scan.stack.last_mut() {
            match frame.seen.pop_front() {
                Some(seen) => {
                    let directory = frame.path.clone();
                    found.extend(scan.compare(&directory, seen).await?);
                }
                None if frame.names.len() == 0 => drop(scan.stack.pop()),
                None => scan.look_at_more().await?,
            }
            let is_due = found.len() >= NAMES_AT_ONCE || scan.stack.is_empty();
            if is_due && sender.send(std::mem::take(&mut found)).await.is_err() {
                return Ok(());
            }
        }
        let _ = sender.send(found).await;
        Ok(())
    }

    async fn compare(&mut self, directory: &FolderPath, seen: Seen) -> Result<Option<Found>> {
        let failed = |cause| self.source.error(&directory.join_checked(&seen.name), cause);
        let (path, (status, target)) = match (directory.join(&seen.name), seen.status) {
            (Ok(path), Ok(status)) => (path, status),
            (_, Err(cause)) => return Ok(Some(Found::Failed(failed(cause)))),
            (Err(cause), _) => return Ok(Some(Found::Failed(failed(io::Error::other(cause))))),
        };
        Ok(match status.sort {
            Sort::Directory => self.enter(path, &status, seen.stored).await?,
            Sort::File if seen.stored.as_ref().is_some_and(|node| status.is_stored_as(node)) => {
                Some(Found::Unchanged { size: status.size })
            }
            Sort::File => Some(Found::File(path, seen.stored.and_then(|node| node.only_piece()))),
            Sort::Symlink => {
                let node = Node { modified: status.modified, body: Body::Symlink(target) };
                (seen.stored.as_ref() != Some(&node)).then_some(Found::Step(Step::Put {
                    path,
                    node,
                    may_replace_kind: true,
                }))
            }
            Sort::Other => Some(Found::PassedOver),
        })
    }

    async fn enter(
        &mut self,
        path: FolderPath,
        status: &Status,
        stored: Option<Node>,
    ) -> Result<Option<Found>> {
        let (top, relative) = (self.source.directory.clone(), self.source.relative(&path));
        let names = Task::blocking(move || top.descend(&relative, false)?.sorted_names());
        let stored = stored.filter(Node::is_directory);
        let children = stored.as_ref().and_then(Node::children);
        if let Some(link) = children.filter(|link| !self.pages.remembers(link)) {
            let later = self.stack.iter().rev().flat_map(|frame| &frame.seen);
            let later = later.filter_map(|seen| seen.stored.as_ref()?.children());
            let prefetching = prefetch(&self.pages, [link].into_iter().chain(later), true);
            prefetching.await?;
        }
        let names = match names.await {
            Ok(names) => names.into_iter(),
            Err(cause) => return Ok(Some(Found::Failed(self.source.error(&path, cause)))),
        };
        let may_replace_kind = !self.stack.is_empty();
        let (stored_children, seen) = (children.cloned(), VecDeque::new());
        self.stack.push(Frame { path: path.clone(), stored: stored_children, names, seen });
        let modified = Some(status.modified);
        Ok((stored.map(|node| node.modified) != modified)
            .then_some(Found::Step(Step::MakeDirectory { path, modified, may_replace_kind })))
    }

    async fn look_at_more(&mut self) -> Result<()> {
        let Some(frame) = self.stack.last_mut() else { return Ok(()) };
        let names: Vec<Name> = frame.names.by_ref().take(NAMES_AT_ONCE).map(Name).collect();
        let (top, relative) = (self.source.directory.clone(), self.source.relative(&frame.path));
        let statuses = Task::blocking({
            let names = names.clone();
            move || look_at(top.descend(&relative, false), &names)
        });
        let stored = self.pages.get_many(frame.stored.as_ref(), &names).await;
        let stored = stored.map_err(|error| error.at(&frame.path))?;
        let mut stored: HashMap<_, _> = stored.into_iter().map(|c| (c.name.0, c.node)).collect();
        for (Name(name), status) in names.into_iter().zip(statuses.await) {
            frame.seen.push_back(Seen { stored: stored.remove(&name), name, status });
        }
        Ok(())
    }
}

fn look_at(directory: io::Result<Directory>, names: &[Name]) -> Vec<io::Result<(Status, Vec<u8>)>> {
    let look = |Name(name): &Name| {
        let directory = directory.as_ref().map_err(|e| io::Error::new(e.kind(), e.to_string()))?;
        let status = directory.status(name)?;
        let is_link = status.sort == Sort::Symlink;
        Ok((status, if is_link { directory.link_target(name)? } else { Vec::new() }))
    };
    names.iter().map(look).collect()
}
