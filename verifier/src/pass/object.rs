//! One object's turn in a pass, on a connection of its own.

use ghostor_proto::crypto::Signed;
use ghostor_proto::{Checkpoint, Epoch, Format, Outcome, Receipt, Request, Window};
use ghostor_sdk::Error;
use ghostor_sdk::internal::{Cause, Evidence, NewAlarm, Settlement, Watched};

use super::ledger::{current_floor, first_due};
use super::{Fetcher, Final, Setback, withheld};
use crate::audit::{self, Audited, EpochEnd, Failure, StretchAudit};
use crate::proof::Statement;
use crate::report::Remarks;
use crate::{SettledChange, Verdict, Verifier};

/// A journal row that is whole.
struct Row {
    id: i64,
    epoch: Epoch,
    noted_at: u64,
    item: Item,
}

enum Item {
    Signed(Statement),
    Unanswered(Request),
}

impl Row {
    fn statement(&self) -> Option<&Statement> {
        match &self.item {
            Item::Signed(statement) => Some(statement),
            Item::Unanswered(_) => None,
        }
    }

    fn request(&self) -> Option<&Request> {
        match &self.item {
            Item::Signed(_) => None,
            Item::Unanswered(request) => Some(request),
        }
    }
}

struct Turn<'a> {
    verifier: &'a Verifier,
    watched: Watched,
    rows: Vec<Row>,
    /// The latest receipt, which outlives its row.
    latest: Option<Statement>,
    /// The first window that failed without a proof. Nothing after it is settled.
    gap: Option<Failure>,
    /// The first epoch that has not been audited or given up.
    unchecked: Epoch,
    /// The last epoch that was pruned before it was checked, until the alarm is raised.
    missed_through: Option<Epoch>,
    remarks: Remarks,
}

pub async fn check(
    verifier: &Verifier,
    ledger: Option<&Final>,
    watched: Watched,
) -> Result<Remarks, Error> {
    let (object, stalled_since) = (watched.object, watched.stalled_since);
    let mut turn = Turn::load(verifier, watched).await?;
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
    async fn load(verifier: &'a Verifier, watched: Watched) -> Result<Self, Error> {
        let (home, object) = (&verifier.home, watched.object);
        let genuine = |statement: Statement| statement.is_by(home.server()).then_some(statement);
        let (mut rows, mut damaged) = (Vec::new(), Vec::new());
        for row in home.journal(object).await? {
            let epoch = row.evidence.as_ref().map(|evidence| evidence.subject().1);
            let item = row.evidence.and_then(|evidence| match evidence {
                Evidence::Receipt(receipt) => {
                    genuine(Statement::Receipt(receipt)).map(Item::Signed)
                }
                Evidence::Opened(opened) => genuine(Statement::Opened(opened)).map(Item::Signed),
                Evidence::Refusal(refusal) => {
                    genuine(Statement::Refusal(refusal)).map(Item::Signed)
                }
                Evidence::Unanswered(request) => Some(Item::Unanswered(request)),
            });
            match epoch.zip(item) {
                Some((epoch, item)) => {
                    rows.push(Row { id: row.id, epoch, noted_at: row.noted_at, item })
                }
                None => damaged.push(row.id),
            }
        }
        if !damaged.is_empty() {
            let message = format!(
                "this home's journal is damaged, so {} of its records can never be checked",
                damaged.len()
            );
            let alarm =
                NewAlarm { object: Some(object), cause: Cause::Journal, message, proof: None };
            home.raise(alarm, damaged).await?;
        }
        let latest = home.last_receipt(object).await?.map(Statement::Receipt).and_then(genuine);
        let (unchecked, remarks) = Default::default();
        Ok(Self {
            verifier,
            watched,
            rows,
            latest,
            gap: None,
            unchecked,
            missed_through: None,
            remarks,
        })
    }

    async fn audit(&mut self, ledger: Option<&Final>) -> Result<(), Setback> {
        let (home, object) = (&self.verifier.home, self.watched.object);
        let own: Vec<_> = self.rows.iter().filter_map(Row::statement).chain(&self.latest).collect();
        audit::journal(home.server(), &own)?;
        // From the rows themselves: one of an older epoch may have come since the list was made.
        let from = self.rows.iter().map(|row| row.epoch).chain(self.watched.watch_from).min();
        let Some((ledger, from)) = ledger.zip(from) else { return Ok(()) };
        // What a rewound ledger holds now may contradict receipts that were verified long ago.
        let from = if ledger.went_back { from.min(ledger.last()) } else { from };

        self.unchecked = from;
        let mut fetcher = Fetcher::new(home, object);
        for (window, checkpoints) in ledger.windows(from) {
            match self.audit_window(&mut fetcher, window, checkpoints, ledger).await {
                // Otherwise withholding one window would keep every later lie from being proven.
                Err(Setback::Failed(failure)) if failure.verdict() == Verdict::Unverifiable => {
                    self.gap.get_or_insert(failure);
                }
                other => other?,
            }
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
        match through <= ledger.floor || through <= current_floor(self.verifier).await? {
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
            let found = fetcher.complete(window, audit, |_| ()).await?;
            self.unchecked = through.next();
            // Pruned epochs may go on into the next window, and are told as one range.
            let is_all_missed = self.missed_through == Some(through) && through < ledger.last();
            if self.gap.is_none() && !is_all_missed {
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
        let message = format!(
            "epochs {} to {last} can never be verified: the server pruned them, under the \
             retention that it has published, before this home had looked",
            ledger.first_due.map_or(own, |first| first.min(own))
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
        self.verifier.home.settle(Settlement { object, through, rows, learned: found }).await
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

/// A request that is not in its epoch's history never will be.
fn outcome(watched: &Watched, sent: &Request, found: &[Receipt]) -> SettledChange {
    let entry = found.iter().map(Receipt::claim).find(|entry| entry.request.claim() == sent);
    SettledChange {
        object: watched.object,
        name: watched.name.clone(),
        operation: sent.operation.name(),
        epoch: sent.epoch,
        took_effect: entry.is_some_and(|entry| entry.outcome != Outcome::Conflict),
    }
}
