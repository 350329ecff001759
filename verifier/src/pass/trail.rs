//! Follows one object's head from proof to proof. Where no list has the object, it must not move.

use ghostor_proto::wire::ProvenHead;
use ghostor_proto::{Epoch, ObjectId};
use ghostor_sdk::internal::Trail;

use super::fetch::{Fetcher, Setback, withheld};
use super::lists::Lists;
use super::survey::{Listing, Survey};
use crate::Verifier;
use crate::audit::{EpochEnd, Failure, consistent};
use crate::proof::Statement;

pub struct Follower<'a> {
    verifier: &'a Verifier,
    survey: &'a Survey,
    object: ObjectId,
    /// As an earlier pass left it.
    before: Option<Trail>,
    /// The last proven head, and when the anchor after it is to be checked.
    known: Option<(EpochEnd, Epoch)>,
}

impl<'a> Follower<'a> {
    pub fn new(verifier: &'a Verifier, survey: &'a Survey, object: ObjectId) -> Self {
        Self { verifier, survey, object, before: None, known: None }
    }

    /// Returns false if the head is damaged.
    pub fn resume(&mut self, trail: Trail, head: Option<ProvenHead>) -> bool {
        let end = head.map(|head| EpochEnd::claimed(self.object, head));
        let end = end.filter(|end| {
            end.epoch == trail.proven_at && end.statement.is_by(self.verifier.home.server())
        });
        (self.before, self.known) = end.map(|end| (trail, (end, trail.due))).unzip();
        self.known.is_some()
    }

    pub fn proven_at(&self) -> Option<Epoch> {
        self.known.as_ref().map(|(end, _)| end.epoch)
    }

    pub fn is_anchor_due(&self, last: Epoch) -> bool {
        self.known.as_ref().is_some_and(|(_, due)| *due <= last)
    }

    /// Whether an earlier pass went by the lists for this epoch, and proved no head in or after it.
    pub fn was_passed_over(&self, epoch: Epoch) -> bool {
        self.before.is_some_and(|trail| trail.proven_at < epoch && epoch <= trail.through)
    }

    pub fn is_unlisted(&self, epoch: Epoch) -> bool {
        self.was_passed_over(epoch) || self.survey.listing(self.object, epoch) == Listing::Unlisted
    }

    /// Whether the last proven head is by definition that of `epoch` too.
    pub fn holds_through(&self, epoch: Epoch) -> bool {
        self.proven_at()
            .is_some_and(|proven| (proven.0 + 1..=epoch.0).all(|at| self.is_unlisted(Epoch(at))))
    }

    /// What the home is to keep, once all up to `through` has passed.
    pub fn trail(&self, through: Epoch) -> Option<(Trail, ProvenHead)> {
        let (end, due) = self
            .known
            .as_ref()
            .filter(|(end, _)| end.epoch <= through && self.holds_through(through))?;
        Some((Trail { through, proven_at: end.epoch, due: *due }, end.proven.clone()))
    }

    pub async fn follow(
        &mut self,
        fetcher: &mut Fetcher<'_>,
        ends: &[EpochEnd],
    ) -> Result<(), Setback> {
        for end in ends {
            if let Some((known, _)) = &self.known {
                consistent(self.verifier.home.server(), &[&known.statement, &end.statement])?;
                if end.epoch <= known.epoch {
                    continue;
                } else if end.head != known.head && self.holds_through(end.epoch) {
                    return self.prove_move(fetcher, known.clone(), end.clone()).await;
                }
            }
            self.known = Some((end.clone(), self.verifier.seasons.due_after(end.epoch)));
        }
        Ok(())
    }

    /// Fails unless the epoch of a receipt has the object in its list, as far as that is known.
    pub async fn require_listed(&self, statement: &Statement) -> Result<(), Setback> {
        let Statement::Receipt(receipt) = statement else { return Ok(()) };
        let epoch = receipt.claim().epoch;
        if self.is_unlisted(epoch) { self.accuse(epoch, &[statement]).await } else { Ok(()) }
    }

    /// Halves the epochs between two heads until it has the one in which the head moved.
    async fn prove_move(
        &self,
        fetcher: &mut Fetcher<'_>,
        mut before: EpochEnd,
        mut after: EpochEnd,
    ) -> Result<(), Setback> {
        while before.epoch.next() < after.epoch {
            let middle = fetcher.head(Epoch(before.epoch.0.midpoint(after.epoch.0))).await?;
            let middle = EpochEnd::claimed(self.object, middle.ok_or_else(withheld)?);
            if middle.head == before.head { before = middle } else { after = middle }
        }
        self.accuse(after.epoch, &[&before.statement, &after.statement]).await
    }

    /// Never succeeds: without the list there is no proof, but the lie is known.
    async fn accuse(&self, epoch: Epoch, statements: &[&Statement]) -> Result<(), Setback> {
        let home = &self.verifier.home;
        let listed = Lists::new(home).statement(self.object, epoch).await?;
        consistent(home.server(), &[statements, &[&listed]].concat())?;
        let reason = format!("the object changed in epoch {epoch}, whose change list left it out");
        Err(Failure::Unverifiable(reason).into())
    }
}
