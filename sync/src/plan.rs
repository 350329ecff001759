//! Decides what each side has to do. It is pure.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use ghostor_folders::FolderPath;
use ghostor_folders::merge::{Held, Leaf, Outline, merge};

use crate::base::{Known, Look, Shape};
use crate::report::{Action, Conflict, Step};
use crate::survey::{Entry, Survey};

const NOT_SENT: &str = "you may only read this folder, so this change stays here";
const KEPT_HERE: &str = "the folder has a file by this name, and this directory holds something \
    that is ignored or cannot be read";
const KEPT_THERE: &str = "the folder has a directory by this name, which holds something that is \
    ignored or cannot be read";
/// A directory with fewer may be emptied without a question.
const FEWEST_GUARDED_FILES: u64 = 20;

#[derive(Default)]
pub struct Plan {
    /// Each of these is by path.
    pub outgoing: Vec<Job>,
    pub incoming: Vec<Job>,
    /// Both sides have the same already, and only the base lags.
    pub agreed: Vec<Arc<Entry>>,
    /// The directory's version gets another name. The next pass does the rest.
    pub conflicts: Vec<Conflict>,
    pub left_out: Vec<(FolderPath, &'static str)>,
}

/// What one side does at one path.
#[derive(Clone, Debug)]
pub struct Job {
    pub entry: Arc<Entry>,
    pub work: Work,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Work {
    Remove(Removal),
    RemoveDirectory(Removal),
    MakeDirectory,
    Put(Leaf),
    /// The content is the same, and the time or the execute bit is not.
    Retouch(Leaf),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Removal {
    Plain,
    /// Something of the other kind takes its place, or that of a directory above it.
    InTheWay,
    /// It looks like the file that is new at this path.
    MovedTo(FolderPath),
}

pub fn plan(survey: &Survey, may_write: bool) -> Plan {
    let [base, remote, local] = [0, 1, 2].map(|side| outline(survey, side));
    let merged = merge(&base, &remote, &local);
    let copies: HashMap<_, _> = merged.conflicts.iter().map(|c| (&c.path, &c.copy)).collect();
    let (mut plan, mut paused, mut covered) = (Plan::default(), HashSet::new(), HashSet::new());
    let mut waiting = HashSet::new();
    for entry in &survey.entries {
        let (path, [_, remote, local]) = (&entry.path, entry.shapes());
        let is_under = |set: &HashSet<&FolderPath>| {
            !set.is_empty() && path.and_above().any(|above| set.contains(&above))
        };
        if is_under(&paused) {
            plan.thin_out_loser(entry, &merged.tree, &mut waiting);
            continue;
        }
        let is_covered = is_under(&covered);
        // What a reader has deleted comes back.
        let wanted = find(&merged.tree, path).or(remote.filter(|_| !may_write && !is_covered));
        let (is_kept_here, is_kept_there) =
            (survey.kept_here.contains(path), survey.kept_there.contains(path));
        let is_leaf = wanted.and_then(Shape::leaf).is_some();
        let is_directory = |side| side == Some(Shape::Directory);
        let copy = copies.get(path);
        // Under another name, what is ignored might no longer be.
        if is_directory(local) && is_kept_here && (is_leaf || copy.is_some()) {
            plan.left_out.push((path.clone(), KEPT_HERE));
        } else if let Some(&copy) = copy {
            plan.conflicts.push(Conflict { path: path.clone(), copy: copy.clone() });
        } else if is_directory(remote) && is_kept_there && is_leaf {
            plan.left_out.push((path.clone(), KEPT_THERE));
        } else {
            covered.extend(
                is_leaf.then_some(path).filter(|_| [remote, local].into_iter().any(is_directory)),
            );
            let sides = [(local, is_kept_here), (remote, is_kept_there)];
            plan.add(entry, sides.map(|(has, is_kept)| work(has, wanted, is_kept, is_covered)));
            continue;
        }
        paused.insert(path);
    }
    plan.conflicts.retain(|conflict| !waiting.contains(&conflict.path));
    if !may_write {
        let unsent = std::mem::take(&mut plan.outgoing).into_iter().filter(|job| !job.is_removal());
        plan.left_out.extend(unsent.map(|job| (job.entry.path.clone(), NOT_SENT)));
    }
    plan.find_moves();
    plan
}

/// `None` if the side has what is wanted.
fn work(
    has: Option<Shape>,
    wanted: Option<Shape>,
    is_kept: bool,
    is_covered: bool,
) -> Option<Vec<Work>> {
    let removal = if is_covered || wanted.is_some() { Removal::InTheWay } else { Removal::Plain };
    let clearing = match (has, wanted) {
        _ if has == wanted => return None,
        (Some(Shape::Leaf(has)), Some(Shape::Leaf(wanted))) if has.content == wanted.content => {
            return Some(vec![Work::Retouch(wanted)]);
        }
        (None, _) | (Some(Shape::Leaf(_)), Some(Shape::Leaf(_))) => None,
        (Some(Shape::Leaf(_)), _) => Some(Work::Remove(removal)),
        (Some(Shape::Directory), _) => (!is_kept).then_some(Work::RemoveDirectory(removal)),
    };
    let filling = wanted.map(|wanted| wanted.leaf().map_or(Work::MakeDirectory, Work::Put));
    Some(clearing.into_iter().chain(filling).collect())
}

impl Plan {
    /// If both sides have work, the disk goes first, and the next pass finds the rest.
    fn add(&mut self, entry: &Arc<Entry>, [here, there]: [Option<Vec<Work>>; 2]) {
        let job = |work| Job { entry: entry.clone(), work };
        match (here, there) {
            (Some(here), _) => self.incoming.extend(here.into_iter().map(job)),
            (None, Some(there)) => self.outgoing.extend(there.into_iter().map(job)),
            (None, None)
                if entry.base == Some(Known::Directory)
                    && entry.shapes()[1] == Some(Shape::Directory) => {}
            (None, None) => self.agreed.push(entry.clone()),
        }
    }

    /// Of a directory that loses its name, only the changes stay. The rest goes first, and the
    /// conflict waits for that.
    fn thin_out_loser(
        &mut self,
        entry: &Arc<Entry>,
        merged: &Outline,
        waiting: &mut HashSet<FolderPath>,
    ) {
        let found = entry.path.and_above().find_map(|above| {
            let position =
                self.conflicts.binary_search_by(|conflict| conflict.path.cmp(&above)).ok()?;
            let below = entry.path.below(&above)?;
            Some((
                above,
                below
                    .steps()
                    .try_fold(self.conflicts[position].copy.clone(), |p, s| p.join(s))
                    .ok()?,
            ))
        });
        if let Some((loser, _)) = found.filter(|(_, moved)| find(merged, moved).is_none())
            && let Some(removal) = work(entry.shapes()[2], None, false, false)
        {
            self.add(entry, [Some(removal), None]);
            waiting.insert(loser);
        }
    }

    fn find_moves(&mut self) {
        let mut arrivals: HashMap<Look, Vec<FolderPath>> = HashMap::new();
        for Job { entry, .. } in self.outgoing.iter().filter(|job| matches!(job.work, Work::Put(_)))
        {
            if let Some((_, status)) = entry.local_leaf() {
                arrivals.entry(Look::of(&status)).or_default().push(entry.path.clone());
            }
        }
        for job in &mut self.outgoing {
            if job.work == Work::Remove(Removal::Plain)
                && let Some(Known::Leaf(agreed)) = &job.entry.base
                && let Some(path) = arrivals.get_mut(&agreed.look).and_then(Vec::pop)
            {
                job.work = Work::Remove(Removal::MovedTo(path));
            }
        }
    }

    pub fn has_work(&self) -> bool {
        self.outgoing.len() + self.incoming.len() + self.agreed.len() + self.conflicts.len() > 0
    }

    /// How many files the folder would lose.
    pub fn deletions(&self) -> u64 {
        let is_deletion =
            |job: &&Job| matches!(job.work, Work::Remove(Removal::Plain | Removal::InTheWay));
        self.outgoing.iter().filter(is_deletion).count() as u64
    }

    pub fn steps(&self) -> impl Iterator<Item = Step> {
        self.outgoing.iter().map(Job::sent).chain(self.incoming.iter().map(Job::received))
    }
}

pub fn is_mass_deletion(deletions: u64, files: u64) -> bool {
    files >= FEWEST_GUARDED_FILES && deletions * 2 > files
}

impl Job {
    pub fn removal(&self) -> Option<&Removal> {
        match &self.work {
            Work::Remove(why) | Work::RemoveDirectory(why) => Some(why),
            _ => None,
        }
    }

    pub fn is_removal(&self) -> bool {
        self.removal().is_some()
    }

    pub fn sent(&self) -> Step {
        let size = self.entry.local_leaf().map_or(0, |(_, status)| status.size);
        self.step([Action::Send, Action::RemoveFromFolder], size)
    }

    pub fn received(&self) -> Step {
        self.step([Action::Receive, Action::RemoveFromDirectory], self.entry.remote_size())
    }

    fn step(&self, [adding, removing]: [Action; 2], size: u64) -> Step {
        Step {
            action: if self.is_removal() { removing } else { adding },
            path: self.entry.path.clone(),
            is_directory: matches!(self.work, Work::MakeDirectory | Work::RemoveDirectory(_)),
            size: if matches!(self.work, Work::Put(_)) { size } else { 0 },
        }
    }
}

fn outline(survey: &Survey, side: usize) -> Outline {
    let mut top = Outline::new();
    for entry in &survey.entries {
        let (Some(shape), Some((parent, name))) = (entry.shapes()[side], entry.path.split()) else {
            continue;
        };
        let directory =
            parent.steps().try_fold(&mut top, |outline, step| match outline.get_mut(step) {
                Some(Held::Directory(below)) => Some(below),
                _ => None,
            });
        if let Some(directory) = directory {
            directory.insert(
                name.into(),
                shape.leaf().map_or(Held::Directory(Outline::new()), Held::Leaf),
            );
        }
    }
    top
}

fn find(mut outline: &Outline, path: &FolderPath) -> Option<Shape> {
    let mut steps = path.steps().peekable();
    while let Some(step) = steps.next() {
        match outline.get(step)? {
            Held::Directory(below) => outline = below,
            Held::Leaf(leaf) => return steps.peek().is_none().then_some(Shape::merged(*leaf)),
        }
    }
    Some(Shape::Directory)
}
