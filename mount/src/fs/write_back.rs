//! Sends the backlog: soon after the changes pause, and again and again while it cannot.

use std::collections::HashMap;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use tokio::time::{Instant, sleep, timeout_at};

use super::Fs;
use crate::backlog::{Landing, Sent};
use crate::entry::Entry;
use crate::error::{Error, Result};
use crate::ops::parent_of;
use crate::volume::is_full;

/// A temporary file is gone by then, and need never be sent.
const QUIET: Duration = Duration::from_secs(1);
const LONGEST_WAIT: Duration = Duration::from_secs(5);
const LONGEST_PAUSE: Duration = Duration::from_secs(30);

impl Fs {
    /// `turn` is held for each attempt, so that whoever takes it cuts off no commit.
    pub async fn keep_writing_back(&self, turn: &tokio::sync::Mutex<()>) {
        let mut pause = Duration::ZERO;
        loop {
            if !self.volume.backlog.has_changes() {
                self.volume.is_full.store(false, Relaxed);
                self.volume.changed.notified().await;
            }
            let latest = Instant::now() + LONGEST_WAIT;
            while timeout_at(latest.min(Instant::now() + QUIET), self.volume.changed.notified())
                .await
                .is_ok()
                && Instant::now() < latest
            {}
            // Something else is asking whether it is back.
            if self.cache.is_away() {
                continue;
            }
            let outcome = {
                let _turn = turn.lock().await;
                self.write_back().await
            };
            pause = if outcome.is_ok() {
                Duration::ZERO
            } else {
                (pause * 2).clamp(QUIET, LONGEST_PAUSE)
            };
            if let Err(error) = outcome {
                self.tell(&format_args!("changes wait in the home: {error}"));
            }
            // A removal may have made room.
            tokio::select! {
                () = sleep(pause) => {}
                () = self.volume.changed.notified(), if self.volume.is_full.load(Relaxed) => {}
            }
        }
    }

    /// It fails if anything has stayed behind.
    pub async fn write_back(&self) -> Result<()> {
        let all = self.cache.retrying(|| self.send(false)).await;
        self.volume.is_full.store(all.as_ref().is_err_and(is_full), Relaxed);
        if all.as_ref().is_err_and(is_full) {
            // Only removals can lead to room, so they must not wait for what does not fit.
            self.send(true).await?;
        }
        all
    }

    /// Stores what programs have written and not closed. For the end of a mount.
    pub async fn flush_all(&self) {
        let open = self.inodes().open_files();
        for (number, _) in open {
            let _ = self.answer(async || self.flush(number).await).await;
        }
    }

    async fn send(&self, is_frugal: bool) -> Result<()> {
        let mut sending = self.volume.begin_sending(is_frugal).await?;
        let (unread, shapes) = (std::mem::take(&mut sending.unread), sending.shapes());
        if !shapes.is_empty() {
            let _alone = self.names.write().await;
            self.volume.backlog.announce(shapes)?;
        }
        let sent = self.volume.finish_sending(sending).await?;
        let _alone = self.names.write().await;
        self.tell_open_files(&sent);
        sent.iter().for_each(|sent| self.follow(sent));
        let settled = self.volume.backlog.settle(&sent);
        drop(sent);
        settled.and_then(|()| self.volume.backlog.tidy())?;
        unread.iter().for_each(|(_, error)| _ = self.cache.evict_for(error));
        unread
            .into_iter()
            .next()
            .map_or(Ok(()), |(path, error)| Err(Error::Folder(error.at(&path))))
    }

    /// Whoever has a file open goes on with what was sent of it.
    fn tell_open_files(&self, sent: &[Sent]) {
        let (inodes, by_path) =
            (self.inodes(), HashMap::<_, _>::from_iter(sent.iter().map(|sent| (&sent.path, sent))));
        for (number, open) in inodes.open_files() {
            if let Some(Sent { was, node: Some(node), .. }) =
                inodes.path(number).and_then(|path| by_path.get(&path).copied())
                && let Some(Entry::File(file)) = &was.now
            {
                open.state().sent(file, node);
            }
        }
    }

    /// An inode goes with its content to a conflict name.
    fn follow(&self, Sent { path, landing, .. }: &Sent) {
        let inodes = &mut *self.inodes();
        // What is in a directory that has lost its name is told of with that.
        let Landing::Conflict(copy) = landing else { return };
        if let (Some((parent, old)), Some((_, new))) = (path.split(), copy.split())
            && parent == parent_of(copy)
        {
            tracing::warn!("conflict on {path}: this version is kept as {copy}");
            inodes.at(&parent).inspect(|parent| inodes.rename((*parent, old), (*parent, new)));
        }
    }
}
