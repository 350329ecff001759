//! The root that a mount works from. It only ever moves to one that grew from it, also from one mount
//! to the next.

use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use borsh::{BorshDeserialize, BorshSerialize};
use ghostor_folders::{self as tree, Bookmark, Folder, RootVersion, StoredRoot, Task, Tip};
use ghostor_io::files;
use ghostor_proto::Format;
use ghostor_proto::crypto::Secret;
use tokio::sync::oneshot;

use super::{Cache, Server, Trouble};
use crate::error::{Error, Result};
use crate::lock;
use crate::options::{Consistency, Options};
use crate::slot::Place;

/// In `eventual`, a call goes on with what it has if the server takes longer.
const PATIENCE: Duration = Duration::from_secs(3);
const PROBE_EVERY: Duration = Duration::from_secs(1);

pub struct Roots {
    server: Arc<dyn Server>,
    cache: Cache,
    options: Options,
    saved: (PathBuf, Secret),
    state: Mutex<State>,
    adopting: tokio::sync::Mutex<()>,
}

struct State {
    tip: Tip,
    /// When the call began that showed it to be the newest. `None` after a failure.
    checked: Option<Instant>,
    /// GETs that their callers have stopped waiting for.
    overdue: usize,
    /// What other mounts had used, if the server has been away since this one began.
    of_others: Vec<Bookmark>,
}

/// It has the keys of segments, so it is sealed.
#[derive(BorshSerialize, BorshDeserialize)]
struct SavedRoot(u64, Vec<u8>);

ghostor_proto::formats!(SavedRoot = "mount-root");

impl Roots {
    /// `may_forget` lets a folder that was made anew take the old one's place.
    pub async fn open(
        (server, cache): (Arc<dyn Server>, Cache),
        (slot, place): (&Path, &Place),
        options: Options,
        may_forget: bool,
    ) -> Result<Arc<Self>> {
        let saved_in = |slot: &Path| (slot.join("root"), place.secret.derive("mount-root", &[]));
        let saved = saved_in(slot);
        let folder = Folder::new(Arc::new(cache.clone()));
        let last = if options.is_afresh { None } else { load(&saved, &folder)? };
        let mut of_others = Vec::new();
        for other in
            place.directories().iter().filter(|other| *other != slot).map(|other| saved_in(other))
        {
            match options.is_afresh {
                true => files::remove(&other.0)?,
                false => of_others.extend(load(&other, &folder)?.map(|tip| tip.bookmark())),
            }
        }
        let (began, newest) = (Instant::now(), folder.tip().await);
        if let Ok(newest) = &newest {
            require_after_all(newest, &std::mem::take(&mut of_others)).await?;
        }
        let tip = match (newest, last) {
            (Ok(newest), Some(last)) => match newest.require_after(&last.bookmark()).await {
                Err(tree::Error::Replaced) if may_forget => newest,
                checked => checked.map(|()| newest)?,
            },
            (Err(error), Some(last))
                if options.consistency == Consistency::Eventual && is_away(&*server, &error) =>
            {
                tracing::warn!("working from the cache: {error}");
                cache.set_away(true);
                last
            }
            (newest, _) => newest?,
        };
        save(&saved, &tip)?;
        let tip = match options.at {
            Some(snapshot) => tip.at(snapshot).await?,
            None => tip,
        };
        let state =
            State { tip, checked: (!cache.is_away()).then_some(began), overdue: 0, of_others }
                .into();
        Ok(Arc::new(Self { server, cache, options, saved, state, adopting: Default::default() }))
    }

    pub fn current(&self) -> Tip {
        lock(&self.state).tip.clone()
    }

    /// For how much longer the current root may answer look-ups.
    pub fn validity(&self) -> Duration {
        match (self.options.at, self.options.consistency) {
            (Some(_), _) => Duration::MAX,
            (_, Consistency::Linearizable) => Duration::ZERO,
            _ => (lock(&self.state).checked).map_or(Duration::ZERO, |checked| {
                self.options.refresh.saturating_sub(checked.elapsed())
            }),
        }
    }

    /// Makes the current root young enough for a look-up.
    pub async fn freshen(self: &Arc<Self>) -> Result<()> {
        if self.validity().is_zero() { self.look_for_newest().await } else { Ok(()) }
    }

    pub async fn look_for_newest(self: &Arc<Self>) -> Result<()> {
        if self.options.at.is_some() {
            return Ok(());
        }
        if self.options.consistency != Consistency::Eventual {
            return self.refresh().await;
        }
        if self.cache.is_away() || lock(&self.state).overdue > 0 {
            return Ok(());
        }
        let ((answer, answered), roots) = (oneshot::channel(), self.clone());
        let getting = tokio::spawn(async move { answer.send(roots.refresh().await).is_ok() });
        match tokio::time::timeout(PATIENCE, answered).await {
            Ok(Ok(Err(error))) if !self.is_away(&error) => Err(error),
            Ok(_) => Ok(()),
            Err(_) => {
                lock(&self.state).overdue += 1;
                let roots = self.clone();
                tokio::spawn(async move {
                    let _ = getting.await;
                    lock(&roots.state).overdue -= 1;
                });
                Ok(())
            }
        }
    }

    /// It waits longer than a look-up would, since Tor may need a new circuit.
    pub async fn answers(self: &Arc<Self>) -> bool {
        let roots = self.clone();
        let asking = tokio::spawn(async move { roots.refresh().await.is_ok() });
        tokio::time::timeout(PATIENCE * 3, asking).await.is_ok_and(|answer| answer.unwrap_or(false))
    }

    /// Before a commit, which is held only against the current root.
    pub async fn require_checked(&self) -> Result<()> {
        let is_checked = lock(&self.state).of_others.is_empty();
        if is_checked { Ok(()) } else { self.refresh().await }
    }

    pub async fn refresh(&self) -> Result<()> {
        let (began, tip) = (Instant::now(), self.current());
        match tip.next().await {
            Ok(newest) => self.adopt(newest, began).await,
            Err(error) => Err(self.failed(error.into()).await),
        }
    }

    /// `newest` was read or written by a call that `began` then. A call that began earlier may end
    /// later, with an older root.
    pub async fn adopt(&self, newest: Tip, began: Instant) -> Result<()> {
        let (_alone, current) = (self.adopting.lock().await, self.current());
        let is_newer = newest.version().0 > current.version().0;
        let [earlier, later] = if is_newer { [&current, &newest] } else { [&newest, &current] };
        let of_others = lock(&self.state).of_others.clone();
        let checked = later.require_after(&earlier.bookmark()).await;
        if let Err(error) = checked.and(require_after_all(&newest, &of_others).await) {
            return Err(self.failed(error.into()).await);
        }
        if is_newer {
            let (saved, tip) = (self.saved.clone(), newest.clone());
            if let Err(error) = Task::blocking(move || save(&saved, &tip)).await {
                tracing::warn!("cannot keep the folder's root in the home: {error}");
            }
        }
        if self.cache.set_away(false) {
            tracing::info!("the server is back");
        }
        let state = &mut *lock(&self.state);
        state.tip = if is_newer { newest } else { current };
        state.checked = state.checked.max(Some(began));
        state.of_others.clear();
        Ok(())
    }

    /// Takes note of how a call on the server has failed.
    pub async fn failed(&self, error: Error) -> Error {
        match &error {
            _ if self.is_away(&error) => {
                let is_eventual = self.options.consistency == Consistency::Eventual;
                let is_news = is_eventual && !self.cache.set_away(true);
                is_news.then(|| tracing::warn!("working from the cache: {error}"));
            }
            Error::Folder(tree::Error::Forked | tree::Error::Replaced | tree::Error::Store(_)) => {
                // So that no look-up passes over a lie.
                lock(&self.state).checked = None;
                self.cache.set_away(false);
                if matches!(error, Error::Folder(tree::Error::Forked)) {
                    self.server.raise_alarm().await;
                }
            }
            Error::Folder(error) => _ = self.cache.evict_for(error),
            _ => {}
        }
        error
    }

    /// Notices when a server that was away is back.
    pub async fn keep_probing(&self) {
        loop {
            tokio::time::sleep(PROBE_EVERY).await;
            if self.cache.is_away() && self.options.at.is_none() {
                let _ = self.refresh().await;
            }
        }
    }

    fn is_away(&self, error: &Error) -> bool {
        matches!(error, Error::Folder(error) if is_away(&*self.server, error))
    }
}

async fn require_after_all(newest: &Tip, of_others: &[Bookmark]) -> Result<(), tree::Error> {
    for other in of_others {
        match newest.require_after(other).await {
            // That is for the mount that takes that slot to judge.
            Err(tree::Error::Replaced) => {}
            checked => checked?,
        }
    }
    Ok(())
}

fn is_away(server: &dyn Server, error: &tree::Error) -> bool {
    matches!(error, tree::Error::Store(cause) if server.trouble(cause) == Trouble::Away)
}

fn load((path, secret): &(PathBuf, Secret), folder: &Folder) -> Result<Option<Tip>> {
    let sealed = match std::fs::read(path) {
        Err(error) if error.kind() == std::io::ErrorKind::NotFound => return Ok(None),
        read => read.map_err(files::at(path))?,
    };
    let unusable =
        |problem: String| files::invalid(path, format!("{problem}; --afresh does without it"));
    let bytes = secret.open(&sealed).ok_or_else(|| unusable("it is damaged".into()))?;
    let SavedRoot(version, bytes) =
        SavedRoot::decode(&bytes).map_err(|error| unusable(error.to_string()))?;
    Ok(Some(folder.tip_of(StoredRoot { version: RootVersion(version), bytes: bytes.into() })?))
}

fn save((path, secret): &(PathBuf, Secret), tip: &Tip) -> std::io::Result<()> {
    let StoredRoot { version, bytes } = tip.stored();
    files::write(path, &secret.seal(&SavedRoot(version.0, bytes.into()).encode()))
}
