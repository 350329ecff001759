//! In `eventual`, the changes that have not been sent, path by path. They lie over whichever root is
//! current, and each remembers what it replaced, so that it can be merged as a sync would.

mod merging;
mod notes;
mod staging;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;
use std::io;
use std::sync::{Arc, Mutex};

use ghostor_folders::FolderPath;

use crate::entry::{Entry, Shape};
use crate::lock;
use crate::spool::Spool;
pub use merging::{Landing, Sending, Sent, send};
pub use staging::Staging;

/// Of the commits whose answers were lost, so many are remembered for each path.
const MOST_UNCONFIRMED: usize = 8;
/// Starting the spool over takes a few syncs.
const WORTH_RECLAIMING_BYTES: u64 = 16 << 20;

#[derive(Clone)]
pub struct Pending {
    /// What the folder had when this device first changed the path.
    pub base: Shape,
    /// What this device may have put there since.
    pub unconfirmed: Vec<Shape>,
    pub now: Option<Entry>,
    pub birth: Birth,
    /// Another with each change.
    serial: u64,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Birth {
    /// It is a change in its own right.
    Complete,
    /// A directory that is here only for what is under it.
    Implied,
    /// A new file that has yet to be closed. It is neither noted nor sent.
    Open,
}

/// By directory, and then by name. The top has an empty one.
type Key = (FolderPath, Vec<u8>);

pub struct Backlog {
    spool: Arc<Spool>,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    pending: BTreeMap<Key, Pending>,
    serial: u64,
}

impl Pending {
    pub fn new(base: Shape, now: Option<Entry>, birth: Birth) -> Self {
        Self { base, unconfirmed: Vec::new(), now, birth, serial: 0 }
    }

    fn announce(&mut self, shape: Shape) {
        self.unconfirmed.retain(|other| *other != shape);
        self.unconfirmed.insert(0, shape);
        self.unconfirmed.truncate(MOST_UNCONFIRMED);
    }

    fn is_change(&self) -> bool {
        self.birth == Birth::Complete
            && (self.now.is_some() || self.base != Shape::Absent || !self.unconfirmed.is_empty())
    }
}

/// Its callers see to it that no two changes overlap.
impl Backlog {
    pub fn empty(spool: Arc<Spool>) -> Self {
        Self { spool, state: Mutex::default() }
    }

    pub fn replay(spool: Arc<Spool>, is_thorough: bool) -> io::Result<Self> {
        let backlog = Self::empty(spool);
        backlog.remember(notes::replay(&backlog.spool, is_thorough)?);
        Ok(backlog)
    }

    pub fn get(&self, path: &FolderPath) -> Option<Pending> {
        lock(&self.state).pending.get(&key(path)).cloned()
    }

    /// `None` for a name that has been removed.
    pub fn within(&self, directory: &FolderPath) -> Vec<(Vec<u8>, Option<Entry>)> {
        let state = lock(&self.state);
        let later = state.pending.range((directory.clone(), vec![0])..);
        let within = later.take_while(|((parent, _), _)| parent == directory);
        within.map(|((_, name), pending)| (name.clone(), pending.now.clone())).collect()
    }

    /// Each directory before what is in it.
    pub fn all(&self) -> Vec<(FolderPath, Pending)> {
        let path = |(parent, name): &Key| parent.join(name).unwrap_or_else(|_| parent.clone());
        lock(&self.state)
            .pending
            .iter()
            .map(|(key, pending)| (path(key), pending.clone()))
            .collect()
    }

    /// The paths that wait to be sent.
    pub fn changes(&self) -> Vec<FolderPath> {
        self.all()
            .into_iter()
            .filter(|(_, pending)| pending.is_change())
            .map(|(path, _)| path)
            .collect()
    }

    pub fn has_changes(&self) -> bool {
        lock(&self.state).pending.values().any(Pending::is_change)
    }

    /// Durable when it returns, but for new files that are still open.
    pub fn record(&self, changes: Vec<(FolderPath, Pending)>) -> io::Result<()> {
        if changes.iter().any(|(_, pending)| pending.birth == Birth::Complete) {
            let note =
                notes::changes(changes.iter().map(|(path, new)| (path, new, self.get(path))));
            self.spool.note(&note)?;
        }
        self.remember(changes);
        Ok(())
    }

    /// Before a commit. If its answer is lost, finding these in the folder is no conflict.
    pub fn announce(&self, sending: Vec<(FolderPath, Shape)>) -> io::Result<()> {
        self.spool.note(&notes::sending(&sending))?;
        let state = &mut *lock(&self.state);
        for (path, shape) in sending {
            state
                .pending
                .get_mut(&key(&path))
                .into_iter()
                .for_each(|pending| pending.announce(shape));
        }
        Ok(())
    }

    /// After a commit, and once its root is the current one.
    pub fn settle(&self, sent: &[Sent]) -> io::Result<()> {
        {
            let pending = &mut lock(&self.state).pending;
            let mut newer = Vec::new();
            for Sent { path, was, node, landing } in sent {
                let Some(mut now) =
                    pending.remove(&key(path)).filter(|now| now.serial != was.serial)
                else {
                    continue;
                };
                if let (Some(Entry::File(file)), Some(Entry::File(was)), Some(node)) =
                    (&mut now.now, &was.now, node)
                {
                    file.take_note_of(was, node);
                }
                (now.base, now.unconfirmed) = (Shape::of(node.as_ref()), Vec::new());
                // What has been done to a loser since is done to its copy.
                newer.push((
                    if let Landing::Conflict(copy) = landing { key(copy) } else { key(path) },
                    now,
                ));
            }
            pending.extend(newer);
        }
        self.start_over()
    }

    /// Frees the spool of what nothing refers to, if that is worth it.
    pub fn tidy(&self) -> io::Result<()> {
        if self.spool.reclaimable_bytes() > WORTH_RECLAIMING_BYTES {
            self.start_over()
        } else {
            Ok(())
        }
    }

    pub fn start_over(&self) -> io::Result<()> {
        let note = notes::everything(&self.all());
        self.spool.start_over(&note)
    }

    fn remember(&self, changes: impl IntoIterator<Item = (FolderPath, Pending)>) {
        let state = &mut *lock(&self.state);
        for (path, pending) in changes {
            state.serial += 1;
            state.pending.insert(key(&path), Pending { serial: state.serial, ..pending });
        }
    }
}

fn key(path: &FolderPath) -> Key {
    path.split().map(|(parent, name)| (parent, name.into())).unwrap_or_default()
}
