//! Which statements contradict. Signatures are not looked at here.
//!
//! Each rule is something that a server which runs the transition function over durable state can
//! never sign, whatever its clients send and whatever any clock says.

use std::cmp::Ordering;

use ghostor_proto::changes::Tag;
use ghostor_proto::map::Map;
use ghostor_proto::wire::ProvenHead;
use ghostor_proto::{
    Chain, Checkpoint, Entry, Epoch, Format, Hash, Head, HeaderId, Opened, Outcome, Seq, Violation,
};

use super::Statement;
use super::offence::Offence;

pub fn offence_in(statements: &[&Statement]) -> Option<Offence> {
    let object = statements.first()?.object();
    if statements.iter().any(|statement| statement.object() != object) {
        return None;
    }
    match *statements {
        [only] => alone(only),
        [a, b] => pair(a, b).or_else(|| pair(b, a)),
        [a, b, c] => [[a, b, c], [a, c, b], [b, a, c], [b, c, a], [c, a, b], [c, b, a]]
            .into_iter()
            .find_map(|three| early_header(three).or_else(|| unlisted_move(three))),
        _ => None,
    }
}

/// "By the end of `epoch`, the chain had come exactly this far."
#[derive(Clone, Copy)]
struct Mapped {
    epoch: Epoch,
    head: Option<Head>,
}

impl Mapped {
    fn of(proven: &ProvenHead) -> Self {
        Self { epoch: proven.checkpoint.claim().epoch, head: proven.proof.claim() }
    }

    fn entries(self) -> Seq {
        self.head.map_or(Seq(0), |head| head.seq)
    }
}

fn alone(statement: &Statement) -> Option<Offence> {
    match statement {
        Statement::Checkpoint(signed) => {
            let Checkpoint { epoch, previous, root, .. } = *signed.claim();
            let is_empty = (previous, root) == (Hash::ZERO, Map::EMPTY.root);
            (epoch == Epoch(0) && !is_empty).then_some(Offence::BrokenCheckpoints(epoch))
        }
        Statement::Receipt(receipt) => entry_alone(receipt.claim()),
        _ => None,
    }
}

fn pair(a: &Statement, b: &Statement) -> Option<Offence> {
    use Statement::{Checkpoint, Opened, Receipt, Refusal};
    match (a, b) {
        (Checkpoint(a), Checkpoint(b)) => checkpoints(a.claim(), b.claim()),
        (Statement::Mapped(_, a), Statement::Mapped(_, b)) => heads(Mapped::of(a), Mapped::of(b)),
        (Statement::Mapped(_, map), Receipt(entry)) => {
            head_and_entry(Mapped::of(map), entry.claim())
        }
        (Statement::Mapped(_, map), Opened(opened)) => {
            let (map, opened) = (Mapped::of(map), opened.claim());
            match (map.head, opened.header) {
                (Some(_), None) if map.epoch < opened.epoch => Some(Offence::Denied(opened.epoch)),
                (None, Some(_)) if map.epoch >= opened.epoch => {
                    Some(Offence::FalseHeader(opened.epoch))
                }
                _ => None,
            }
        }
        (Receipt(a), Receipt(b)) => entries(a.claim(), b.claim()),
        (Receipt(entry), Opened(opened)) => entry_and_opened(entry.claim(), opened.claim()),
        (Receipt(entry), Statement::Listed(..)) => {
            let Entry { seq, epoch, .. } = *entry.claim();
            (left_out_in(b) == Some(epoch)).then_some(Offence::UnlistedEntry { seq, epoch })
        }
        (Receipt(entry), Refusal(refusal)) => {
            let is_refused = entry.claim().request.claim().digest() == refusal.claim().request;
            is_refused.then_some(Offence::FalseRefusal(entry.claim().seq))
        }
        _ => None,
    }
}

/// A header from the future: later than the one that the epoch ended with.
fn early_header(statements: [&Statement; 3]) -> Option<Offence> {
    let [Statement::Mapped(_, map), Statement::Receipt(last), Statement::Opened(opened)] =
        statements
    else {
        return None;
    };
    let (map, last, opened) = (Mapped::of(map), last.claim(), opened.claim());
    let is_early = opened.epoch <= map.epoch
        && HeaderId::generation_of(opened.header) > last.state.header.id.generation
        && map.head == Some(last.head());
    is_early.then_some(Offence::FalseHeader(opened.epoch))
}

fn unlisted_move(statements: [&Statement; 3]) -> Option<Offence> {
    let [Statement::Mapped(_, before), Statement::Mapped(_, after), list] = statements else {
        return None;
    };
    let (before, after, epoch) = (Mapped::of(before), Mapped::of(after), left_out_in(list)?);
    let has_moved =
        (Some(before.epoch), after.epoch) == (epoch.previous(), epoch) && before.head != after.head;
    has_moved.then_some(Offence::UnlistedMove(epoch))
}

/// The epoch of a change list, if that does not have the statement's object.
fn left_out_in(statement: &Statement) -> Option<Epoch> {
    let Statement::Listed(object, proven, excerpt) = statement else { return None };
    let Checkpoint { server, epoch, .. } = *proven.checkpoint.claim();
    excerpt.lacks(Tag::of(server, epoch, *object)).then_some(epoch)
}

fn checkpoints(a: &Checkpoint, b: &Checkpoint) -> Option<Offence> {
    if a.epoch == b.epoch {
        return (a != b).then_some(Offence::TwoCheckpoints(a.epoch));
    }
    let is_broken = b.epoch.previous() == Some(a.epoch) && b.previous != a.digest();
    is_broken.then_some(Offence::BrokenCheckpoints(b.epoch))
}

fn heads(earlier: Mapped, later: Mapped) -> Option<Offence> {
    let seq = earlier.entries();
    match later.entries().cmp(&seq) {
        Ordering::Equal if earlier.head != later.head => Some(Offence::Fork(seq)),
        Ordering::Less if earlier.epoch <= later.epoch => {
            Some(Offence::Rewound { earlier: earlier.epoch, seq, later: later.epoch })
        }
        _ => None,
    }
}

fn head_and_entry(map: Mapped, entry: &Entry) -> Option<Offence> {
    let (seq, epoch) = (entry.seq, entry.epoch);
    if let Some(head) = map.head
        && parts_from(head, entry)
    {
        return Some(Offence::Fork(head.seq));
    }
    match (epoch <= map.epoch, seq <= map.entries()) {
        (true, false) => {
            let operation = entry.operation().name();
            Some(Offence::Dropped { seq, operation, epoch, checkpoint: map.epoch })
        }
        (false, true) => Some(Offence::Misdated { seq, epoch }),
        _ => None,
    }
}

/// Whether `entry` stands at `head`, or just after it, in another chain.
fn parts_from(head: Head, entry: &Entry) -> bool {
    match entry.seq.0.checked_sub(head.seq.0) {
        Some(0) => entry.digest() != head.hash,
        Some(1) => entry.previous != head.hash,
        _ => false,
    }
}

fn entry_alone(entry: &Entry) -> Option<Offence> {
    let (seq, epoch) = (entry.seq, entry.epoch);
    if epoch != entry.request.claim().epoch || epoch == Epoch(0) {
        return Some(Offence::Misdated { seq, epoch });
    }
    match entry.operation().prepare() {
        Some(prepare) if !(Seq::FIRST..seq).contains(&prepare.seq) => Some(Offence::Inadmissible {
            seq,
            violation: Violation::NotPrepared { prepare: prepare.seq },
        }),
        _ if seq <= Seq::FIRST => replay(None, entry),
        _ => None,
    }
}

fn entries(a: &Entry, b: &Entry) -> Option<Offence> {
    if b.seq < a.seq {
        return None;
    }
    if parts_from(a.head(), b) {
        return Some(Offence::Fork(a.seq));
    }
    if a.seq == b.seq {
        return None;
    }
    if b.epoch < a.epoch {
        return Some(Offence::Misdated { seq: b.seq, epoch: b.epoch });
    }
    match reuse(a, b) {
        Some(violation) => Some(Offence::Inadmissible { seq: b.seq, violation }),
        None if a.seq.next() == b.seq => replay(Some(a), b),
        None => None,
    }
}

/// What `later` may not do, given that `earlier` is anywhere before it.
fn reuse(earlier: &Entry, later: &Entry) -> Option<Violation> {
    let first = earlier.seq;
    if earlier.request.claim() == later.request.claim() {
        return Some(Violation::Replayed { first });
    }
    let prepare = later.operation().prepare()?;
    if earlier.operation().prepare() == Some(prepare) {
        return Some(Violation::CommittedTwice { first });
    }
    let is_its_prepare = prepare == earlier.head()
        && earlier.outcome == Outcome::Prepared
        && earlier.epoch == later.epoch
        && Some(earlier.state.header.id) == later.request.claim().header;
    (prepare.seq == first && !is_its_prepare).then_some(Violation::NotPrepared { prepare: first })
}

/// Runs the transition function for one step. A COMMIT's PREPARE is taken on trust here, and
/// judged by [`reuse`].
fn replay(before: Option<&Entry>, entry: &Entry) -> Option<Offence> {
    let (seq, request) = (entry.seq, entry.request.claim());
    let mut chain = Chain::resume(request.server, request.object, before);
    if let Some(prepare) = request.operation.prepare() {
        chain.recall_prepare(prepare);
    }
    let (operation, outcome) = (request.operation.name(), entry.outcome);
    match chain.append(entry.epoch, &entry.request) {
        Ok(due) => (due != *entry).then_some(Offence::FalseOutcome { seq, operation, outcome }),
        Err(violation) => Some(Offence::Inadmissible { seq, violation }),
    }
}

fn entry_and_opened(entry: &Entry, opened: &Opened) -> Option<Offence> {
    let (header, is_before) = (entry.state.header.id, entry.epoch < opened.epoch);
    let Some(shown) = opened.header else {
        return is_before.then_some(Offence::Denied(opened.epoch));
    };
    let is_false = match shown.generation.cmp(&header.generation) {
        Ordering::Less => is_before,
        Ordering::Equal => shown != header,
        Ordering::Greater => false,
    };
    is_false.then_some(Offence::FalseHeader(opened.epoch))
}
