//! One pass: fetches what the audit needs, and writes down what it finds.

mod fetch;
mod ledger;
mod lists;
mod object;
mod reach;
mod rows;
mod survey;
mod trail;

use futures_util::{StreamExt, TryStreamExt, stream};
use ghostor_proto::{Epoch, Format, ObjectId};
use ghostor_sdk::Error;
use ghostor_sdk::internal::{Cause, NewAlarm, Trail, Watched};
use tokio::time::{Instant, sleep_until, timeout};

pub use fetch::{Fetcher, Setback, withheld};
pub use ledger::Final;

use crate::Verifier;
use crate::audit::Failure;
use crate::report::Remarks;
use survey::{Listing, Survey};

/// So that a server which is slow about some objects does not keep the verifier from the others.
const OBJECTS_AT_ONCE: usize = 8;

/// Which objects a pass asks the server about.
#[derive(Clone, Copy)]
pub enum Scope {
    All,
    /// Those that got no answer last time. Asking about the rest again would let a server find an
    /// object's siblings by stalling it.
    Delayed,
    Only(ObjectId),
}

impl Scope {
    fn includes(self, watched: &Watched) -> bool {
        match self {
            Self::All => true,
            Self::Delayed => watched.stalled_since.is_some(),
            Self::Only(object) => watched.object == object,
        }
    }
}

pub async fn run(verifier: &Verifier, scope: Scope) -> Result<Remarks, Error> {
    let home = &verifier.home;
    home.check_integrity().await?;
    // An object that has a proof keeps its evidence as it is.
    let alarms = home.alarms().await?;
    let is_proven = |object| alarms.iter().any(|a| a.object == Some(object) && a.proof.is_some());
    let mut watchlist = home.watchlist().await?;
    let follows_lists = verifier.follows_lists(watchlist.len());
    watchlist.retain(|watched| !is_proven(watched.object) && scope.includes(watched));

    let mut remarks = Remarks::default();
    let (earliest, starts) = match reach::of(verifier, &mut watchlist, follows_lists).await {
        Ok(reach) => (Ok(reach.earliest), reach.starts),
        Err(setback) => (Err(setback), Default::default()),
    };
    let ledger = ledger::read(verifier, &watchlist, earliest, &mut remarks).await?;
    // A server could be just fast enough about each thing, and still make the pass last for days.
    let allowed = verifier.time_per_object.saturating_add(verifier.deadline);

    let mut survey = Survey::new(starts, follows_lists);
    if let Some(ledger) = ledger.as_ref().filter(|ledger| !ledger.went_back) {
        // Whoever checks every epoch needs the lists only to see that they have its own entries.
        let first_own =
            watchlist.iter().filter_map(|watched| Some(watched.statement_epochs?.0)).min();
        let first = if follows_lists { survey.starts.values().copied().min() } else { first_own };
        if let Some(first) = first {
            survey.read(verifier, ledger, first, allowed).await?;
        }
        let unchanged =
            watchlist.extract_if(.., |watched| is_unchanged(watched, &survey, ledger.last()));
        let unchanged = Vec::from_iter(unchanged.map(|watched| watched.object));
        if !unchanged.is_empty() {
            home.settle_unchanged(unchanged, ledger.last()).await?;
        }
    }

    // In a random order and at random times, so that neither shows which objects belong together.
    let mut turns: Vec<(f64, Watched)> =
        watchlist.into_iter().map(|w| (rand::random(), w)).collect();
    turns.sort_by(|a, b| a.0.total_cmp(&b.0));
    let (start, ledger, survey) = (Instant::now(), ledger.as_ref(), &survey);
    let gap = verifier
        .spread
        .mul_f64(OBJECTS_AT_ONCE as f64 / turns.len().max(8 * OBJECTS_AT_ONCE) as f64);
    let check = |(turn, watched): (f64, Watched)| async move {
        // Turns that stalled objects have held up must not all come at once when those are let go.
        let soonest = Instant::now() + gap.mul_f64(rand::random());
        sleep_until(soonest.max(start + verifier.spread.mul_f64(turn))).await;
        object::check(verifier, ledger, survey, watched).await
    };
    let mut checks = stream::iter(turns).map(check).buffer_unordered(OBJECTS_AT_ONCE);
    let gather = async {
        while let Some(more) = checks.try_next().await? {
            remarks.delays.extend(more.delays);
            remarks.settled.extend(more.settled);
        }
        Ok::<_, Error>(())
    };
    match timeout(allowed.saturating_add(verifier.spread), gather).await {
        Ok(gathered) => gathered?,
        Err(_) => {
            let message =
                format!("the server's answers made a pass last over {}", verifier.deadline_text());
            verifier.alarm(None, Cause::Overdue, message).await?;
        }
    }
    Ok(remarks)
}

/// Whether the object needs no turn: it has no evidence, no list has it, and no anchor is due.
fn is_unchanged(watched: &Watched, survey: &Survey, last: Epoch) -> bool {
    // Beyond the trail, a release without lists has settled what evidence there was.
    let has_no_evidence =
        |trail: &Trail| watched.statements == 0 && watched.verified_through <= Some(trail.through);
    let Some(trail) = watched.trail.filter(has_no_evidence) else { return false };
    let is_unlisted = |epoch| survey.listing(watched.object, Epoch(epoch)) == Listing::Unlisted;
    survey.may_skip && last < trail.due && (trail.through.0 + 1..=last.0).all(is_unlisted)
}

impl Verifier {
    async fn alarm(
        &self,
        object: Option<ObjectId>,
        cause: Cause,
        message: String,
    ) -> Result<(), Error> {
        self.home.raise(NewAlarm { object, cause, message, proof: None }, Vec::new()).await
    }

    /// `cause` is for a failure that has no proof.
    pub(crate) async fn alarm_for(
        &self,
        object: Option<ObjectId>,
        cause: Cause,
        failure: Failure,
    ) -> Result<(), Error> {
        match failure {
            Failure::Proven { proof, story } => {
                let proof = Some(proof.encode());
                let alarm = NewAlarm { object, cause: Cause::Proof, message: story, proof };
                self.home.raise(alarm, Vec::new()).await
            }
            Failure::NeedsEntry { reason, .. } | Failure::Unverifiable(reason) => {
                self.alarm(object, cause, reason).await
            }
        }
    }

    fn deadline_text(&self) -> humantime::FormattedDuration {
        humantime::format_duration(self.deadline)
    }
}
