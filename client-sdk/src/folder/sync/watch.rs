//! Syncing for ever: when a round is due, and what follows a failure.

use std::convert::Infallible;
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use futures_util::future::{BoxFuture, FutureExt, pending};
use ghostor_folders::FolderPath;
use ghostor_proto::{ObjectId, Version};
use ghostor_sync::{Action, Noticed, Notices, Options, Pairing, Report, Scope};
use tokio::time::{Instant, sleep, sleep_until};

use super::{Round, SyncOptions};
use crate::error::{Error, Result};
use crate::folder::handle::Folder;
use crate::folder::operation::explain;
use crate::{Stamped, catalog, daily};

/// Notifications do not come from another machine's writes to a network file system.
const SCAN_EVERY: Duration = Duration::from_secs(600);
const SCAN_UNNOTIFIED_EVERY: Duration = Duration::from_secs(30);
/// The server's hints are not signed, and it could withhold them.
const GET_EVERY: Duration = Duration::from_secs(3600);
/// Removals that are no further apart count together towards a mass deletion.
const ONE_DELETION: Duration = Duration::from_secs(60);
const FIRST_PAUSE: Duration = Duration::from_secs(1);
const LONGEST_PAUSE_AFTER_FAILURE: Duration = Duration::from_secs(60);

impl Folder {
    /// Like [`Folder::sync`], for as long as the future lives. `tell` gets each round's report, or the
    /// error after which it will be tried again. It ends only at what needs a person, such as
    /// [`Error::SyncStopped`].
    ///
    /// Its calls on this folder share a circuit. At a random time each day it prunes the folder, and
    /// at another it [syncs the catalog](crate::User::sync_catalog).
    pub async fn watch(
        &self,
        directory: impl AsRef<Path>,
        options: SyncOptions,
        tell: impl FnMut(Result<Stamped<Report>>) + Send,
    ) -> Result<Infallible> {
        if options.0.is_dry {
            return Err(Error::InvalidInput("a dry run is one round, and cannot watch".into()));
        }
        let folder = self.keeping_a_circuit();
        let (pairing, object) = folder.pair(directory.as_ref()).await?;
        let may_write = AtomicBool::new(false);
        let prune = || async {
            if may_write.load(Relaxed) {
                folder.prune(Default::default()).await.map(drop)
            } else {
                Ok(())
            }
        };
        let watch = Watch {
            folder: &folder,
            pairing,
            object,
            options: options.0,
            last_loss: Instant::now(),
            may_write: &may_write,
        };
        tokio::select! {
            stopped = watch.run(tell) => stopped,
            never = daily::at_random_times("prune the folder", prune) => match never {},
            never = catalog::keep_synced(|| async { Ok(self.user.clone()) }) => match never {},
        }
    }
}

struct Watch<'a> {
    folder: &'a Folder,
    pairing: Pairing,
    object: ObjectId,
    options: Options,
    last_loss: Instant,
    may_write: &'a AtomicBool,
}

/// What the next round has to cover.
struct Due {
    noticed: Noticed,
    must_get: bool,
}

impl Watch<'_> {
    async fn run(
        mut self,
        mut tell: impl FnMut(Result<Stamped<Report>>) + Send,
    ) -> Result<Infallible> {
        let mut notices = None;
        let mut due = Due { noticed: Noticed::of(Scope::everything()), must_get: true };
        let (mut known, mut hint, mut doubt) = (None, pending().boxed(), Duration::ZERO);
        let (mut scanned, mut got) = (Instant::now(), Instant::now());
        let mut retry = Retry::default();
        loop {
            scanned = if due.noticed.scope.0.contains(&FolderPath::TOP) {
                Instant::now()
            } else {
                scanned
            };
            match self.round(&due, &retry.paths, &mut notices).await {
                Ok(None) => {}
                Ok(Some(Round { report, version, may_write })) => {
                    self.may_write.store(may_write, Relaxed);
                    if known.replace(version) != Some(version) {
                        (hint, doubt) = (self.hint(version, Duration::ZERO), Duration::ZERO);
                    }
                    got = Instant::now();
                    retry.after_round(&report);
                    self.count_losses(&report);
                    tell(Ok(report));
                }
                Err(error) if may_pass(&error) => {
                    tell(Err(error));
                    sleep(retry.after_failure()).await;
                    due = Due { noticed: Noticed::of(Scope::everything()), must_get: true };
                    continue;
                }
                Err(error) => return Err(error),
            }
            let Some(notices) = &notices else { continue };
            let every =
                if notices.problem().is_some() { SCAN_UNNOTIFIED_EVERY } else { SCAN_EVERY };
            let (scope, must_get) = tokio::select! {
                noticed = notices.settled() => {
                    due = Due { noticed, must_get: false };
                    continue;
                }
                () = &mut hint => {
                    // If the version has not moved, this one stands, and waits longer each time.
                    doubt = (doubt * 2).clamp(FIRST_PAUSE, SCAN_EVERY);
                    hint = self.hint(known.unwrap_or_default(), doubt);
                    (Scope::default(), true)
                }
                () = retry.wait() => (Scope::default(), true),
                () = sleep_until(scanned + every) => (Scope::everything(), false),
                () = sleep_until(got + GET_EVERY.mul_f64(0.9)) => (Scope::default(), true),
            };
            let mut noticed = notices.so_far().await.unwrap_or(Noticed::of(Scope::default()));
            noticed.scope.0.extend(scope.0);
            due = Due { noticed, must_get };
        }
    }

    /// `None` if there was nothing to do, and so nothing was sent.
    async fn round(
        &mut self,
        due: &Due,
        left_out: &[FolderPath],
        notices: &mut Option<Notices>,
    ) -> Result<Option<Round>> {
        if self.last_loss.elapsed() > ONE_DELETION {
            self.options.lately_lost = 0;
        }
        let replica = self.folder.open_replica(&self.pairing, self.options).await?;
        self.options.is_afresh = false;
        if notices.is_none() || replica.is_new() {
            let problem = notices.insert(Notices::start(self.pairing.directory()).await).problem();
            problem.inspect(|problem| {
                tracing::warn!("changes are found by scanning, since {problem}")
            });
        }
        let mut focus = replica.scan(due.noticed.scope.clone()).await.map_err(explain)?;
        if focus.is_empty() && !due.must_get {
            return Ok(None);
        }
        focus.add_around(left_out);
        self.folder.round(self.object, replica, focus, due.noticed.busy.clone()).await.map(Some)
    }

    fn count_losses(&mut self, report: &Report) {
        let count = |action| {
            report.steps.iter().filter(|s| s.action == action && !s.is_directory).count() as u64
        };
        let (removed, lost) = (count(Action::RemoveFromFolder), &mut self.options.lately_lost);
        *lost = (*lost + removed).saturating_sub(count(Action::Send));
        self.last_loss = if removed > 0 { Instant::now() } else { self.last_loss };
    }

    /// Ends when the server says that the version has moved.
    fn hint(&self, known: Version, first_pause: Duration) -> BoxFuture<'static, ()> {
        let (user, object) = (self.folder.user.clone(), self.object);
        async move {
            let mut pause = first_pause;
            loop {
                sleep(pause).await;
                let began = Instant::now();
                if user.await_version(object, known).await.is_ok_and(|has_moved| has_moved) {
                    return;
                }
                let longer = (pause * 2).clamp(FIRST_PAUSE, LONGEST_PAUSE_AFTER_FAILURE / 4);
                pause = longer.saturating_sub(began.elapsed());
            }
        }
        .boxed()
    }
}

/// When to try again what has failed. A full disk sends no notice once it has room.
#[derive(Default)]
struct Retry {
    paths: Vec<FolderPath>,
    pause: Duration,
    at: Option<Instant>,
}

impl Retry {
    fn after_round(&mut self, report: &Report) {
        let paths: Vec<_> = report.left_out.iter().map(|left| left.path.clone()).collect();
        let is_known = paths.iter().all(|path| self.paths.binary_search(path).is_ok());
        if self.at.is_none_or(|at| at <= Instant::now()) || !is_known {
            self.pause = if is_known { self.pause * 2 } else { Duration::ZERO };
            self.pause = self.pause.clamp(FIRST_PAUSE * 2, SCAN_EVERY);
            self.at = Some(Instant::now() + self.pause);
        }
        if paths.is_empty() {
            *self = Self::default();
        }
        self.paths = paths;
    }

    fn after_failure(&mut self) -> Duration {
        self.pause = (self.pause * 2).clamp(FIRST_PAUSE, LONGEST_PAUSE_AFTER_FAILURE);
        self.pause
    }

    async fn wait(&self) {
        match self.at {
            Some(at) => sleep_until(at).await,
            None => pending().await,
        }
    }
}

fn may_pass(error: &Error) -> bool {
    !matches!(
        error,
        Error::SyncStopped(_)
            | Error::Contradiction(_)
            | Error::ServerMisbehaved { .. }
            | Error::FolderNotFound(_)
            | Error::NoAccess(_)
            | Error::InvalidInput(_)
    )
}
