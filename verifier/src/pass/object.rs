//! One object's turn in a pass, on a connection of its own.

use ghostor_proto::crypto::Signed;
use ghostor_proto::{Checkpoint, Epoch, Format, Receipt, Window};
use ghostor_sdk::Error;
use ghostor_sdk::internal::{Cause, NewAlarm, Settlement, Watched};

use super::ledger::{current, first_due};
use super::rows::{self, Row, outcome};
use super::survey::{Listing, Survey};
use super::trail::Follower;
use super::{Fetcher, Final, Setback, withheld};
use crate::audit::{self, Audited, EpochEnd, Failure, StretchAudit};
use crate::proof::Statement;
use crate::report::Remarks;
use crate::{Verdict, Verifier};

struct Turn<'a> {
    verifier: &'a Verifier,
    survey: &'a Survey,
    follower: Follower<'a>,
    watched: Watched,
    rows: Vec<Row>,
    /// The latest receipt, which outlives its row.
    latest: Option<Statement>,
    /// The first window that failed without a proof. Nothing after it is settled.
    gap: Option<Failure>,
    awaits_lists: bool,
    /// The first epoch that has not been audited or given up.
    unchecked: Epoch,
    /// The last epoch that was pruned before it was checked, until the alarm is raised.
    missed_through: Option<Epoch>,
    remarks: Remarks,
}

pub async fn check(
    verifier: &Verifier,
    ledger: Option<&Final>,
    survey: &Survey,
    watched: Watched,
) -> Result<Remarks, Error> {
    let (object, stalled_since) = (watched.object, watched.stalled_since);
    let mut turn = Turn::load(verifier, survey, watched).await?;
    let audited = verifier.in_time(turn.audit(ledger)).await;
    if let Some(gap) = turn.gap.take() {
        verifier.alarm_for(Some(object), Cause::History, gap).await?;
    }
    match audited {
        Ok(()) => {}
        Err(Setback::Local(error)) => return Err(error),
        Err(Setback::Failed(failure)) => {
            verifier.alarm_for(Some(object), Cause::History, failure).await?
        }
        Err(Setback::Away(cause)) => {
            let (now, limit) = (verifier.now(), verifier.deadline_text());
            // Kept even if some stretches passed, or a server could stay a little behind for ever.
            let since = verifier.began(stalled_since);
            verifier.home.set_stalled_since(object, since).await?;
            if !verifier.will_retry && verifier.is_overdue(since, now) {
                let message =
                    format!("the server has not given the history for over {limit}: {cause}");
                verifier.alarm(Some(object), Cause::Overdue, message).await?;
            }
            turn.remarks.delays.insert(Some(object), cause);
        }
    }
    if let Some(ledger) = ledger {
        turn.check_deadline(ledger).await?;
    }
    Ok(turn.remarks)
}

impl<'a> Turn<'a> {
    async fn load(
        verifier: &'a Verifier,
        survey: &'a Survey,
        watched: Watched,
    ) -> Result<Self, Error> {
        let (home, object) = (&verifier.home, watched.object);
        let rows = rows::load(home, object).await?;
        let latest = home.last_receipt(object).await?.map(Statement::Receipt);
        let latest = latest.filter(|statement| statement.is_by(home.server()));
        let (unchecked, remarks) = Default::default();
        Ok(Self {
            verifier,
            survey,
            follower: Follower::new(verifier, survey, object),
            watched,
            rows,
            latest,
            gap: None,
            awaits_lists: false,
            unchecked,
            missed_through: None,
            remarks,
        })
    }

    async fn audit(&mut self, ledger: Option<&Final>) -> Result<(), Setback> {
        let (home, object) = (&self.verifier.home, self.watched.object);
        let own: Vec<_> = self.statements().collect();
        audit::journal(home.server(), &own)?;
        // From the rows themselves: one of an older epoch may have come since the list was made.
        let from = self.rows.iter().map(|row| row.epoch).chain(self.watched.watch_from).min();
        let Some((ledger, from)) = ledger.zip(from) else { return Ok(()) };
        let delay = self.survey.delay.clone();
        if let Some(cause) = delay.clone().filter(|_| self.survey.may_skip) {
            return Err(Setback::Away(cause));
        }
        // A receipt stays until it has been held against its list.
        let mut entries =
            self.rows.iter().filter(|row| row.is_of_an_entry() && row.epoch <= ledger.last());
        self.awaits_lists =
            entries.any(|row| delay.is_some() || self.survey.is_withheld(row.epoch));
        if ledger.went_back {
            // What it holds now may contradict receipts that were verified long ago.
            let from = from.min(ledger.last());
            return self.walk(ledger, from, from).await;
        }
        if self.watched.trail.is_some()
            && let Some((trail, head)) = home.trail(object).await?
            && !self.follower.resume(trail, head)
        {
            let message = "this home's record of the object's last proven head is damaged".into();
            self.verifier.alarm(Some(object), Cause::Journal, message).await?;
        }
        let start = self.survey.starts.get(&object).filter(|_| from <= ledger.last());
        let walked = self.walk(ledger, start.map_or(from, |start| from.min(*start)), from).await;
        // This takes no history, so it may prove what the rest could not.
        if !matches!(walked, Err(Setback::Failed(Failure::Proven { .. }) | Setback::Local(_))) {
            self.require_listed(ledger.last()).await?;
        }
        walked.and(delay.filter(|_| self.awaits_lists).map(Setback::Away).map_or(Ok(()), Err))
    }

    /// All that the server has signed to this home about the object.
    fn statements(&self) -> impl Iterator<Item = &Statement> {
        self.rows.iter().filter_map(Row::statement).chain(&self.latest)
    }

    fn may_settle(&self) -> bool {
        self.gap.is_none() && !self.awaits_lists
    }

    /// The epochs from `start` up to `from` are not this home's own concern. Of those, it looks at
    /// what the object's other users see.
    async fn walk(&mut self, ledger: &Final, start: Epoch, from: Epoch) -> Result<(), Setback> {
        let (last, proven_at) = (ledger.last(), self.follower.proven_at());
        if start <= last && ledger.windows(start).next().is_none() {
            // Older evidence has come since the ledger was read.
            return Ok(());
        }
        self.unchecked = start;
        let mut fetcher = Fetcher::new(&self.verifier.home, self.watched.object);
        for (window, checkpoints) in ledger.windows(start) {
            if self.needs(window, ledger, start, from) {
                let anchored =
                    self.check_anchors(&mut fetcher, ledger, start, window.anchor()).await;
                self.note_gap(anchored)?;
                let audited = self.audit_window(&mut fetcher, window, checkpoints, ledger).await;
                self.note_gap(audited)?;
            }
        }
        let is_new = proven_at.is_none() || start < from;
        if self.follower.is_anchor_due(last) || is_new && start <= last {
            let anchored = self.check_anchors(&mut fetcher, ledger, start, last.next()).await;
            self.note_gap(anchored)?;
        }
        let has_news =
            self.unchecked <= last || start > last && self.follower.proven_at() != proven_at;
        if has_news && self.may_settle() && self.follower.holds_through(last) {
            self.give_up_missed(ledger).await?;
            self.settle(last, Vec::new()).await?;
        }
        Ok(())
    }

    fn needs(&self, window: Window, ledger: &Final, start: Epoch, from: Epoch) -> bool {
        let is_last = window.last() >= ledger.last();
        let has_evidence =
            |row: &Row| row.epoch >= window.first() && (is_last || row.epoch <= window.last());
        let listing = |epoch| match self.survey.listing(self.watched.object, epoch) {
            _ if !ledger
                .checkpoint(epoch)
                .is_some_and(|signed| signed.claim().policy.allows_lists()) =>
            {
                Listing::NoList
            }
            Listing::Unlisted if !self.survey.may_skip => Listing::Unknown,
            listing => listing,
        };
        let may_have_changed = |epoch: Epoch| match listing(epoch) {
            Listing::Unlisted => false,
            _ if epoch >= from => true,
            _ if epoch <= ledger.floor => false,
            // Everyone checks those. The last of a run shows the head that the lists go on from.
            Listing::NoList => listing(epoch.next()) != Listing::NoList,
            Listing::Listed | Listing::Unknown => true,
        };
        let epochs = start.max(window.first()).0..=window.last().min(ledger.last()).0;
        self.rows.iter().any(has_evidence)
            || epochs.map(Epoch).any(may_have_changed)
            || is_last && !self.follower.holds_through(ledger.last())
    }

    /// Otherwise withholding one thing would keep every later lie from being proven.
    fn note_gap(&mut self, result: Result<(), Setback>) -> Result<(), Setback> {
        match result {
            Err(Setback::Failed(failure)) if failure.verdict() == Verdict::Unverifiable => {
                self.gap.get_or_insert(failure);
                Ok(())
            }
            other => other,
        }
    }

    /// Those since the last proven head and before `end`.
    async fn check_anchors(
        &mut self,
        fetcher: &mut Fetcher<'_>,
        ledger: &Final,
        start: Epoch,
        end: Epoch,
    ) -> Result<(), Setback> {
        let seasons = self.verifier.seasons;
        let first = seasons.anchor_from(self.follower.proven_at().map_or(start, Epoch::next));
        let anchors =
            std::iter::successors(Some(first), |anchor| Some(seasons.anchor_from(anchor.next())));
        for anchor in anchors.take_while(|anchor| *anchor < end) {
            let is_owed = self.follower.was_passed_over(anchor)
                || self.survey.skips_anything() && anchor >= start;
            let Some(checkpoint) = ledger.checkpoint(anchor).filter(|_| is_owed) else { continue };
            match fetcher.epoch_end(checkpoint).await? {
                Some(end) => {
                    let server = self.verifier.home.server();
                    self.statements()
                        .try_for_each(|own| audit::consistent(server, &[own, &end.statement]))?;
                    self.follower.follow(fetcher, &[end]).await?;
                }
                None => self.excuse_absent(checkpoint.claim(), ledger).await?,
            }
        }
        Ok(())
    }

    async fn excuse_absent(&self, anchor: &Checkpoint, ledger: &Final) -> Result<(), Setback> {
        let now = current(self.verifier).await?;
        if anchor.epoch >= ledger.floor.max(now.floor) {
            return Err(withheld().into());
        }
        // Or a server could escape the check by shortening its retention.
        if self.follower.was_passed_over(anchor.epoch)
            && anchor.keeps_until(anchor.epoch) >= now.latest
        {
            let message = format!(
                "epoch {} can never be verified: the server pruned it sooner than it had promised",
                anchor.epoch
            );
            self.verifier.alarm(None, Cause::Pruned, message).await?;
        }
        Ok(())
    }

    async fn require_listed(&self, through: Epoch) -> Result<(), Setback> {
        // A release without lists may have dropped the latest receipt's row.
        let is_due = |own: &&Statement| match own {
            Statement::Receipt(receipt) => receipt.claim().epoch <= through,
            _ => false,
        };
        for statement in self.statements().filter(is_due) {
            self.follower.require_listed(statement).await?;
        }
        Ok(())
    }

    async fn audit_window(
        &mut self,
        fetcher: &mut Fetcher<'_>,
        window: Window,
        checkpoints: &[Signed<Checkpoint>],
        ledger: &Final,
    ) -> Result<(), Setback> {
        let last = window.last().min(ledger.last());
        let start = |ends: &[EpochEnd]| ends.first().map_or(last, |anchor| anchor.epoch);
        let mut ends = fetcher.epoch_ends(window, checkpoints).await?;
        loop {
            self.note_absent(window, start(&ends), ledger).await?;
            // With nothing to go on from, silence would otherwise stay pending for ever.
            if ends.is_empty() && last == ledger.last() && self.gap.is_none() {
                return Err(Setback::Away("its history was pruned while the pass ran".into()));
            }
            match self.audit_stretches(fetcher, window, &ends, ledger).await {
                // An honest server may have pruned more of the window since it gave the heads.
                Err(Setback::Failed(failure)) if failure.verdict() == Verdict::Unverifiable => {
                    let fewer = fetcher.epoch_ends(window, checkpoints).await;
                    let fewer = fewer.ok().filter(|fewer| start(fewer) > start(&ends));
                    ends = fewer.ok_or(failure)?;
                }
                other => return other,
            }
        }
    }

    /// The server has no history of `window` up to `through`. That matters only where some is due.
    async fn note_absent(
        &mut self,
        window: Window,
        through: Epoch,
        ledger: &Final,
    ) -> Result<(), Setback> {
        if through < self.unchecked.max(window.anchor().next()) || self.gap.is_some() {
            return Ok(());
        }
        // A pass takes its time, and the server goes on pruning meanwhile.
        match through <= ledger.floor || through <= current(self.verifier).await?.floor {
            true => self.missed_through = Some(through),
            false => self.gap = Some(withheld()),
        }
        Ok(())
    }

    /// Audits those stretches that end in an unchecked epoch.
    async fn audit_stretches(
        &mut self,
        fetcher: &mut Fetcher<'_>,
        window: Window,
        ends: &[EpochEnd],
        ledger: &Final,
    ) -> Result<(), Setback> {
        for stretch in audit::stretches(ends) {
            let through = stretch.last().map(|end| end.epoch);
            let Some(through) = through.filter(|last| *last >= self.unchecked) else { continue };
            let audit = self.begin(stretch, through, through == ledger.last())?;
            self.require_listed(through).await?;
            self.follower.follow(fetcher, stretch).await?;
            let found = fetcher.complete(window, audit, |_| ()).await?;
            self.unchecked = through.next();
            // Pruned epochs may go on into the next window, and are told as one range.
            let is_all_missed = self.missed_through == Some(through) && through < ledger.last();
            if self.may_settle() && !is_all_missed {
                self.give_up_missed(ledger).await?;
                self.settle(through, found).await?;
            }
        }
        Ok(())
    }

    /// Their evidence has been held against what came after, and nothing more can be done with it.
    async fn give_up_missed(&mut self, ledger: &Final) -> Result<(), Error> {
        let Some(last) = self.missed_through.take() else { return Ok(()) };
        let lost: Vec<Row> = self.rows.extract_if(.., |row| row.epoch <= last).collect();
        let own = lost.iter().map(|row| row.epoch).chain(first_due(&self.watched)).min();
        let Some(own) = own.filter(|first| *first <= last) else { return Ok(()) };
        // The same words for every object, so that the home gets one alarm.
        let first = ledger.first_due.map_or(own, |first| first.min(own));
        let promised = ledger.checkpoint(first).map(|signed| signed.claim().keeps_until(first));
        let how = match first <= ledger.floor && promised > Some(ledger.latest) {
            true => "sooner than it had promised when it signed them",
            false => "under the retention that it has published",
        };
        let message = format!(
            "epochs {first} to {last} can never be verified: the server pruned them, {how}, before \
             this home had looked"
        );
        let alarm = NewAlarm { object: None, cause: Cause::Pruned, message, proof: None };
        self.verifier.home.raise(alarm, lost.iter().map(|row| row.id).collect()).await
    }

    /// Rows are dropped as they are settled, so those up to `through` are this stretch's. In the
    /// last stretch, statements of epochs that are still open may contradict it all the same.
    fn begin(&self, stretch: &[EpochEnd], through: Epoch, is_last: bool) -> Audited<StretchAudit> {
        let rows = self.rows.iter().filter(|row| is_last || row.epoch <= through);
        let statements =
            rows.clone().filter_map(Row::statement).chain(&self.latest).cloned().collect();
        let unanswered = rows.filter_map(Row::request).map(Format::digest).collect();
        let server = self.verifier.home.server();
        StretchAudit::begin(server, self.watched.object, stretch, statements, unanswered)
    }

    async fn settle(&mut self, through: Epoch, found: Vec<Receipt>) -> Result<(), Error> {
        let due: Vec<Row> = self.rows.extract_if(.., |row| row.epoch <= through).collect();
        let settled =
            due.iter().filter_map(Row::request).map(|sent| outcome(&self.watched, sent, &found));
        self.remarks.settled.extend(settled);
        let (object, rows) = (self.watched.object, due.iter().map(|row| row.id).collect());
        let trail = self.follower.trail(through);
        self.verifier.home.settle(Settlement { object, through, rows, learned: found, trail }).await
    }

    async fn check_deadline(&self, ledger: &Final) -> Result<(), Error> {
        let verifier = self.verifier;
        // A row from far in the future counts too, or it could stay pending for as long.
        let is_late = |row: &&Row| {
            row.epoch > ledger.latest
                && (verifier.is_overdue(row.noted_at, ledger.read_at)
                    || verifier.is_overdue(verifier.now(), row.noted_at))
        };
        let Some(Row { epoch, .. }) = self.rows.iter().find(is_late) else { return Ok(()) };
        let limit = verifier.deadline_text();
        let message = format!("epoch {epoch} is not final, over {limit} after the server named it");
        verifier.alarm(Some(self.watched.object), Cause::Overdue, message).await
    }
}
