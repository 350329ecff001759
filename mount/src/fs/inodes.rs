//! Numbers for the paths that the kernel knows.
//!
//! A number comes from the parent's and the name, so it is the same in every mount and need not be
//! remembered. One that a rename has carried elsewhere is.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use ghostor_folders::{FolderPath, Node};
use ghostor_proto::Hash;
use rustix::io::Errno;

use super::open_file::OpenFile;
use crate::entry::Attributes;
use crate::error::Result;

pub type Number = u64;
pub const TOP: Number = 1;

pub struct Inodes {
    all: HashMap<Number, Inode>,
    named: HashMap<(Number, Vec<u8>), Number>,
    /// Open files that have a place and are not named there.
    detached: HashSet<Number>,
}

pub struct Inode {
    /// `None` once it has been removed. One that another version has replaced keeps its place, but
    /// is no longer found there.
    place: Option<(Number, Vec<u8>)>,
    /// The kernel's references, and the inodes that have their place in this.
    lookups: u64,
    children: u64,
    /// As the kernel was last told.
    pub attributes: Attributes,
    /// In `linearizable`, what that look-up found.
    pub seen: Option<Box<Node>>,
    pub open: Option<Arc<OpenFile>>,
    pub handles: u64,
}

impl Inodes {
    pub fn new(top: Attributes) -> Self {
        Self {
            all: [(TOP, Inode::new(None, top))].into(),
            named: HashMap::new(),
            detached: HashSet::new(),
        }
    }

    pub fn get(&mut self, number: Number) -> Result<&mut Inode> {
        Ok(self.all.get_mut(&number).ok_or(Errno::STALE)?)
    }

    /// `None` if it, or a directory above it, has been removed.
    pub fn path(&self, mut number: Number) -> Option<FolderPath> {
        let mut names = Vec::new();
        while number != TOP {
            let (parent, name) =
                self.all.get(&number)?.place.as_ref().filter(|_| names.len() <= self.all.len())?;
            names.push(&name[..]);
            number = *parent;
        }
        names.reverse();
        FolderPath::parse(names.join(&b'/')).ok()
    }

    pub fn parent(&self, number: Number) -> Number {
        self.all
            .get(&number)
            .and_then(|inode| inode.place.as_ref())
            .map_or(TOP, |(parent, _)| *parent)
    }

    pub fn named(&self, parent: Number, name: &[u8]) -> Option<Number> {
        self.named.get(&(parent, name.into())).copied()
    }

    pub fn at(&self, path: &FolderPath) -> Option<Number> {
        path.steps().try_fold(TOP, |parent, name| self.named(parent, name))
    }

    /// The number that the name has, or would get.
    pub fn number_for(&self, parent: Number, name: &[u8]) -> Number {
        let is_free = |number: &Number| *number > TOP && !self.all.contains_key(number);
        self.named(parent, name).or_else(|| (derived(parent, name)..).find(is_free)).unwrap_or(TOP)
    }

    /// Counts one more reference of the kernel's.
    pub fn enter(&mut self, parent: Number, name: &[u8], attributes: Attributes) -> Number {
        let number = self.number_for(parent, name);
        if self.named.insert((parent, name.into()), number).is_none() {
            self.all.entry(parent).and_modify(|parent| parent.children += 1);
        }
        let place = || Some((parent, name.into()));
        let inode = self.all.entry(number).or_insert_with(|| Inode::new(place(), attributes));
        (inode.lookups, inode.attributes) = (inode.lookups + 1, attributes);
        number
    }

    pub fn forget(&mut self, number: Number, lookups: u64) {
        self.all
            .entry(number)
            .and_modify(|inode| inode.lookups = inode.lookups.saturating_sub(lookups));
        self.drop_if_unused(number);
    }

    /// Something else has the name now. Whoever has this one open goes on with it.
    pub fn detach(&mut self, number: Number) {
        let place = self.all.get(&number).and_then(|inode| inode.place.clone());
        if let Some(place) = place.filter(|place| self.named.get(place) == Some(&number)) {
            self.named.remove(&place);
            self.detached.extend(
                self.all.get(&number).and_then(|inode| inode.open.as_ref()).map(|_| number),
            );
        }
        self.drop_if_unused(number);
    }

    pub fn unlink(&mut self, parent: Number, name: &[u8]) {
        for number in self.all_at((parent, name)) {
            self.relocate(number, None);
        }
    }

    pub fn rename(&mut self, from: (Number, &[u8]), to: (Number, &[u8])) {
        if from != to {
            self.unlink(to.0, to.1);
            self.all_at(from).into_iter().for_each(|number| self.relocate(number, Some(to)));
        }
    }

    /// Gives a file this name in its directory, whether it still has its own or not.
    pub fn name_anew(&mut self, number: Number, name: &[u8]) {
        let parent = self.parent(number);
        self.named(parent, name)
            .filter(|other| *other != number)
            .inspect(|other| self.detach(*other));
        self.detached.remove(&number);
        self.relocate(number, Some((parent, name)));
    }

    fn all_at(&self, (parent, name): (Number, &[u8])) -> Vec<Number> {
        let place = Some((parent, name.to_vec()));
        let is_there =
            |number: &Number| self.all.get(number).is_some_and(|inode| inode.place == place);
        self.detached.iter().copied().filter(is_there).chain(self.named(parent, name)).collect()
    }

    fn relocate(&mut self, number: Number, to: Option<(Number, &[u8])>) {
        let to = to.map(|(parent, name)| (parent, name.to_vec()));
        let Some(inode) = self.all.get_mut(&number) else { return };
        let from = std::mem::replace(&mut inode.place, to.clone());
        if let Some(from) = from.as_ref().filter(|from| self.named.get(from) == Some(&number)) {
            self.named.remove(from);
        }
        if let Some(to) = to {
            self.all.entry(to.0).and_modify(|parent| parent.children += 1);
            self.named.extend((!self.detached.contains(&number)).then_some((to, number)));
        }
        self.drop_if_unused(number);
        from.inspect(|(parent, _)| self.lose_child(*parent));
    }

    /// Counts one more handle, if it is open.
    pub fn hold(&mut self, number: Number) -> Option<Arc<OpenFile>> {
        let inode = self.all.get_mut(&number)?;
        inode.open.clone().inspect(|_| inode.handles += 1)
    }

    pub fn open_files(&self) -> Vec<(Number, Arc<OpenFile>)> {
        self.all.iter().filter_map(|(number, inode)| Some((*number, inode.open.clone()?))).collect()
    }

    fn lose_child(&mut self, parent: Number) {
        self.all.entry(parent).and_modify(|parent| parent.children -= 1);
        self.drop_if_unused(parent);
    }

    fn drop_if_unused(&mut self, mut number: Number) {
        while let Some(inode) = self
            .all
            .get(&number)
            .filter(|i| number != TOP && i.lookups + i.children + i.handles == 0)
        {
            let place = inode.place.clone();
            if let Some(place) =
                place.as_ref().filter(|place| self.named.get(place) == Some(&number))
            {
                if derived(place.0, &place.1) != number {
                    return;
                }
                self.named.remove(place);
            }
            self.all.remove(&number);
            self.detached.remove(&number);
            let Some((parent, _)) = place else { return };
            self.all.entry(parent).and_modify(|parent| parent.children -= 1);
            number = parent;
        }
    }
}

impl Inode {
    fn new(place: Option<(Number, Vec<u8>)>, attributes: Attributes) -> Self {
        Self { place, lookups: 0, children: 0, attributes, seen: None, open: None, handles: 0 }
    }
}

/// Below 2⁶³, since some programs take it for signed.
fn derived(parent: Number, name: &[u8]) -> Number {
    let hash = Hash::of("mount-inode", &[&parent.to_le_bytes(), name]);
    u64::from_le_bytes(std::array::from_fn(|at| hash.0[at])) >> 2
}
