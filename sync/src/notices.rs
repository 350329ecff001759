//! The system's notifications of changes to a directory, gathered until they settle.

use std::collections::{BTreeSet, HashMap};
use std::path::Path;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use ghostor_folders::{FolderPath, Task};
use notify::event::ModifyKind;
use notify::{Config, Event, EventKind, EventKindMask, RecommendedWatcher, RecursiveMode, Watcher};
use tokio::sync::Notify;
use tokio::time::{Instant, sleep_until};

use crate::names::{MARKER, is_leftover, name_of};
use crate::scan::Scope;

/// A path that has been quiet for so long is taken to be complete.
const QUIET: Duration = Duration::from_millis(150);
/// A busy path holds up the others for no longer.
const LONGEST_WAIT: Duration = Duration::from_secs(1);
/// Removals are awaited for longer, so that a mass deletion is seen as one.
const QUIET_AFTER_REMOVAL: Duration = Duration::from_millis(400);
const LONGEST_WAIT_FOR_REMOVALS: Duration = Duration::from_secs(30);
/// After more, a full scan is as quick.
const MAX_PATHS: usize = 4096;

pub struct Notices {
    shared: Arc<Shared>,
    _watcher: Option<RecommendedWatcher>,
}

pub struct Noticed {
    pub scope: Scope,
    /// Still being written. Each comes again.
    pub busy: BTreeSet<FolderPath>,
}

impl Noticed {
    pub fn of(scope: Scope) -> Self {
        Self { scope, busy: BTreeSet::new() }
    }
}

#[derive(Default)]
struct Shared {
    gathered: Mutex<Gathered>,
    bell: Notify,
}

#[derive(Default)]
struct Gathered {
    /// Each with when it was last written to, if that is what happened.
    paths: HashMap<FolderPath, Option<Instant>>,
    first: Option<Instant>,
    last: Option<Instant>,
    last_removal: Option<Instant>,
    problem: Option<String>,
}

impl Notices {
    pub async fn start(directory: &Path) -> Self {
        let (shared, directory) = (Arc::<Shared>::default(), directory.to_owned());
        Task::blocking(move || {
            let watcher = watch(&directory, shared.clone());
            let _watcher =
                watcher.map_err(|error| shared.gathered().problem = Some(error.to_string())).ok();
            Self { shared, _watcher }
        })
        .await
    }

    /// Why some changes will go unnoticed, if that is known.
    pub fn problem(&self) -> Option<String> {
        self.shared.gathered().problem.clone()
    }

    /// It may be cancelled, and loses nothing then.
    pub async fn settled(&self) -> Noticed {
        loop {
            let due = self.shared.gathered().due();
            match due {
                None => self.shared.bell.notified().await,
                Some(due) if due > Instant::now() => sleep_until(due).await,
                Some(_) => return self.shared.gathered().take(),
            }
        }
    }

    /// Like [`Notices::settled`], unless nothing has been noticed.
    pub async fn so_far(&self) -> Option<Noticed> {
        let is_due = self.shared.gathered().due().is_some();
        if is_due { Some(self.settled().await) } else { None }
    }
}

fn watch(directory: &Path, shared: Arc<Shared>) -> notify::Result<RecommendedWatcher> {
    let top = directory.canonicalize()?;
    let config =
        Config::default().with_follow_symlinks(false).with_event_kinds(EventKindMask::CORE);
    let directory = top.clone();
    let take = move |event: notify::Result<Event>| {
        shared.gathered().add(&top, event);
        shared.bell.notify_one();
    };
    let mut watcher = RecommendedWatcher::new(take, config)?;
    watcher.watch(&directory, RecursiveMode::Recursive).map(|()| watcher)
}

impl Shared {
    fn gathered(&self) -> MutexGuard<'_, Gathered> {
        self.gathered.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Gathered {
    fn add(&mut self, top: &Path, event: notify::Result<Event>) {
        let event = match event {
            Ok(event) if !event.need_rescan() => event,
            overflow => {
                self.problem =
                    overflow.err().map(|error| error.to_string()).or(self.problem.take());
                return self.note(FolderPath::TOP, None);
            }
        };
        let is_touch = matches!(event.kind, EventKind::Modify(ModifyKind::Metadata(_)));
        for path in event.paths.iter().filter_map(|path| path.strip_prefix(top).ok()) {
            let path = FolderPath::parse(path.as_os_str().as_encoded_bytes()).unwrap_or_default();
            // A round's own work must not call for another.
            let is_ours = match path.steps().position(|step| step == MARKER.as_bytes()) {
                Some(depth) => is_touch || depth + 1 < path.steps().count(),
                None => is_leftover(name_of(&path)),
            };
            if !is_ours {
                let is_write = matches!(event.kind, EventKind::Modify(ModifyKind::Data(_)));
                self.last_removal = event.kind.is_remove().then(Instant::now).or(self.last_removal);
                self.note(path, is_write.then(Instant::now));
            }
        }
    }

    fn note(&mut self, path: FolderPath, written: Option<Instant>) {
        let is_known = self.paths.len() < MAX_PATHS || self.paths.contains_key(&path);
        let (path, written) = if is_known { (path, written) } else { (FolderPath::TOP, None) };
        self.paths.insert(path, written);
        self.last = Some(Instant::now());
        self.first = self.first.or(self.last);
    }

    fn due(&self) -> Option<Instant> {
        let (first, last) = self.first.zip(self.last)?;
        let after_removals = self
            .last_removal
            .map(|at| (at + QUIET_AFTER_REMOVAL).min(first + LONGEST_WAIT_FOR_REMOVALS));
        Some((last + QUIET).min(first + LONGEST_WAIT)).max(after_removals)
    }

    fn take(&mut self) -> Noticed {
        let Self { paths, problem, .. } = std::mem::take(self);
        let (mut scope, mut busy) = (Scope::default(), BTreeSet::new());
        self.problem = problem;
        for (path, written) in paths {
            if written.is_some_and(|at| at.elapsed() < QUIET) {
                self.note(path.clone(), written);
                busy.insert(path);
            } else {
                scope.0.insert(path);
            }
        }
        Noticed { scope, busy }
    }
}
