use ghostor_proto::crypto::SigningKey;
use ghostor_proto::wire::ProvenHead;
use ghostor_proto::*;

use super::*;
use crate::past::Past;

/// The offence, or the reason why there is none to prove.
#[track_caller]
fn finding<T>(result: Audited<T>) -> String {
    let Err(failure) = result else { return "passed".into() };
    let verdict = failure.verdict();
    assert_eq!(verdict == Verdict::Misbehaved, matches!(failure, Failure::Proven { .. }));
    match failure {
        Failure::Proven { proof, .. } => proof.check().unwrap().offence.into(),
        Failure::NeedsEntry { offending, earlier, .. } => {
            format!("entry {} needs entry {earlier}", offending.claim().seq)
        }
        Failure::Unverifiable(reason) => reason,
    }
}

fn ends_of(past: &Past, heads: Vec<ProvenHead>) -> Audited<Vec<EpochEnd>> {
    epoch_ends(&past.server, past.object, &past.checkpoints(), heads)
}

/// Audits what follows epoch `anchor`, in pages of three entries.
fn audit_from(
    past: &Past,
    anchor: usize,
    own: &[Statement],
    unanswered: &[Hash],
) -> Audited<Vec<Receipt>> {
    let ends = ends_of(past, past.ends.clone())?;
    let mut audit = StretchAudit::begin(
        &past.server,
        past.object,
        &ends[anchor..],
        own.to_vec(),
        unanswered.to_vec(),
    )?;
    for _ in 0..20 {
        let Some(from) = audit.wanted() else { return Ok(audit.into_found()) };
        let page: Vec<_> = past.entries.iter().skip(from.0 as usize - 1).take(3).cloned().collect();
        let taken = audit.feed(&page)? as u64;
        assert!(
            (1..=3).contains(&taken) && audit.wanted().is_none_or(|next| next.0 == from.0 + taken)
        );
    }
    panic!("the audit does not end");
}

#[track_caller]
fn audited(past: &Past, own: &[Statement]) -> String {
    finding(audit_from(past, 0, own, &[]))
}

/// A created object, after `lie` and the end of that epoch.
fn after(lie: impl FnOnce(&mut Past)) -> Past {
    let mut past = Past::created();
    lie(&mut past);
    past.close();
    past
}

#[test]
fn an_honest_past_passes_from_any_anchor() {
    let (past, said) = Past::honest();
    assert_eq!(
        finding(checkpoints(
            &past.server,
            Epoch(0),
            &past.checkpoints(),
            past.checkpoints().get(2)
        )),
        "passed"
    );
    assert_eq!(finding(journal(&past.server, &Vec::from_iter(&said))), "passed");
    for anchor in 0..5 {
        assert_eq!(finding(audit_from(&past, anchor, &said, &[])), "passed");
    }
    let sent = [past.entries[3].claim().request.claim().digest(), Hash::ZERO];
    assert_eq!(audit_from(&past, 0, &[], &sent).unwrap(), [past.entries[3].clone()]);
}

#[test]
fn checkpoints_must_be_the_servers_in_order_and_as_seen_before() {
    let (past, _) = Past::honest();
    let check = |first, run: &[Signed<Checkpoint>], pinned: Option<Signed<Checkpoint>>| {
        finding(checkpoints(&past.server, Epoch(first), run, pinned.as_ref()))
    };
    let with = |epoch, checkpoint| {
        let mut run = past.checkpoints();
        run[epoch] = checkpoint;
        run
    };
    let forged = SigningKey::generate().sign(past.checkpoints()[4].claim().clone());
    assert!(check(0, &with(4, forged), None).contains("for epoch 4 is not the server's"));
    assert!(check(1, &past.checkpoints(), None).contains("for epoch 1 is not the server's"));
    assert_eq!(
        check(0, &with(4, past.edited_checkpoint(4, |c| c.previous = Hash::ZERO)), None),
        "broken-checkpoints"
    );
    assert_eq!(
        check(0, &[past.edited_checkpoint(0, |c| c.root = Hash::ZERO)], None),
        "broken-checkpoints"
    );
    assert_eq!(
        check(0, &past.checkpoints(), Some(past.edited_checkpoint(2, |c| c.made_at = 1))),
        "two-checkpoints"
    );
}

#[test]
fn a_journal_can_prove_a_lie_by_itself() {
    let (past, said) = Past::honest();
    let with = |extra: Statement| {
        finding(journal(&past.server, &Vec::from_iter([&extra].into_iter().chain(&said))))
    };
    let mut fork =
        Past { entries: past.entries[..9].to_vec(), ends: past.ends[..4].to_vec(), ..past.clone() };
    assert_eq!(with(fork.get()), "fork");
    assert_eq!(with(past.clone().false_get(|entry| entry.epoch = Epoch(9))), "misdated");
    assert_eq!(with(past.opened(3, 2)), "false-header");
}

#[test]
fn heads_must_be_proven_against_the_ledgers_checkpoints() {
    let (past, _) = Past::honest();
    let offered = |edit: &dyn Fn(&mut Vec<ProvenHead>)| {
        let mut heads = past.ends.clone();
        edit(&mut heads);
        finding(ends_of(&past, heads))
    };
    assert!(offered(&|heads| heads.truncate(4)).contains("withheld the map proof for epoch 4"));
    assert!(
        offered(&|heads| heads[4].proof = heads[3].proof.clone())
            .contains("false map proof for epoch 4")
    );
    assert_eq!(
        offered(&|heads| heads[4].checkpoint = past.edited_checkpoint(4, |c| c.made_at = 1)),
        "two-checkpoints"
    );

    let grown_by = |entries: u64| {
        let mut past = after(|_| ());
        past.close_at(Some(Head { seq: Seq(1 + entries), hash: Hash::ZERO }));
        finding(ends_of(&past, past.ends.clone()))
    };
    assert_eq!(grown_by(MAX_ENTRIES_PER_EPOCH), "passed");
    assert!(grown_by(MAX_ENTRIES_PER_EPOCH + 1).contains("more entries than are allowed"));
    let mut rewound = after(|_| ());
    rewound.close_at(None);
    assert_eq!(audited(&rewound, &[]), "rewound");
}

#[test]
fn entries_must_run_from_one_head_to_the_next() {
    let mut past = after(|past| drop(past.get()));
    let mut fork = past.clone();
    for side in [&mut past, &mut fork] {
        side.get();
        side.close();
    }
    let serving = |entries: &[Receipt], anchor| {
        finding(audit_from(&Past { entries: entries.to_vec(), ..past.clone() }, anchor, &[], &[]))
    };
    assert_eq!([serving(&fork.entries, 0), serving(&fork.entries, 2)], ["fork"; 2]);
    assert!(serving(&past.entries[..2], 0).contains("withheld entry 3"));
    assert!(serving(&past.entries[1..], 0).contains("withheld entry 1"));
    assert!(serving(&Past::honest().0.entries, 0).contains("withheld entry 1"));

    // An entry of epoch 1 that shows up only under the next checkpoint.
    let mut late = Past::created();
    let first = late.last().map(Entry::head);
    late.get();
    late.close_at(first);
    late.close();
    assert_eq!(audited(&late, &[]), "dropped");
}

#[test]
fn entries_must_be_what_the_transition_function_gives() {
    let stale = after(|past| drop(past.false_get(|entry| entry.state.version = Version(0))));
    assert_eq!(audited(&stale, &[]), "false-outcome");
    let mut unsigned = stale.clone();
    unsigned.entries[1] = SigningKey::generate().sign(unsigned.entries[1].claim().clone());
    assert!(audited(&unsigned, &[]).contains("wrong, and unsigned"));

    let mut bad_start = Past::empty();
    let create =
        bad_start.request(Operation::Create { header: bad_start.header(1), manifest: Hash::ZERO });
    bad_start.enter(&create, |entry| entry.outcome = Outcome::Read);
    bad_start.close();
    assert_eq!(audited(&bad_start, &[]), "false-outcome");

    let replayed = after(|past| {
        let request = past.request(Operation::Get);
        drop([past.enter(&request, |_| ()), past.get(), past.enter(&request, |_| ())]);
    });
    assert_eq!(audited(&replayed, &[]), "entry 4 needs entry 2");
    let twice = after(|past| {
        let prepare = past.prepare();
        drop([past.commit(prepare), past.get(), past.commit(prepare)]);
    });
    assert_eq!(audited(&twice, &[]), "entry 5 needs entry 3");
    let invented =
        after(|past| drop([past.get(), past.commit(Head { seq: Seq(1), hash: Hash::ZERO })]));
    assert_eq!(audited(&invented, &[]), "entry 3 needs entry 1");
}

#[test]
fn the_users_own_statements_must_fit_the_history() {
    let (past, _) = Past::honest();
    let mut fork =
        Past { entries: past.entries[..2].to_vec(), ends: past.ends[..2].to_vec(), ..past.clone() };
    assert_eq!(audited(&past, &[fork.get()]), "fork");
    let mut longer = Past { ends: past.ends[..4].to_vec(), ..past.clone() };
    assert_eq!(audited(&past, &[longer.get(), longer.get()][1..]), "dropped");
    assert_eq!(audited(&past, &[past.refusal(&past.entries[2].claim().request)]), "false-refusal");

    for (anchor, epoch, generation) in [(0, 3, 2), (2, 3, 2), (0, 3, 4), (0, 4, 5)] {
        assert_eq!(
            finding(audit_from(&past, anchor, &[past.opened(epoch, generation)], &[])),
            "false-header"
        );
    }
    // Here the anchor's entry is a GET, and the only one to show the header.
    let mut quiet = after(|past| drop([past.reshare(), past.get()]));
    quiet.close();
    assert_eq!(finding(audit_from(&quiet, 1, &[quiet.opened(2, 1)], &[])), "false-header");
}

#[test]
fn an_entry_that_settles_a_change_must_be_signed() {
    let mut past = after(|_| ());
    past.entries[0] = SigningKey::generate().sign(past.entries[0].claim().clone());
    let sent = past.entries[0].claim().request.claim().digest();
    assert!(finding(audit_from(&past, 0, &[], &[sent])).contains("entry 1 is not signed"));
}

#[test]
fn a_busy_window_is_cut_where_enough_entries_have_gathered() {
    const N: u64 = 1 << 16;
    let cuts = |counts: &[u64]| {
        let past = Past::empty();
        let end = |(seq, epoch): (&u64, u64)| EpochEnd {
            epoch: Epoch(epoch),
            head: Some(Head { seq: Seq(*seq), hash: Hash::ZERO }),
            ..EpochEnd::claimed(past.object, past.ends[0].clone())
        };
        let ends: Vec<_> = counts.iter().zip(0..).map(end).collect();
        let span = |stretch: &[EpochEnd]| (stretch[0].epoch.0, stretch[stretch.len() - 1].epoch.0);
        stretches(&ends).take(9).map(span).collect::<Vec<_>>()
    };
    assert_eq!(cuts(&[]), []);
    assert_eq!(cuts(&[7]), [(0, 0)]);
    assert_eq!(cuts(&[1, N, N, N + 1]), [(0, 3)]);
    assert_eq!(cuts(&[1, 5, N + 1, N + 2, 3 * N, 3 * N]), [(0, 2), (2, 4), (4, 5)]);
}
