//! The three-way merge of two trees that grew from one. It is pure, and loses no change.

mod conflict_name;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, BTreeSet};

use borsh::{BorshDeserialize, BorshSerialize};
use ghostor_proto::Hash;

use crate::pages::encoded;
use crate::path::FolderPath;
use crate::time::Timestamp;
pub use conflict_name::conflict_name;

/// A directory by what it holds, wherever that is stored.
pub type Outline = BTreeMap<Vec<u8>, Held>;

#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize)]
pub enum Held {
    Leaf(Leaf),
    Directory(Outline),
}

/// A file or a link.
#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Leaf {
    /// Equal for equal bytes of one kind.
    pub content: Hash,
    pub is_executable: bool,
    pub modified: Timestamp,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Merged {
    pub tree: Outline,
    pub conflicts: Vec<Conflict>,
}

/// The committed side has kept `path`, and the local side's is now at `copy`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Conflict {
    pub path: FolderPath,
    pub copy: FolderPath,
}

/// `committed` is the side that reached the folder first.
pub fn merge(base: &Outline, committed: &Outline, local: &Outline) -> Merged {
    let mut conflicts = Vec::new();
    let tree = merge_directory(&FolderPath::TOP, [base, committed, local], &mut conflicts);
    Merged { tree, conflicts }
}

static NOTHING: Outline = Outline::new();

fn merge_directory(path: &FolderPath, sides: [&Outline; 3], found: &mut Vec<Conflict>) -> Outline {
    let (mut merged, mut losers) = (Outline::new(), Vec::new());
    for name in sides[1].keys().chain(sides[2].keys()).collect::<BTreeSet<_>>() {
        let [winner, loser] =
            merge_entry(&path.join_checked(name), sides.map(|side| side.get(name)), found);
        merged.extend(winner.map(|winner| (name.clone(), winner)));
        losers.extend(loser.map(|loser| (name, loser)));
    }
    for (name, loser) in losers {
        // The name comes from what lost, so that merging the same again makes no second copy.
        let mut mark = Hash::of("folder-conflict", &[&encoded(&loser)]);
        let copy = loop {
            let copy = conflict_name(name, &mark);
            if merged.get(&copy).is_none_or(|there| *there == loser) {
                break copy;
            }
            mark = Hash::of("folder-conflict", &[&mark.0]);
        };
        found.push(Conflict { path: path.join_checked(name), copy: path.join_checked(&copy) });
        merged.insert(copy, loser);
    }
    merged
}

/// What keeps the name, and what needs another.
fn merge_entry(
    path: &FolderPath,
    [base, committed, local]: [Option<&Held>; 3],
    found: &mut Vec<Conflict>,
) -> [Option<Held>; 2] {
    let base_directory = match base {
        Some(Held::Directory(outline)) => Some(outline),
        _ => None,
    };
    match (committed, local) {
        _ if local == base || local == committed => [committed.cloned(), None],
        _ if committed == base => [local.cloned(), None],
        (Some(Held::Directory(committed)), Some(Held::Directory(local))) => {
            let sides = [base_directory.unwrap_or(&NOTHING), committed, local];
            [Some(Held::Directory(merge_directory(path, sides, found))), None]
        }
        (Some(Held::Leaf(committed)), Some(Held::Leaf(local))) => {
            merge_leaves(base, *committed, *local).map(|leaf| leaf.map(Held::Leaf))
        }
        _ => {
            // A side that has no directory here has removed all that the base had in it.
            let survivor = |side: Option<&Held>| match (side?, base_directory) {
                (Held::Directory(side), Some(base)) => {
                    let changes = merge_directory(path, [base, side, &NOTHING], &mut Vec::new());
                    (!changes.is_empty()).then_some(Held::Directory(changes))
                }
                (side, _) => Some(side.clone()),
            };
            match (survivor(committed), survivor(local)) {
                (None, local) => [local, None],
                (committed, local) => [committed, local],
            }
        }
    }
}

/// A side that changed only the time or the execute bit is in no conflict with new content.
pub fn merge_leaves(base: Option<&Held>, committed: Leaf, local: Leaf) -> [Option<Leaf>; 2] {
    let base = match base {
        Some(Held::Leaf(leaf)) => Some(*leaf),
        _ => None,
    };
    let had = |side: Leaf| base.is_some_and(|base| base.content == side.content);
    let winner = match () {
        _ if committed.content == local.content || had(local) => committed,
        _ if had(committed) => local,
        _ => return [Some(committed), Some(local)],
    };
    let is_executable = match base {
        Some(base) if base.is_executable == committed.is_executable => local.is_executable,
        _ => committed.is_executable,
    };
    [Some(Leaf { is_executable, ..winner }), None]
}
