//! What the change lists say of a pass's objects. An epoch whose list is not known says nothing,
//! and is checked for every object.

use std::collections::HashMap;
use std::time::Duration;

use ghostor_io::blocking;
use ghostor_proto::changes::ChangeList;
use ghostor_proto::{Epoch, ObjectId, ServerId, Window};
use ghostor_sdk::Error;
use ghostor_sdk::internal::Cause;
use tokio::time::timeout;

use super::fetch::Setback;
use super::ledger::{Final, current};
use super::lists::Lists;
use super::reach::Starts;
use crate::{Verdict, Verifier};

/// Bounds the memory that a server can take by listing every object in every epoch.
const MOST_MENTIONS: usize = 1 << 22;

pub struct Survey {
    /// An object was looked for in the windows from the one that holds its start.
    pub starts: Starts,
    /// Whether an unlisted epoch may go unchecked.
    pub may_skip: bool,
    /// Why the lists could not be had for now. Checking in full instead would let a server have one
    /// home ask for all of its objects, and so tell them from the others.
    pub delay: Option<String>,
    windows: HashMap<Window, Read>,
    withheld: Vec<Window>,
    has_lists: bool,
}

/// With a bit for each epoch of a window.
#[derive(Default)]
struct Read {
    with_list: u32,
    mentions: HashMap<ObjectId, u32>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Listing {
    Listed,
    Unlisted,
    NoList,
    /// The list, if there is one, was not needed, too dear, or withheld.
    Unknown,
}

impl Survey {
    pub fn new(starts: Starts, may_skip: bool) -> Self {
        let (windows, withheld) = Default::default();
        Self { starts, may_skip, delay: None, windows, withheld, has_lists: false }
    }

    pub fn skips_anything(&self) -> bool {
        self.may_skip && self.has_lists
    }

    pub fn is_withheld(&self, epoch: Epoch) -> bool {
        self.withheld.contains(&Window::containing(epoch))
    }

    pub fn listing(&self, object: ObjectId, epoch: Epoch) -> Listing {
        let window = Window::containing(epoch);
        let was_sought = self.starts.get(&object).is_some_and(|start| *start <= window.last());
        match self.windows.get(&window).filter(|_| was_sought) {
            None => Listing::Unknown,
            Some(read) if read.with_list & bit(epoch) == 0 => Listing::NoList,
            Some(read) => match read.mentions.get(&object) {
                Some(epochs) if epochs & bit(epoch) != 0 => Listing::Listed,
                _ => Listing::Unlisted,
            },
        }
    }

    /// Reads the lists from the window of `first` on.
    pub async fn read(
        &mut self,
        verifier: &Verifier,
        ledger: &Final,
        first: Epoch,
        allowed: Duration,
    ) -> Result<(), Error> {
        let too_slow = |_| Ok(Some("the change lists take too long to fetch".into()));
        self.delay = timeout(allowed, self.read_all(verifier, ledger, first))
            .await
            .unwrap_or_else(too_slow)?;
        Ok(())
    }

    /// Returns the cause of a delay.
    async fn read_all(
        &mut self,
        verifier: &Verifier,
        ledger: &Final,
        first: Epoch,
    ) -> Result<Option<String>, Error> {
        let (mut lists, server, mut mentions) =
            (Lists::new(&verifier.home), verifier.home.server().id(), 0);
        lists.forget(ledger.floor, ledger.last()).await;
        let windows = Vec::from_iter(ledger.windows(ledger.floor.next().max(first)));
        for (window, checkpoints) in windows.into_iter().rev() {
            let kept = &checkpoints
                [checkpoints.partition_point(|signed| signed.claim().epoch < ledger.floor)..];
            if !kept.iter().any(|signed| signed.claim().policy.allows_lists()) {
                continue;
            }
            let sought = self.starts.iter().filter(|(_, start)| **start <= window.last());
            let sought: Vec<ObjectId> = sought.map(|(object, _)| *object).collect();
            match verifier.in_time(lists.of(window, kept, sought.len())).await {
                Ok(Some(found)) if mentions < MOST_MENTIONS => {
                    let read = blocking(move || Read::of(server, &found, &sought)).await;
                    mentions += read.mentions.len();
                    self.has_lists |= read.with_list != 0;
                    self.windows.insert(window, read);
                }
                Ok(_) => {}
                Err(Setback::Local(error)) => return Err(error),
                Err(Setback::Away(cause)) => return Ok(Some(cause)),
                Err(Setback::Failed(failure)) => {
                    if failure.verdict() != Verdict::Misbehaved {
                        // The server goes on pruning while a pass runs.
                        match verifier.in_time(current(verifier)).await {
                            Ok(now) if now.floor > ledger.floor.max(window.anchor()) => continue,
                            Err(Setback::Away(cause)) => return Ok(Some(cause)),
                            _ => {}
                        }
                    }
                    self.withheld.push(window);
                    verifier.alarm_for(None, Cause::History, failure).await?;
                }
            }
        }
        Ok(None)
    }
}

impl Read {
    fn of(server: ServerId, lists: &[ChangeList], sought: &[ObjectId]) -> Self {
        let mut read = Self::default();
        for list in lists {
            read.with_list |= bit(list.epoch());
            for object in sought.iter().filter(|object| list.has(server, **object)) {
                *read.mentions.entry(*object).or_default() |= bit(list.epoch());
            }
        }
        read
    }
}

fn bit(epoch: Epoch) -> u32 {
    1 << (epoch.0 % Window::EPOCHS)
}
