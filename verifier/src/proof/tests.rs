use ghostor_proto::crypto::SigningKey;
use ghostor_proto::*;

use super::*;
use crate::past::Past;

fn proof(past: &Past, statements: &[Statement]) -> Proof {
    Proof { descriptor: past.server.descriptor().clone(), statements: statements.to_vec() }
}

/// The statements must prove `offence`, in any order.
#[track_caller]
fn proves<const N: usize>(past: &Past, offence: &str, mut statements: [Statement; N]) -> String {
    let finding = check_proof(&proof(past, &statements).encode()).unwrap();
    assert_eq!((finding.offence, finding.server), (offence, past.server.id()), "{}", finding.story);
    assert_eq!(finding.object, (!offence.ends_with("checkpoints")).then_some(past.object));
    for turn in 0..2 * N {
        if turn == N {
            statements.reverse()
        } else {
            statements.rotate_left(1)
        }
        assert_eq!(proof(past, &statements).check().unwrap().offence, offence);
    }
    finding.story
}

#[test]
fn nothing_that_an_honest_server_says_contradicts() {
    let (past, mut said) = Past::honest();
    said.extend((0..5).map(|epoch| past.mapped(epoch)));
    let changed = |epoch| Vec::from_iter([2, 4].contains(&epoch).then_some(past.object));
    said.extend((1..5).map(|epoch| past.listed(epoch, &changed(epoch))));
    said.extend(past.checkpoints().into_iter().map(Statement::Checkpoint));
    assert_eq!(proof(&past, &[]).check(), Err(ProofError::NoContradiction));
    for a in &said {
        assert_eq!(proof(&past, std::slice::from_ref(a)).check(), Err(ProofError::NoContradiction));
        for b in &said {
            assert!(!a.seems_to_contradict(b), "{a:?} {b:?}");
            assert!(said.iter().all(|c| offence_in(&[a, b, c]).is_none()));
        }
    }
}

#[test]
fn checkpoints_are_one_chain_from_an_empty_map() {
    let (past, _) = Past::honest();
    let edited = |epoch, edit: fn(&mut Checkpoint)| {
        Statement::Checkpoint(past.edited_checkpoint(epoch, edit))
    };
    proves(&past, "two-checkpoints", [edited(2, |_| ()), edited(2, |c| c.made_at = 1)]);
    proves(
        &past,
        "broken-checkpoints",
        [edited(2, |_| ()), edited(3, |c| c.previous = Hash::ZERO)],
    );
    proves(&past, "broken-checkpoints", [edited(0, |c| c.root = Hash::ZERO)]);
    proves(&past, "broken-checkpoints", [edited(0, |c| c.previous = c.root)]);
}

#[test]
fn two_histories_are_a_fork() {
    let mut ours = Past::created();
    let mut theirs = ours.clone();
    let [our_get, our_next, our_end] = [ours.get(), ours.get(), ours.close()];
    let [their_get, their_end] = [theirs.get(), theirs.close()];
    assert!(our_get.seems_to_contradict(&their_get));
    proves(&ours, "fork", [our_get.clone(), their_get.clone()]);
    proves(&ours, "fork", [our_next.clone(), their_get]);
    proves(&ours, "fork", [our_get, their_end.clone()]);
    proves(&ours, "fork", [our_next, their_end]);
    theirs.get();
    proves(&ours, "fork", [our_end, theirs.close()]);
}

#[test]
fn a_checkpoint_covers_its_epochs_entries_and_no_later_ones() {
    let mut past = Past::created();
    let first = past.last().map(Entry::head);
    let get = past.get();
    let story = proves(&past, "dropped", [get.clone(), past.clone().close_at(first)]);
    assert!(story.contains("entry 2, a GET in epoch 1"), "{story}");
    proves(&past, "dropped", [get, past.clone().close_at(None)]);

    let mut early = past.clone();
    let end = past.close();
    proves(&past, "rewound", [end.clone(), past.clone().close_at(first)]);
    proves(&past, "rewound", [end, past.clone().close_at(None)]);
    let next_epochs = past.get();
    proves(&past, "misdated", [next_epochs, early.close_at(past.last().map(Entry::head))]);
}

#[test]
fn an_entry_stays_in_its_requests_epoch_and_epochs_do_not_go_back() {
    let mut past = Past::created();
    proves(&past, "misdated", [past.clone().false_get(|entry| entry.epoch = Epoch(2))]);
    let mut before_the_start = Past { ends: vec![], ..Past::empty() };
    let create =
        before_the_start.run(Operation::Create { header: past.header(1), manifest: Hash::ZERO });
    proves(&before_the_start, "misdated", [create]);

    let mut stuck = past.clone();
    past.close();
    let [_, _, third] = [stuck.get(), stuck.get(), stuck.get()];
    proves(&past, "misdated", [past.clone().get(), third]);
}

#[test]
fn each_step_follows_from_the_one_before() {
    let past = Past::created();
    let stale = past.clone().false_get(|entry| entry.state.version = Version(0));
    proves(&past, "false-outcome", [past.receipt(1), stale]);
    let unsigned = SigningKey::generate().sign(past.request(Operation::Get).claim().clone());
    let story = proves(
        &past,
        "inadmissible",
        [past.receipt(1), past.clone().false_get(|e| e.request = unsigned)],
    );
    assert!(story.contains("not signed with the key"), "{story}");

    let mut empty = Past::empty();
    let create = empty.request(Operation::Create { header: empty.header(1), manifest: Hash::ZERO });
    let linked_to_nothing = empty.enter(&create, |entry| entry.previous = Hash([1; 32]));
    proves(&empty, "false-outcome", [linked_to_nothing]);
}

#[test]
fn a_request_enters_once_and_never_after_its_refusal() {
    let mut past = Past::created();
    let request = past.request(Operation::Get);
    let [first, _, again] =
        [past.enter(&request, |_| ()), past.get(), past.enter(&request, |_| ())];
    assert!(proves(&past, "inadmissible", [first.clone(), again]).contains("already entry 2"));
    proves(&past, "false-refusal", [first, past.refusal(&request)]);
}

#[test]
fn a_commit_needs_its_own_open_prepare() {
    let mut past = Past::created();
    let prepare = past.prepare();
    past.get();
    let read = past.last().unwrap().head();
    past.get();
    let commit_after = |step: fn(&mut Past), prepare| {
        let mut past = past.clone();
        step(&mut past);
        past.commit(prepare)
    };
    for (named, commit) in [
        (2, commit_after(|_| (), Head { hash: Hash::ZERO, ..prepare })),
        (3, commit_after(|_| (), read)),
        (2, commit_after(|past| drop(past.reshare()), prepare)),
        (2, commit_after(|past| drop((past.close(), past.get())), prepare)),
    ] {
        assert!(
            proves(&past, "inadmissible", [past.receipt(named), commit])
                .contains("not the open PREPARE")
        );
    }
    for seq in [0, 5, 6] {
        proves(&past, "inadmissible", [commit_after(|_| (), Head { seq: Seq(seq), ..prepare })]);
    }
    let [first, _, second] = [past.commit(prepare), past.get(), past.commit(prepare)];
    assert!(
        proves(&past, "inadmissible", [first, second]).contains("already committed in entry 5")
    );
}

#[test]
fn an_open_was_true_at_some_time_in_its_epoch() {
    let (past, _) = Past::honest();
    proves(&past, "denied", [past.opened(3, 0), past.receipt(1)]);
    proves(&past, "denied", [past.opened(3, 0), past.mapped(2)]);
    proves(&past, "false-header", [past.opened(1, 1), past.mapped(1)]);
    proves(&past, "false-header", [past.opened(3, 2), past.receipt(8)]);
    let never_installed = HeaderId { generation: 2, digest: Hash([1; 32]) };
    proves(&past, "false-header", [past.opened_with(2, Some(never_installed)), past.receipt(7)]);
    proves(&past, "false-header", [past.opened(3, 4), past.mapped(3), past.receipt(8)]);
}

#[test]
fn a_list_has_every_object_that_changed_in_its_epoch() {
    let (past, _) = Past::honest();
    let entry = [past.receipt(3), past.listed(2, &[])];
    assert!(proves(&past, "unlisted-entry", entry.clone()).contains("entry 3 in epoch 2"));
    proves(&past, "unlisted-move", [past.mapped(1), past.mapped(2), past.listed(2, &[])]);
    proves(&past, "unlisted-move", [past.mapped(3), past.mapped(4), past.listed(4, &[])]);
    assert!(proof(&past, &entry).encode().starts_with(b"ghostor/proof\0\x02"));
    assert!(proof(&past, &entry[..1]).encode().starts_with(b"ghostor/proof\0\x01"));
}

#[test]
fn no_other_run_or_list_passes_for_the_one_that_has_the_object() {
    let (past, _) = Past::honest();
    let parts = |statement| match statement {
        Statement::Listed(_, seal, excerpt) => (seal, excerpt),
        _ => unreachable!(),
    };
    let check = |seal: &ProvenHead, excerpt| {
        let listed = Statement::Listed(past.object, seal.clone(), excerpt);
        proof(&past, &[past.receipt(3), listed]).check().unwrap_err()
    };
    let (seal, _) = parts(past.listed(2, &[past.object]));
    for neighbour in (0..100).map(|n| crypto::VerifyingKey([n; 32]).into()) {
        let (_, excerpt) =
            parts(Past { object: neighbour, ..past.clone() }.listed(2, &[past.object]));
        assert_eq!(check(&seal, excerpt), ProofError::NoContradiction);
    }
    assert_eq!(check(&seal, parts(past.listed(2, &[])).1), ProofError::NotTheServers(2));
    // A keeper without lists has left the seal of epoch 1 in the map of epoch 2.
    let (stale, excerpt) = parts(past.listed(1, &[]));
    let checkpoint =
        past.key.sign(Checkpoint { epoch: Epoch(2), ..stale.checkpoint.claim().clone() });
    assert_eq!(check(&ProvenHead { checkpoint, ..stale }, excerpt), ProofError::NotTheServers(2));
    let forger = Past { key: SigningKey::generate(), ..past.clone() };
    let (forged, excerpt) = parts(forger.listed(2, &[]));
    assert_eq!(check(&forged, excerpt), ProofError::NotTheServers(2));
}

#[test]
fn only_the_named_servers_statements_about_one_object_count() {
    let mut past = Past::created();
    let (first, request) = (past.receipt(1), past.request(Operation::Get));
    let pair = [past.enter(&request, |_| ()), past.refusal(&request)];
    let check = |statements: &[Statement]| proof(&past, statements).check().unwrap_err();
    assert_eq!(check(&[&pair[..], &pair].concat()), ProofError::NoContradiction);

    let other_object = Past { object: SigningKey::generate().public().into(), ..past.clone() };
    assert_eq!(check(&[other_object.opened(2, 0), first.clone()]), ProofError::NoContradiction);

    let mut forger = Past { key: SigningKey::generate(), ..past.clone() };
    let checkpoint = Statement::Checkpoint(forger.edited_checkpoint(0, |_| ()));
    let misplaced = Statement::Mapped(other_object.object, {
        let mut closed = past.clone();
        closed.close();
        closed.ends.remove(1)
    });
    for forged in [
        forger.opened(2, 0),
        forger.refusal(&request),
        forger.get(),
        forger.close(),
        checkpoint,
        misplaced,
    ] {
        assert_eq!(check(&[first.clone(), forged]), ProofError::NotTheServers(2));
    }
    // The server's real key, in a descriptor of someone else's making.
    let descriptor = Descriptor { token_bytes: 2, ..past.server.descriptor().clone() };
    assert_eq!(
        Proof { descriptor, statements: pair.to_vec() }.check(),
        Err(ProofError::NotTheServers(1))
    );
}

#[test]
fn no_damaged_proof_holds() {
    let mut past = Past::created();
    let dropped = [past.get(), past.close_at(Some(past.entries[0].claim().head()))];
    let bytes = proof(&past, &dropped).encode();
    assert!(check_proof(&bytes).is_ok());
    for at in 0..bytes.len() {
        let mut flipped = bytes.clone();
        flipped[at] ^= 1 << (at % 8);
        assert!(check_proof(&flipped).is_err() && check_proof(&bytes[..at]).is_err(), "byte {at}");
    }
}
