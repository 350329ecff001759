//! An object's verified chain, for a person to read.

use std::collections::VecDeque;
use std::fmt;

use ghostor_proto::{Entry, Name, Operation, Outcome, Receipt, Window};
use ghostor_sdk::internal::Cause;
use ghostor_sdk::{Epoch, Error, ObjectId, Version};

use crate::audit::{self, Failure, StretchAudit};
use crate::pass::{Fetcher, Final, Scope, Setback, withheld};
use crate::{Verdict, Verifier};

/// As far back as one pass can hold checkpoints.
const MAX_EPOCHS_BACK: u64 = 1 << 17;
const RETRIES: u32 = 2;

/// The end of an object's chain, as far as its epochs are final and have not been pruned.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct History {
    /// The object.
    pub object: ObjectId,
    /// Pending if there is more to come. If it is worse than that, there are no events.
    pub verdict: Verdict,
    /// The oldest first.
    pub events: Vec<Event>,
}

/// One entry. Nothing says who made it: the server cannot know, so neither can its history.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Event {
    /// Its place in the chain, from 1.
    pub seq: u64,
    /// The epoch that it happened in.
    pub epoch: Epoch,
    /// When that epoch ended, in seconds since 1970. This is only the server's word.
    pub before: u64,
    /// What happened.
    pub kind: EventKind,
    /// The content's version afterwards.
    pub version: Version,
}

/// What an entry did.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum EventKind {
    /// The object was made, or made again.
    Created,
    /// It was read, or its size or ACL was looked at.
    Read,
    /// A write was announced.
    Prepared,
    /// Its content was replaced.
    Written,
    /// A write succeeded that a concurrent one had already replaced.
    Superseded,
    /// Access was granted or revoked, and the keys were replaced.
    Reshared,
    /// It was deleted.
    Deleted,
    /// A read found it deleted.
    FoundDeleted,
    /// A change had no effect.
    Conflict,
}

impl EventKind {
    fn of(entry: &Entry) -> Self {
        match (entry.outcome, entry.operation()) {
            (Outcome::Applied, Operation::Create { .. }) => Self::Created,
            (Outcome::Applied, Operation::SetAcl { .. }) => Self::Reshared,
            (Outcome::Applied, Operation::Delete { .. }) => Self::Deleted,
            (Outcome::Applied, _) => Self::Written,
            (Outcome::Superseded, _) => Self::Superseded,
            (Outcome::Conflict, _) => Self::Conflict,
            (Outcome::Read, _) => Self::Read,
            (Outcome::Deleted, _) => Self::FoundDeleted,
            (Outcome::Prepared, _) => Self::Prepared,
        }
    }
}

impl fmt::Display for EventKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Created => "created",
            Self::Read => "read",
            Self::Prepared => "prepared",
            Self::Written => "written",
            Self::Superseded => "superseded",
            Self::Reshared => "re-shared",
            Self::Deleted => "deleted",
            Self::FoundDeleted => "found-deleted",
            Self::Conflict => "conflict",
        })
    }
}

impl Verifier {
    /// Verifies the object that this home knows as `name`, and returns its last `most` entries.
    pub async fn history(&self, name: &str, most: usize) -> Result<History, Error> {
        let name: Name = name.parse()?;
        let unknown =
            || Error::InvalidInput(format!("this home has not used `{name}`; `stat` it first"));
        let (object, _) = self.home.cataloged(&name).await?.ok_or_else(unknown)?;
        let report = self.pass(Scope::Only(object)).await?;
        let own = report.objects.iter().find(|status| status.object == object);
        let mut history = History {
            object,
            verdict: own.map_or(report.verdict, |s| s.verdict),
            events: Vec::new(),
        };
        if history.verdict > Verdict::Pending {
            return Ok(history);
        }
        let from = Epoch(report.final_epoch.unwrap_or_default().0.saturating_sub(MAX_EPOCHS_BACK));
        let mut listed = self.in_time(self.last_events(object, from, most)).await;
        // An epoch may have ended meanwhile, and the oldest one gone with it.
        for _ in 0..RETRIES {
            if matches!(&listed, Err(Setback::Failed(failure)) if failure.verdict() < Verdict::Misbehaved)
            {
                listed = self.in_time(self.last_events(object, from, most)).await;
            }
        }
        match listed {
            Ok(events) => history.events = events,
            Err(Setback::Local(error)) => return Err(error),
            Err(Setback::Away(cause)) => return Err(std::io::Error::other(cause).into()),
            Err(Setback::Failed(failure)) => {
                history.verdict = failure.verdict();
                self.alarm_for(Some(object), Cause::History, failure).await?;
            }
        }
        Ok(history)
    }

    /// Audits window after window, the newest first, until there are enough entries or no more.
    async fn last_events(
        &self,
        object: ObjectId,
        from: Epoch,
        most: usize,
    ) -> Result<Vec<Event>, Setback> {
        // It must be the same past that the pass has just verified.
        let pinned = self.home.ledger_mark().await?.newest.map(|(checkpoint, _)| checkpoint);
        let ledger = Final::fetch(self, Window::containing(from).anchor(), pinned.as_ref()).await?;
        if ledger.went_back {
            return Err(Failure::Unverifiable("the ledger has lost checkpoints".into()).into());
        }
        let mut fetcher = Fetcher::new(&self.home, object);
        let mut events = VecDeque::new();
        for (window, checkpoints) in ledger.windows(from).collect::<Vec<_>>().into_iter().rev() {
            // What may be pruned is left alone, or it could go in the middle of this.
            let kept = checkpoints.partition_point(|signed| signed.claim().epoch < ledger.floor);
            let checkpoints = &checkpoints[kept..];
            let [first, _, ..] = checkpoints else { break };
            let ends = fetcher.epoch_ends(window, checkpoints).await?;
            if ends.first().is_none_or(|anchor| anchor.epoch > first.claim().epoch) {
                return Err(withheld().into());
            }
            let made_at = |epoch| {
                checkpoints
                    .iter()
                    .map(|c| c.claim())
                    .find(|c| c.epoch == epoch)
                    .map_or(0, |c| c.made_at)
            };
            for stretch in audit::stretches(&ends).collect::<Vec<_>>().into_iter().rev() {
                // The anchor's entry belongs to the stretch before.
                let anchor = stretch.first().and_then(|anchor| anchor.head).map(|head| head.seq);
                if stretch.last().is_some_and(|end| end.head.map(|head| head.seq) != anchor) {
                    let mut found = Vec::new();
                    let note = |page: &[Receipt]| {
                        let entries = page
                            .iter()
                            .map(Receipt::claim)
                            .filter(|entry| Some(entry.seq) > anchor);
                        found.extend(entries.map(|entry| Event {
                            seq: entry.seq.0,
                            epoch: entry.epoch,
                            before: made_at(entry.epoch),
                            kind: EventKind::of(entry),
                            version: entry.state.version,
                        }));
                    };
                    let audit =
                        StretchAudit::begin(self.home.server(), object, stretch, vec![], vec![])?;
                    fetcher.complete(window, audit, note).await?;
                    let room = most - events.len();
                    found.into_iter().rev().take(room).for_each(|event| events.push_front(event));
                }
                if events.len() == most || anchor.is_none() {
                    return Ok(events.into());
                }
            }
        }
        Ok(events.into())
    }
}
