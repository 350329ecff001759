//! Finds the directories in which the disk differs from the base. It reads no file but ignore rules,
//! and remembers nothing of what is unchanged.

use std::collections::{BTreeSet, HashSet};

use ghostor_folders::FolderPath;
use ghostor_folders::local::Sort;

use crate::base::{Base, Known};
use crate::disk::Disk;
use crate::error::Result;
use crate::names::{is_leftover, parent_of, reserved};
use crate::rules::Rules;

/// Paths that may have changed, each with all that is under it.
#[derive(Clone, Debug, Default)]
pub struct Scope(pub BTreeSet<FolderPath>);

/// Directories whose own entries need a closer look.
#[derive(Clone, Debug, Default)]
pub struct Focus(pub(crate) BTreeSet<FolderPath>);

impl Scope {
    pub fn everything() -> Self {
        Self([FolderPath::TOP].into())
    }
}

impl Focus {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Has the round try again what an earlier one left out.
    pub fn add_around(&mut self, paths: &[FolderPath]) {
        self.0.extend(paths.iter().map(parent_of));
    }
}

pub fn scan(disk: &dyn Disk, base: &Base, rules: &mut Rules, scope: &Scope) -> Result<Focus> {
    let on_the_way: HashSet<_> = scope.0.iter().flat_map(FolderPath::and_above).collect();
    let (mut focus, mut coming) = (Focus::default(), vec![(FolderPath::TOP, false)]);
    while let Some((directory, is_within)) = coming.pop() {
        let is_within = is_within || scope.0.contains(&directory);
        if !is_within && !on_the_way.contains(&directory) {
            continue;
        }
        // The closer look will say why.
        let Ok(listing) = disk.list(&directory) else {
            focus.0.insert(directory);
            continue;
        };
        rules.notice(disk, &directory, &listing)?;
        let is_asked_for = |name: &[u8]| {
            is_within || directory.join(name).is_ok_and(|path| on_the_way.contains(&path))
        };
        let (entries, mut same, mut differs) = (base.entries(&directory)?.0, 0, false);
        for (name, status) in listing.iter().filter(|(name, _)| is_asked_for(name)) {
            let is_directory = status.as_ref().is_ok_and(|status| status.sort == Sort::Directory);
            let may_be_directory = is_directory || status.is_err();
            if reserved(name).is_some() || rules.ignores(&directory, name, may_be_directory) {
                differs |= is_leftover(name);
                continue;
            }
            let known = entries.binary_search_by(|(other, _)| other.cmp(name)).ok();
            match (known.map(|position| &entries[position].1), status) {
                (Some(Known::Leaf(agreed)), Ok(status)) if agreed.vouches_for(status) => same += 1,
                (Some(Known::Directory), _) if is_directory => {
                    coming.extend(directory.join(name).ok().map(|path| (path, is_within)));
                    same += 1;
                }
                (None, Ok(status)) if status.sort == Sort::Other => {}
                // What happens inside is no news. In the home, each round would call for another.
                (None, Err(_)) => {
                    differs |=
                        is_within || directory.join(name).is_ok_and(|path| scope.0.contains(&path))
                }
                _ => differs = true,
            }
        }
        if differs || same < entries.iter().filter(|(name, _)| is_asked_for(name)).count() {
            focus.0.insert(directory);
        }
    }
    Ok(focus)
}
