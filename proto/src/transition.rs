//! The rules of an object's history. The server runs them to serve, the verifier to check.

use std::collections::HashMap;

use crate::crypto::{Checked, Signed, VerifyingKey};
use crate::{
    Entry, Epoch, Hash, Head, HeaderId, ObjectId, Operation, Outcome, Request, Seq, ServerId,
    State, Version,
};

/// A server admits no more entries than this to one object in one epoch, which bounds what a
/// verifier must remember.
pub const MAX_ENTRIES_PER_EPOCH: u64 = 1 << 18;

/// An object's last entry, and what its epoch has seen.
#[derive(Clone, Debug)]
pub struct Chain {
    server: ServerId,
    object: ObjectId,
    tip: Option<Tip>,
    /// Where each request of the tip's epoch stands.
    requests: HashMap<Hash, Seq>,
    /// The PREPAREs under the tip's epoch and header, and where each was committed, if it was.
    prepares: HashMap<Head, Option<Seq>>,
}

#[derive(Clone, Copy, Debug)]
struct Tip {
    head: Head,
    epoch: Epoch,
    state: State,
}

/// Why a request can have no entry at this point.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Violation {
    #[error("the request is for another server or object")]
    WrongObject,
    #[error("the request is not for this epoch")]
    WrongEpoch,
    #[error("the request was made under another header")]
    WrongHeader,
    #[error("the request is not signed with the key that it needs")]
    WrongKey,
    #[error("the new header is not of the next generation")]
    WrongGeneration,
    #[error("the object has not been created")]
    NoChain,
    #[error("the request is already entry {first}")]
    Replayed { first: Seq },
    #[error("the PREPARE was already committed in entry {first}")]
    CommittedTwice { first: Seq },
    #[error("entry {prepare} is not the open PREPARE that the COMMIT names")]
    NotPrepared { prepare: Seq },
}

impl Chain {
    /// Goes on after `last`, or starts a new chain. It knows of no request or PREPARE so far, which
    /// is the whole truth at the start of an epoch.
    pub fn resume(server: ServerId, object: ObjectId, last: Option<&Entry>) -> Self {
        let tip =
            last.map(|entry| Tip { head: entry.head(), epoch: entry.epoch, state: entry.state });
        Self { server, object, tip, requests: HashMap::new(), prepares: HashMap::new() }
    }

    /// For resuming in mid-epoch: `prepare` is open under the last entry's epoch and header.
    pub fn recall_prepare(&mut self, prepare: Head) {
        self.prepares.insert(prepare, None);
    }

    pub fn head(&self) -> Option<Head> {
        self.tip.map(|tip| tip.head)
    }

    /// The transition function: the one entry that `signed` makes as the next request in `epoch`.
    pub fn append(&mut self, epoch: Epoch, signed: &Signed<Request>) -> Result<Entry, Violation> {
        self.append_checked(epoch, signed, None)
    }

    /// The same, with a check of the signature that was made ahead. It saves time if it was under
    /// the key that turns out to be needed, and changes nothing else.
    pub fn append_checked(
        &mut self,
        epoch: Epoch,
        signed: &Signed<Request>,
        checked: Option<&Checked>,
    ) -> Result<Entry, Violation> {
        let request = signed.claim();
        let key = self.key_for(epoch, request)?;
        let digest = signed.recheck(&key, checked).map_err(|_| Violation::WrongKey)?;
        self.check_fresh(epoch, request, &digest)?;
        let seq = self.tip.map_or(Seq::FIRST, |tip| tip.head.seq.next());
        let (outcome, state) = decide(self.tip.map(|tip| tip.state), seq, &request.operation)?;
        let previous = self.tip.map_or(Hash::ZERO, |tip| tip.head.hash);
        let entry = Entry { seq, epoch, previous, request: signed.clone(), outcome, state };
        self.remember(&entry, digest);
        Ok(entry)
    }

    /// The key that `request` must be signed with, if it fits this point at all.
    fn key_for(&self, epoch: Epoch, request: &Request) -> Result<VerifyingKey, Violation> {
        let header = self.tip.map(|tip| tip.state.header);
        if (request.server, request.object) != (self.server, self.object) {
            return Err(Violation::WrongObject);
        }
        if request.epoch != epoch || self.tip.is_some_and(|tip| epoch < tip.epoch) {
            return Err(Violation::WrongEpoch);
        }
        if request.header != header.map(|header| header.id) {
            return Err(Violation::WrongHeader);
        }
        let next_generation = HeaderId::generation_of(request.header).checked_add(1);
        let new_header = request.operation.new_header();
        if new_header.is_some_and(|new| Some(new.id.generation) != next_generation) {
            return Err(Violation::WrongGeneration);
        }
        request.required_key(header).ok_or(Violation::NoChain)
    }

    fn check_fresh(&self, epoch: Epoch, request: &Request, digest: &Hash) -> Result<(), Violation> {
        // A request's hash covers its epoch, so what is left from an earlier one cannot match.
        if let Some(&first) = self.requests.get(digest) {
            return Err(Violation::Replayed { first });
        }
        let Some(prepare) = request.operation.prepare() else { return Ok(()) };
        match self.prepares.get(&prepare).filter(|_| self.is_in(epoch)) {
            Some(None) => Ok(()),
            Some(&Some(first)) => Err(Violation::CommittedTwice { first }),
            None => Err(Violation::NotPrepared { prepare: prepare.seq }),
        }
    }

    fn remember(&mut self, entry: &Entry, request: Hash) {
        let head = entry.head();
        if !self.is_in(entry.epoch) {
            self.requests.clear();
            self.prepares.clear();
        } else if entry.request.claim().header != Some(entry.state.header.id) {
            self.prepares.clear();
        }
        self.requests.insert(request, entry.seq);
        if entry.outcome == Outcome::Prepared {
            self.prepares.insert(head, None);
        } else if let Some(prepare) = entry.operation().prepare() {
            self.prepares.insert(prepare, Some(entry.seq));
        }
        self.tip = Some(Tip { head, epoch: entry.epoch, state: entry.state });
    }

    fn is_in(&self, epoch: Epoch) -> bool {
        self.tip.is_some_and(|tip| tip.epoch == epoch)
    }
}

/// The outcome and the new state when an authorized `operation` becomes entry `seq`.
fn decide(
    before: Option<State>,
    seq: Seq,
    operation: &Operation,
) -> Result<(Outcome, State), Violation> {
    let version = Version(seq.0);
    let is_live = before.is_some_and(|state| state.manifest.is_some());
    if let (Operation::Create { header, manifest }, false) = (operation, is_live) {
        let (header, manifest, none) = (*header, Some(*manifest), Seq::default());
        let state =
            State { header, manifest, version, last_write: none, last_unconditional_write: none };
        return Ok((Outcome::Applied, state));
    }
    let state = before.ok_or(Violation::NoChain)?;
    Ok(match *operation {
        Operation::Get if is_live => (Outcome::Read, state),
        Operation::Get => (Outcome::Deleted, state),
        Operation::Prepare if is_live => (Outcome::Prepared, state),
        Operation::Commit { prepare, manifest, expected } if is_live => {
            commit(state, version, prepare.seq, manifest, expected)
        }
        Operation::SetAcl { replaces, header, manifest, discards_content }
            if state.manifest == Some(replaces) =>
        {
            let version = if discards_content { version } else { state.version };
            (Outcome::Applied, State { header, manifest: Some(manifest), version, ..state })
        }
        Operation::Delete { removes } if state.manifest == Some(removes) => {
            (Outcome::Applied, State { manifest: None, version, ..state })
        }
        _ => (Outcome::Conflict, state),
    })
}

/// Writes take effect in the order of their PREPAREs, so a server gains nothing by holding a COMMIT
/// back. A late write may hide only behind an unconditional one: a conditional write has seen the
/// version before it, and no write can be slipped in between.
fn commit(
    state: State,
    version: Version,
    prepare: Seq,
    manifest: Hash,
    expected: Option<Version>,
) -> (Outcome, State) {
    let overtaken_by = |write: Seq| write > prepare;
    let written = State { manifest: Some(manifest), version, last_write: prepare, ..state };
    match (expected, overtaken_by(state.last_write)) {
        (None, false) => (Outcome::Applied, State { last_unconditional_write: prepare, ..written }),
        (Some(expected), false) if expected == state.version => (Outcome::Applied, written),
        (None, true) if overtaken_by(state.last_unconditional_write) => {
            (Outcome::Superseded, state)
        }
        _ => (Outcome::Conflict, state),
    }
}

#[cfg(test)]
mod tests;
