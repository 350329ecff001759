use super::*;
use crate::Ticket;
use crate::crypto::SigningKey;
use crate::{Format, HeaderSummary};

const SERVER: ServerId = ServerId(Hash([1; 32]));

/// An object and all of its keys.
struct Object {
    chain: Chain,
    epoch: Epoch,
    last: Option<Entry>,
    owner: SigningKey,
    read: SigningKey,
    write: SigningKey,
}

fn hash(n: u8) -> Hash {
    Hash([n; 32])
}

impl Object {
    fn absent() -> Self {
        let [owner, read, write] = std::array::from_fn(|_| SigningKey::generate());
        let chain = Chain::resume(SERVER, owner.public().into(), None);
        Self { chain, epoch: Epoch(1), last: None, owner, read, write }
    }

    /// Created with manifest 1, so at version 1.
    fn created() -> Self {
        let mut object = Self::absent();
        object.run(Operation::Create { header: object.header(1), manifest: hash(1) }).unwrap();
        object
    }

    fn header(&self, generation: u64) -> HeaderSummary {
        let id = HeaderId { generation, digest: hash(generation as u8) };
        HeaderSummary { id, read_key: self.read.public(), write_key: self.write.public() }
    }

    fn request(&self, operation: Operation) -> Request {
        Request {
            server: SERVER,
            object: self.owner.public().into(),
            epoch: self.epoch,
            header: self.last.as_ref().map(|entry| entry.state.header.id),
            nonce: Ticket::generate().nonce(),
            operation,
        }
    }

    fn sign(&self, request: Request) -> Signed<Request> {
        match request.operation {
            Operation::Get => self.read.sign(request),
            Operation::Prepare | Operation::Commit { .. } => self.write.sign(request),
            _ => self.owner.sign(request),
        }
    }

    fn send(&mut self, signed: &Signed<Request>) -> Result<Outcome, Violation> {
        let entry = self.chain.append(self.epoch, signed)?;
        Ok(self.last.insert(entry).outcome)
    }

    fn run(&mut self, operation: Operation) -> Result<Outcome, Violation> {
        self.send(&self.sign(self.request(operation)))
    }

    fn prepare(&mut self) -> Head {
        assert_eq!(self.run(Operation::Prepare), Ok(Outcome::Prepared));
        self.chain.head().unwrap()
    }

    fn commit(
        &mut self,
        prepare: Head,
        n: u8,
        expected: Option<u64>,
    ) -> Result<Outcome, Violation> {
        self.run(Operation::Commit { prepare, manifest: hash(n), expected: expected.map(Version) })
    }

    fn set_acl(&self, replaces: u8, generation: u64, discards_content: bool) -> Operation {
        let (replaces, header) = (hash(replaces), self.header(generation));
        Operation::SetAcl { replaces, header, manifest: hash(99), discards_content }
    }

    /// Generation, manifest and version.
    fn state(&self) -> (u64, Option<Hash>, u64) {
        let state = self.last.as_ref().unwrap().state;
        (state.header.id.generation, state.manifest, state.version.0)
    }
}

#[test]
fn entries_link_up() {
    let mut object = Object::created();
    let first = object.last.clone().unwrap();
    assert_eq!((first.seq, first.previous, first.outcome), (Seq(1), Hash::ZERO, Outcome::Applied));
    object.epoch = Epoch(5);
    assert_eq!(object.run(Operation::Get), Ok(Outcome::Read));
    let second = object.last.unwrap();
    assert_eq!((second.seq, second.epoch), (Seq(2), Epoch(5)));
    assert_eq!((second.previous, second.state), (first.digest(), first.state));
}

#[test]
fn each_operation_takes_its_own_key_and_no_other() {
    let mut object = Object::created();
    let prepare = object.prepare();
    let keys = [&object.owner, &object.read, &object.write].map(Clone::clone);
    for (operation, right) in [
        (Operation::Create { header: object.header(2), manifest: hash(2) }, 0),
        (object.set_acl(1, 2, false), 0),
        (Operation::Delete { removes: hash(1) }, 0),
        (Operation::Get, 1),
        (Operation::Prepare, 2),
        (Operation::Commit { prepare, manifest: hash(2), expected: None }, 2),
    ] {
        for (index, key) in keys.iter().enumerate() {
            let signed = key.sign(object.request(operation.clone()));
            let result = object.chain.clone().append(object.epoch, &signed);
            assert_eq!(result.err(), (index != right).then_some(Violation::WrongKey));
        }
    }
}

#[test]
fn a_request_holds_only_where_it_says() {
    let mut object = Object::created();
    let mut altered = |alter: fn(&mut Request)| {
        let mut request = object.request(Operation::Get);
        alter(&mut request);
        object.send(&object.sign(request)).unwrap_err()
    };
    assert_eq!(altered(|r| r.server = ServerId(hash(2))), Violation::WrongObject);
    assert_eq!(altered(|r| r.object = VerifyingKey([2; 32]).into()), Violation::WrongObject);
    assert_eq!(altered(|r| r.epoch = Epoch(2)), Violation::WrongEpoch);
    assert_eq!(altered(|r| r.header = None), Violation::WrongHeader);
    object.epoch = Epoch(0);
    assert_eq!(object.run(Operation::Get), Err(Violation::WrongEpoch));
    assert_eq!(object.chain.head().unwrap().seq, Seq(1));
}

#[test]
fn only_create_starts_a_chain() {
    let mut object = Object::absent();
    for operation in [Operation::Get, Operation::Prepare, Operation::Delete { removes: hash(1) }] {
        assert_eq!(object.run(operation), Err(Violation::NoChain));
    }
}

#[test]
fn no_request_appears_twice() {
    let mut object = Object::created();
    let get = object.sign(object.request(Operation::Get));
    object.send(&get).unwrap();
    object.run(object.set_acl(7, 2, false)).unwrap();
    assert_eq!(object.send(&get), Err(Violation::Replayed { first: Seq(2) }));
}

#[test]
fn a_replaced_header_cannot_return() {
    let mut object = Object::created();
    object.run(object.set_acl(1, 2, false)).unwrap();
    for generation in [1, 2, 4] {
        let operation = object.set_acl(99, generation, false);
        assert_eq!(object.run(operation), Err(Violation::WrongGeneration));
    }
}

#[test]
fn a_prepare_is_committed_once_in_its_epoch_under_its_header() {
    let mut object = Object::created();
    let not_open = |head: Head| Err(Violation::NotPrepared { prepare: head.seq });

    let prepare = object.prepare();
    let invented = Head { hash: hash(7), ..prepare };
    assert_eq!(object.commit(invented, 2, None), not_open(invented));
    assert_eq!(object.commit(prepare, 2, None), Ok(Outcome::Applied));
    assert_eq!(object.commit(prepare, 3, None), Err(Violation::CommittedTwice { first: Seq(3) }));

    object.run(Operation::Get).unwrap();
    let read = object.chain.head().unwrap();
    assert_eq!(object.commit(read, 3, None), not_open(read));

    let prepare = object.prepare();
    object.epoch = Epoch(2);
    assert_eq!(object.commit(prepare, 3, None), not_open(prepare));
    object.run(Operation::Get).unwrap();
    assert_eq!(object.commit(prepare, 3, None), not_open(prepare));

    let prepare = object.prepare();
    object.run(object.set_acl(2, 2, false)).unwrap();
    assert_eq!(object.commit(prepare, 3, None), not_open(prepare));
}

#[test]
fn a_resumed_chain_goes_on_like_the_original() {
    let mut object = Object::created();
    let prepare = object.prepare();
    let operation = Operation::Commit { prepare, manifest: hash(2), expected: None };
    let commit = object.sign(object.request(operation));
    let mut resumed = Chain::resume(SERVER, object.owner.public().into(), object.last.as_ref());
    resumed.recall_prepare(prepare);
    let expected = object.chain.append(Epoch(1), &commit).unwrap();
    assert_eq!(resumed.append(Epoch(1), &commit), Ok(expected));
}

#[test]
fn a_late_write_hides_behind_an_unconditional_one_only() {
    for (condition, late) in [(None, Outcome::Superseded), (Some(1), Outcome::Conflict)] {
        let mut object = Object::created();
        let (first, second) = (object.prepare(), object.prepare());
        assert_eq!(object.commit(second, 3, condition), Ok(Outcome::Applied));
        assert_eq!(object.commit(first, 2, None), Ok(late));
        assert_eq!(object.state(), (1, Some(hash(3)), 4));
    }
}

#[test]
fn a_conditional_write_needs_its_version_and_its_turn() {
    let mut object = Object::created();
    let [first, second, third] = std::array::from_fn(|_| object.prepare());
    assert_eq!(object.commit(second, 2, Some(9)), Ok(Outcome::Conflict));
    assert_eq!(object.commit(third, 3, None), Ok(Outcome::Applied));
    assert_eq!(object.commit(first, 4, Some(6)), Ok(Outcome::Conflict));
    assert_eq!(object.state(), (1, Some(hash(3)), 6));
}

#[test]
fn the_owner_changes_exactly_the_state_it_names() {
    let mut object = Object::created();
    let create = Operation::Create { header: object.header(2), manifest: hash(2) };
    for stale in [create, object.set_acl(7, 2, false), Operation::Delete { removes: hash(7) }] {
        assert_eq!(object.run(stale), Ok(Outcome::Conflict));
        assert_eq!(object.state(), (1, Some(hash(1)), 1));
    }
    assert_eq!(object.run(object.set_acl(1, 2, false)), Ok(Outcome::Applied));
    assert_eq!(object.state(), (2, Some(hash(99)), 1));
    assert_eq!(object.run(object.set_acl(99, 3, true)), Ok(Outcome::Applied));
    assert_eq!(object.state(), (3, Some(hash(99)), 6));
}

#[test]
fn a_tombstone_takes_no_write_until_it_is_revived() {
    let mut object = Object::created();
    let prepare = object.prepare();
    assert_eq!(object.run(Operation::Delete { removes: hash(1) }), Ok(Outcome::Applied));
    assert_eq!(object.run(Operation::Get), Ok(Outcome::Deleted));
    assert_eq!(object.run(Operation::Prepare), Ok(Outcome::Conflict));
    assert_eq!(object.commit(prepare, 2, None), Ok(Outcome::Conflict));
    assert_eq!(object.run(object.set_acl(1, 2, false)), Ok(Outcome::Conflict));
    assert_eq!(object.state(), (1, None, 3));
    let revive = Operation::Create { header: object.header(2), manifest: hash(5) };
    assert_eq!(object.run(revive), Ok(Outcome::Applied));
    assert_eq!(object.state(), (2, Some(hash(5)), 8));
}

#[derive(Clone, Copy, Default)]
struct Writer {
    prepared: Option<(Seq, Option<Version>)>,
    done: bool,
}

/// Runs every order of the remaining steps, and checks each success against a plain register.
/// `unconditional` is the COMMIT of the last unconditional write applied.
fn explore(state: State, seq: Seq, writers: [Writer; 4], unconditional: Option<Seq>) -> u64 {
    let mut runs = 0;
    for (index, writer) in writers.into_iter().enumerate().filter(|(_, writer)| !writer.done) {
        let mut writers = writers;
        let Some((prepare, expected)) = writer.prepared else {
            for expected in [None, Some(Version(1)), Some(state.version)] {
                writers[index].prepared = Some((seq, expected));
                runs += explore(state, seq.next(), writers, unconditional);
            }
            continue;
        };
        writers[index].done = true;
        let manifest = hash(10 + index as u8);
        let (outcome, after) = commit(state, Version(seq.0), prepare, manifest, expected);
        match outcome {
            Outcome::Applied => {
                assert!(expected.is_none_or(|version| version == state.version));
                assert_eq!((after.manifest, after.version), (Some(manifest), Version(seq.0)));
            }
            // There must be a moment inside this write, just before a blind overwrite, to hide at.
            Outcome::Superseded => assert!(expected.is_none() && unconditional > Some(prepare)),
            _ => assert!(expected.is_some() || state.version.0 > prepare.0),
        }
        assert!(outcome == Outcome::Applied || after == state);
        let blind = (outcome == Outcome::Applied && expected.is_none()).then_some(seq);
        runs += explore(after, seq.next(), writers, blind.or(unconditional));
    }
    runs.max(1)
}

#[test]
fn every_interleaving_of_four_writers_is_linearizable() {
    let state = Object::created().last.unwrap().state;
    assert_eq!(explore(state, Seq(2), Default::default(), None), 2520 * 81);
}
