//! Sets one directory's entries side by side, and sorts out those that sync leaves alone.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet, VecDeque};
use std::io;
use std::sync::{Arc, Mutex, PoisonError};

use ghostor_folders::local::{Sort, Status};
use ghostor_folders::{Child, Chunker, FolderPath, Node, Problem};
use ghostor_proto::crypto::random;
use ghostor_proto::{Hash, ParseError};

use super::{Entry, Local, Survey};
use crate::base::{Base, Known, Shape, local_leaf, read_content};
use crate::disk::{Disk, has_gone};
use crate::error::Result;
use crate::names::{is_leftover, name_of, parent_of, reserved};
use crate::rules::Rules;
use crate::scan::Focus;

/// The merge recurses.
const MAX_DEPTH: usize = 200;
/// Bounds the memory that another writer can make one pass take.
const MOST_NEW_ENTRIES: usize = 250_000;
const DIRECTORY: Option<Shape> = Some(Shape::Directory);

pub struct Comparer {
    disk: Arc<dyn Disk>,
    base: Arc<Base>,
    rules: Arc<Mutex<Rules>>,
    chunker: Arc<Chunker>,
    focus: Focus,
    on_the_way: HashSet<FolderPath>,
    /// Paths that wait for another round.
    postponed: BTreeSet<FolderPath>,
    sending: HashMap<Vec<u8>, Option<Known>>,
    /// The base came with a copy of the marker, and the files may not have.
    is_copy: bool,
    pub(super) waiting: VecDeque<Entry>,
    pub(super) new_entries: usize,
    /// Directories under which the folder differs from the base, or may.
    unsettled: HashSet<FolderPath>,
    survey: Survey,
}

#[derive(Default)]
struct Sides {
    base: Option<Known>,
    remote: Option<Node>,
    status: Option<io::Result<Status>>,
}

impl Comparer {
    pub fn new(
        (disk, base, rules): (Arc<dyn Disk>, Arc<Base>, Arc<Mutex<Rules>>),
        chunker: Arc<Chunker>,
        focus: Focus,
        postponed: BTreeSet<FolderPath>,
        is_copy: bool,
    ) -> Result<Self> {
        let on_the_way = focus.0.iter().flat_map(FolderPath::and_above).collect();
        let (sending, (waiting, new_entries, unsettled, survey)) =
            (base.sending()?, Default::default());
        Ok(Self {
            disk,
            base,
            rules,
            chunker,
            focus,
            on_the_way,
            postponed,
            sending,
            is_copy,
            waiting,
            new_entries,
            unsettled,
            survey,
        })
    }

    pub(super) fn begin(&mut self, top: &Node) -> Result<()> {
        let (base, remote, local) =
            (Some(Known::Directory), Some(top.clone()), Some(Local::Directory));
        self.take(Entry { path: FolderPath::TOP, base, remote, local })
    }

    pub(super) fn finish(mut self) -> Survey {
        self.survey.ids.retain(|(path, _)| !self.unsettled.contains(path));
        self.survey.entries.sort_unstable_by(|one, other| one.path.cmp(&other.path));
        self.survey
    }

    pub(super) fn visit(
        &mut self,
        directory: Entry,
        children: Result<Vec<Child>, Problem>,
    ) -> Result<()> {
        let (path, shapes) = (&directory.path, directory.shapes());
        let mut all: BTreeMap<Vec<u8>, Sides> = BTreeMap::new();
        let children = match children {
            Ok(children) => children,
            Err(problem) => return self.leave(&directory, Some(problem.to_string())),
        };
        for Child { name, node } in children {
            all.entry(name.0).or_default().remote = Some(node);
        }
        if shapes[0] == DIRECTORY {
            for (name, known) in self.base.entries(path)?.0 {
                all.entry(name).or_default().base = Some(known);
            }
        }
        let is_listed = self.focus.0.contains(path)
            || shapes != [DIRECTORY; 3]
            || all.values().any(|sides| !is_as_base(sides.base, sides.remote.as_ref()));
        if is_listed && shapes[2] == DIRECTORY {
            let listing = match self.disk.list(path) {
                Ok(listing) => listing,
                Err(error) => return self.leave(&directory, reason(&error)),
            };
            let rules = &mut self.rules.lock().unwrap_or_else(PoisonError::into_inner);
            rules.notice(&*self.disk, path, &listing)?;
            for (name, status) in listing {
                all.entry(name).or_default().status = Some(status);
            }
        }
        let all = all.into_iter().map(|(name, sides)| Ok((path.join(&name)?, sides)));
        let all: Vec<_> = match all.collect::<Result<_, ParseError>>() {
            Ok(all) => all,
            Err(too_long) => return self.leave(&directory, Some(too_long.to_string())),
        };
        for (child, sides) in all {
            if is_listed {
                self.compare(path, child, sides)?;
            } else if let Sides { base: base @ Some(Known::Directory), remote, .. } = sides {
                self.take(Entry { path: child, base, remote, local: Some(Local::Directory) })?;
            }
        }
        if let (Some(node), true) = (&directory.remote, shapes[..2] == [DIRECTORY; 2]) {
            self.survey.ids.push((path.clone(), node.id()));
        }
        self.record(directory);
        Ok(())
    }

    fn compare(
        &mut self,
        directory: &FolderPath,
        path: FolderPath,
        Sides { base, remote, status }: Sides,
    ) -> Result<()> {
        let name = &name_of(&path).to_vec();
        // What cannot be looked at may be a directory, and be ignored as one.
        let sort =
            status.as_ref().map(|status| status.as_ref().map_or(Sort::Directory, |s| s.sort));
        let mut entry = Entry { path, base, remote, local: None };
        let is_link = entry.remote.is_some() && entry.shapes()[1].is_none();
        let has_no_like = match &status {
            Some(Ok(special)) => special.sort == Sort::Other && entry.remote.is_none(),
            Some(Err(_)) => false,
            None => is_link,
        };
        if reserved(name).is_some() || has_no_like || self.is_ignored(directory, name, sort, &entry)
        {
            match sort {
                Some(_) if is_leftover(name) => self.survey.leftovers.push(entry.path.clone()),
                Some(_) => keep(&mut self.survey.kept_here, directory),
                None => {}
            }
            entry.remote.iter().for_each(|_| keep(&mut self.survey.kept_there, directory));
            // If it is the local one that is ignored, the folder's is due once that has gone.
            if entry.remote.is_some()
                && sort.is_some()
                && !self.is_ignored(directory, name, None, &entry)
            {
                keep(&mut self.unsettled, directory);
            }
            self.survey.corrections.extend(base.map(|_| (entry.path, None)));
            return Ok(());
        }
        self.correct(&mut entry, sort.is_none());
        if self.postponed.contains(&entry.path) {
            return self.leave(&entry, None);
        }
        if entry.base.is_none() && sort.is_none() {
            self.new_entries += 1;
            if self.new_entries > MOST_NEW_ENTRIES {
                self.survey.is_partial = true;
                return self.leave(&entry, None);
            }
        }
        let local = match status.transpose() {
            _ if is_link => Err(io::Error::other("the folder has a link to another by this name")),
            _ if entry.path.steps().count() > MAX_DEPTH => {
                Err(io::Error::other(format!("sync goes {MAX_DEPTH} directories deep")))
            }
            Ok(status) => status.map(|status| self.local(&entry, status)).transpose(),
            Err(error) => Err(error),
        };
        match local {
            Ok(local) => self.take(Entry { local, ..entry }),
            Err(error) => self.leave(&entry, reason(&error)),
        }
    }

    fn is_ignored(
        &self,
        directory: &FolderPath,
        name: &[u8],
        sort: Option<Sort>,
        entry: &Entry,
    ) -> bool {
        let kinds = [
            sort.map(|sort| sort == Sort::Directory),
            entry.remote.as_ref().map(Node::is_directory),
        ];
        let rules = self.rules.lock().unwrap_or_else(PoisonError::into_inner);
        kinds.into_iter().flatten().any(|is_directory| rules.ignores(directory, name, is_directory))
    }

    fn correct(&mut self, entry: &mut Entry, is_missing: bool) {
        let before = entry.base;
        if let Some(sent) = self.sending.get(entry.path.as_bytes())
            && is_as_base(*sent, entry.remote.as_ref())
        {
            entry.base = *sent;
        }
        if self.is_copy && is_missing {
            entry.base = None;
        }
        if entry.base != before {
            self.survey.corrections.push((entry.path.clone(), entry.base));
            // The scan went by the old base, so it has not been in here.
            self.focus.0.insert(entry.path.clone());
            self.on_the_way.insert(entry.path.clone());
        }
    }

    fn local(&self, entry: &Entry, status: Status) -> io::Result<Local> {
        let agreed = entry.base.as_ref().and_then(Known::agreed);
        let may_be_equal = agreed.is_some_and(|agreed| agreed.look.size == status.size)
            || entry.remote.is_some() && !is_as_base(entry.base, entry.remote.as_ref());
        let (status, content) = match (status.sort, agreed) {
            (Sort::Directory, _) => return Ok(Local::Directory),
            (Sort::Other, _) => return Err(io::Error::other("it is a device, a pipe or a socket")),
            (_, Some(agreed)) if agreed.vouches_for(&status) => (status, agreed.leaf.content),
            (Sort::File, _) if !may_be_equal => (status, Hash(random())),
            _ => read_content(&*self.disk, &self.chunker, &entry.path)?,
        };
        Ok(Local::Leaf(local_leaf(content, &status, agreed), status))
    }

    /// Records an entry, or has it visited first, unless all sides agree on it.
    fn take(&mut self, entry: Entry) -> Result<()> {
        let shapes = entry.shapes();
        let is_agreed = shapes == [shapes[0]; 3]
            && match (&entry.base, entry.local_leaf()) {
                (Some(Known::Leaf(agreed)), Some((_, status))) => agreed.vouches_for(&status),
                _ => !self.on_the_way.contains(&entry.path) && self.is_settled(&entry)?,
            };
        match shapes[1..].contains(&DIRECTORY) {
            _ if is_agreed => {}
            true => self.waiting.push_back(entry),
            false => self.record(entry),
        }
        Ok(())
    }

    fn record(&mut self, entry: Entry) {
        if !is_as_base(entry.base, entry.remote.as_ref()) {
            keep(&mut self.unsettled, &entry.path);
        }
        if !entry.path.is_top() {
            self.survey.entries.push(Arc::new(entry));
        }
    }

    /// Leaves a path as it is on all sides, with all that is under it.
    fn leave(&mut self, entry: &Entry, reason: Option<String>) -> Result<()> {
        let parent = parent_of(&entry.path);
        keep(&mut self.survey.kept_here, &parent);
        keep(&mut self.survey.kept_there, &parent);
        if !self.is_settled(entry)? {
            keep(&mut self.unsettled, &parent);
        }
        self.survey.unread.extend(reason.map(|reason| (entry.path.clone(), reason)));
        Ok(())
    }

    /// Whether the folder is known to have what the base has, here and further down.
    fn is_settled(&self, entry: &Entry) -> Result<bool> {
        Ok(match entry.remote.as_ref().filter(|node| node.is_directory()) {
            Some(node) => {
                entry.base == Some(Known::Directory)
                    && self.base.id(&entry.path)? == Some(node.id())
            }
            None => is_as_base(entry.base, entry.remote.as_ref()),
        })
    }
}

fn is_as_base(base: Option<Known>, remote: Option<&Node>) -> bool {
    base.map(|known| Some(known.shape())) == remote.map(Shape::of)
}

/// Adds a path and all above it.
fn keep(set: &mut HashSet<FolderPath>, path: &FolderPath) {
    for above in path.and_above() {
        if !set.insert(above) {
            break;
        }
    }
}

/// What has gone since it was seen is the next round's business.
fn reason(error: &io::Error) -> Option<String> {
    (!has_gone(error)).then(|| error.to_string())
}
