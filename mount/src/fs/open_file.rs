//! What all handles of one file on this device share.

use std::sync::{Mutex, MutexGuard};

use ghostor_folders::Node;
use ghostor_proto::Hash;

use crate::entry::{Entry, File, Shape};
use crate::lock;

pub struct OpenFile {
    state: Mutex<State>,
    /// So that an older state is never stored after a newer.
    pub storing: tokio::sync::Mutex<()>,
}

pub struct State {
    /// With close-to-open, the file as it was opened and has been written since. Otherwise as it was
    /// last seen, for when its path has gone.
    pub file: File,
    /// What it was in the folder.
    base: Shape,
    pub is_dirty: bool,
    /// The version that its path had when it was opened, or last stored.
    origin: Hash,
}

impl OpenFile {
    pub fn new(file: File, base: Shape, is_dirty: bool) -> Self {
        Self {
            state: State { origin: file.version, file, base, is_dirty }.into(),
            storing: Default::default(),
        }
    }

    pub fn state(&self) -> MutexGuard<'_, State> {
        lock(&self.state)
    }
}

impl State {
    /// Whether no other device has replaced it.
    pub fn is_current(&self, entry: &Entry) -> bool {
        entry.file().is_some_and(|file| file.version == self.origin)
    }

    /// Returns whether it had been changed already.
    pub fn change(&mut self, change: impl FnOnce(&mut File)) -> bool {
        change(&mut self.file);
        std::mem::replace(&mut self.is_dirty, true)
    }

    pub fn snapshot(&self) -> (File, Shape) {
        (self.file.clone(), self.base)
    }

    /// Its path has this snapshot now: in the backlog, or as a node of the folder's.
    pub fn stored(&mut self, snapshot: &File, node: Option<&Node>) {
        (self.is_dirty, self.origin) = (self.file.version != snapshot.version, snapshot.version);
        node.inspect(|node| self.sent(snapshot, node));
    }

    /// The folder has what was opened as `node` now, with another time or execute bit.
    pub fn dressed_as(&mut self, node: &Node) {
        (self.base, self.origin) = (Shape::of(Some(node)), node.id());
        let modified = (!self.is_dirty).then_some(node.modified);
        self.file.dress(modified, self.base.leaf().map(|leaf| leaf.is_executable));
    }

    /// It is to be stored where the folder has nothing.
    pub fn forget_base(&mut self) {
        self.base = Shape::Absent;
    }

    /// The folder has a state of some file as `node`, which may be one of this.
    pub fn sent(&mut self, sent: &File, node: &Node) {
        if self.origin == sent.version || self.file.rope.since(sent.rope.moment).is_some() {
            self.base = Shape::of(Some(node));
        }
        if self.origin == sent.version {
            self.origin = node.id();
        }
        self.file.take_note_of(sent, node);
    }
}
