//! Opening a store so that damage is found before anything is changed.

use std::fs::File;
use std::io;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::Path;
use std::sync::Mutex;

use ghostor_io::files;
use ghostor_proto::Format;
use tempfile::TempDir;

use super::fjall::{self, Fjall};
use super::scratch::{self, Place};
use super::sled::{self, Sled};
use super::tally::{self, Released, Tally, Witness};
use crate::config::Engine;
use crate::error::StoreError;
use crate::records::{Access, Batch, Records};

/// How many unfinished commits are kept. A failing disk can leave one each second.
const DROPPED_KEPT: usize = 16;

pub struct Opened {
    pub records: Box<dyn Records>,
    keeping: Keeping,
    /// What `records` is open on, unless that is the store itself. It is removed after they close.
    _copy: Option<TempDir>,
}

/// Where the commits of an open store go.
enum Keeping {
    InPlace(Mutex<Witness>),
    InCopy,
    Nowhere,
}

impl Opened {
    pub fn new(engine: Engine, path: &Path, access: Access) -> Result<Self, StoreError> {
        // Neither engine expects damage everywhere.
        let guarded = |open: &dyn Fn() -> Result<Self, StoreError>| {
            catch_unwind(AssertUnwindSafe(open))
                .unwrap_or_else(|_| Err(StoreError::damaged(format_args!("{engine} gave up"))))
        };
        match access {
            Access::Serve => guarded(&|| in_place(engine, path)),
            Access::Inspect => guarded(&|| for_reading(engine, path)),
            Access::Salvage => guarded(&|| in_place(engine, path)).or_else(|error| {
                let Some(damage) = error.damage() else { return Err(error) };
                tracing::warn!("serving what can be read, from a copy of the records: {damage}");
                guarded(&|| what_is_left(engine, path))
            }),
        }
    }

    pub fn commit(&self, mut batch: Batch) -> Result<(), StoreError> {
        match &self.keeping {
            Keeping::InPlace(witness) => {
                let failed = |_| StoreError::new("a write failed earlier");
                witness.lock().map_err(failed)?.count(|tally| {
                    batch.insert(tally::KEY.into(), Some(tally.encode()));
                    self.records.commit(batch)
                })
            }
            Keeping::InCopy => self.records.commit(batch),
            Keeping::Nowhere => Err(StoreError::new("the records are open for reading only")),
        }
    }
}

fn in_place(engine: Engine, path: &Path) -> Result<Opened, StoreError> {
    forget_cached(path)?;
    let released = Released::load(path)?;
    let records: Box<dyn Records> = match engine {
        Engine::Fjall => {
            let journals = fjall::examine(path)?;
            if let Some(trial) = trial(path, &fjall::without_journals(path)?)? {
                fjall::tally_with(&journals, trial.path())?.require_all(released)?;
            }
            keep_dropped(path, journals.unfinished())?;
            journals.cut_off_unfinished()?;
            files::create_dir(path)?;
            Box::new(Fjall::open(path)?)
        }
        Engine::Sled => {
            let trial = trial(path, &sled::plan(path)?)?;
            if let Some(trial) = &trial {
                Tally::of(&Sled::open_checked(trial.path())?)?.require_all(released)?;
                if released.is_some_and(|released| !released.is_closed) {
                    keep_dropped(path, &sled::unfinished(path, trial.path())?)?;
                }
            }
            files::create_dir(path)?;
            let open = if trial.is_some() { Sled::open } else { Sled::open_checked };
            drop(trial);
            Box::new(open(path)?)
        }
    };
    let tally = Tally::of(&*records)?;
    tally.require_all(released)?;
    Ok(Opened {
        records,
        keeping: Keeping::InPlace(Witness::start(path, tally)?.into()),
        _copy: None,
    })
}

/// `None` if there is nothing to try, or no room: a full disk must not keep owners from deleting.
fn trial(path: &Path, plan: &scratch::Plan) -> io::Result<Option<TempDir>> {
    if !path.exists() && !Released::path(path).exists() {
        return Ok(None);
    }
    match scratch::copy(path, plan, Place::BesideTheStore) {
        Err(error) if error.kind() == io::ErrorKind::StorageFull => {
            tracing::warn!("opening the records without a trial: {error}");
            Ok(None)
        }
        copied => copied.map(Some),
    }
}

fn for_reading(engine: Engine, path: &Path) -> Result<Opened, StoreError> {
    let released = Released::load(path)?;
    let copy_of = |plan| scratch::copy(path, &plan, Place::Temporary);
    let (copy, records): (_, Box<dyn Records>) = match engine {
        Engine::Fjall => {
            let journals = fjall::examine(path)?;
            fjall::tally_with(&journals, copy_of(fjall::without_journals(path)?)?.path())?;
            let copy = copy_of(fjall::with_journals(path, &journals)?)?;
            let records = Fjall::open_idle(copy.path())?;
            (copy, Box::new(records))
        }
        Engine::Sled => {
            let copy = copy_of(sled::plan(path)?)?;
            let records = Sled::open_checked(copy.path())?;
            (copy, Box::new(records))
        }
    };
    Tally::of(&*records)?.require_all(released)?;
    Ok(Opened { records, keeping: Keeping::Nowhere, _copy: Some(copy) })
}

fn what_is_left(engine: Engine, path: &Path) -> Result<Opened, StoreError> {
    let plan = match engine {
        Engine::Fjall => fjall::with_journals(path, &fjall::Journals::read(path)?)?,
        Engine::Sled => sled::plan(path)?,
    };
    let copy = scratch::copy(path, &plan, Place::BesideTheStore)?;
    let records: Box<dyn Records> = match engine {
        Engine::Fjall => Box::new(Fjall::open(copy.path())?),
        Engine::Sled => Box::new(Sled::open_unchecked(copy.path())?),
    };
    Ok(Opened { records, keeping: Keeping::InCopy, _copy: Some(copy) })
}

/// Saves the bytes of a commit that never finished, which opening the store is about to drop.
fn keep_dropped(store: &Path, bytes: &[u8]) -> io::Result<()> {
    if bytes.is_empty() {
        return Ok(());
    }
    let folder = store.with_added_extension("dropped");
    let mut kept: Vec<u64> =
        scratch::names_in(&folder)?.iter().filter_map(|name| name.parse().ok()).collect();
    kept.sort_unstable();
    let file = folder.join(kept.last().map_or(1, |last| last.saturating_add(1)).to_string());
    for old in kept.iter().rev().skip(DROPPED_KEPT - 1) {
        files::remove(&folder.join(old.to_string()))?;
    }
    let dropping = "dropping the end of the records' log, which no answer has relied on";
    match files::create_dir(&folder).and_then(|()| files::write(&file, bytes)) {
        Ok(()) => tracing::warn!("{dropping}; a copy is in {}", file.display()),
        Err(error) if error.kind() == io::ErrorKind::StorageFull => {
            tracing::warn!("{dropping}; there is no room for a copy");
        }
        Err(error) => return Err(error),
    }
    Ok(())
}

/// After a failed `fsync`, Linux goes on showing what it could not write, and the next `fsync`
/// succeeds. So the logs, which both stores keep at the top of their folder, are read from the disk.
fn forget_cached(folder: &Path) -> io::Result<()> {
    for path in scratch::names_in(folder)?.iter().map(|name| folder.join(name)) {
        if path.is_file() {
            let file = File::open(path)?;
            file.sync_all()?;
            #[cfg(target_os = "linux")]
            rustix::fs::fadvise(&file, 0, None, rustix::fs::Advice::DontNeed)?;
        }
    }
    Ok(())
}
