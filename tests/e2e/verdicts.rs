//! What an application and a person learn from verification, and what follows an alarm.

use std::sync::{Arc, Mutex};

use ghostor_proto::wire::{ListEntries, ListHeads};
use ghostor_proto::{Epoch, Rejection, Window};
use ghostor_sdk::{Error, User, Verdict};
use ghostor_verifier::EventKind;

use crate::assert_matches;
use crate::lies::{Lie, tell};
use crate::support::backend::Reply;
use crate::support::process::{Cluster, Person, Ran, ghostor, text};
use crate::support::world::{ALICE, BOB, CAROL, CHART, World};

#[tokio::test]
async fn an_application_can_await_the_verdict_on_a_result() {
    let World { rig, users, .. } = World::new(true).await;
    let (bob, first) = (users[BOB].clone(), users[BOB].get(CHART).await.unwrap().stamp());
    let waiting = tokio::spawn(async move { bob.wait_for_verdict(first).await });
    rig.verify(BOB).await;
    assert_eq!(users[BOB].verdict(first).await.unwrap(), Verdict::Pending);

    assert_eq!(rig.close_epoch().await, first.epoch);
    let second = users[BOB].put(CHART, "x").await.unwrap().stamp();
    assert!(!waiting.is_finished());
    let report = rig.verify(BOB).await;
    assert_eq!(waiting.await.unwrap().unwrap(), Verdict::Verified);
    assert_eq!(users[BOB].verdict(second).await.unwrap(), Verdict::Pending);
    // The GET's receipt is pruned, and the PREPARE's and the COMMIT's remain.
    let status = &report.objects[0];
    assert_eq!(
        (status.verified_through, status.pending, status.awaits_epoch),
        (Some(first.epoch), 2, Some(second.epoch))
    );
}

#[tokio::test]
async fn waiting_ends_although_an_application_keeps_writing() {
    let World { rig, users, .. } = World::new(true).await;
    // Whenever the verifier looks at the ledger, the epoch ends and Alice writes in the next.
    let alice = users[ALICE].clone();
    rig.intercept(move |exchange| {
        let alice = alice.clone();
        async move {
            if exchange.call::<ghostor_ledger::mock::Read>().is_some_and(|read| read.most == 0) {
                exchange.rig.close_epoch().await;
                alice.put(CHART, "more").await.unwrap();
            }
            exchange.forward().await
        }
    });
    let report = rig.verifier(ALICE).await.verify_and_wait().await.unwrap();
    assert_eq!((report.verdict, report.objects[0].verdict), (Verdict::Verified, Verdict::Pending));
}

#[tokio::test]
async fn after_a_proof_the_sdk_refuses_the_server_unless_told_to_salvage() {
    let world = World::new(true).await;
    let (rig, bob) = (&world.rig, &world.users[BOB]);
    let stamp = bob.stat(CHART).await.unwrap().stamp();
    tell(Lie::RollbackWithinEpoch, &world).await;
    rig.close_epoch().await;
    let report = rig.verify(BOB).await;
    assert_eq!(bob.verdict(stamp).await.unwrap(), Verdict::Misbehaved);
    assert_eq!(report.objects[0].pending, 3, "evidence that accuses is kept");

    let proof = std::fs::read(report.alarms[0].proof.as_ref().unwrap()).unwrap();
    let ids = world.users.iter().map(|user| user.id().as_bytes().to_vec());
    for secret in ids.chain([CHART.into(), b"first".into()]) {
        assert!(memchr::memmem::find(&proof, &secret).is_none());
    }

    rig.verifier(BOB).await.acknowledge(None).await.unwrap();
    rig.intercept(async |_| panic!("nothing may be sent"));
    assert_matches!(bob.get(CHART).await, Err(Error::ServerMisbehaved { proof }) if proof.exists());
    assert_matches!(bob.put("other", "x").await, Err(Error::ServerMisbehaved { .. }));
    assert_matches!(bob.fetch_tokens(1).await, Err(Error::ServerMisbehaved { .. }));
    rig.stop_intercepting();
    let salvager =
        User::open_with(rig.home(BOB), rig.options(BOB).await.salvage(true)).await.unwrap();
    assert_eq!(salvager.get(CHART).await.unwrap().bytes, b"old");
}

#[tokio::test]
async fn an_alarm_stays_until_it_is_acknowledged_and_returns_if_its_cause_does() {
    let world = World::new(true).await;
    let (rig, verifier) = (&world.rig, world.rig.verifier(BOB).await);
    tell(Lie::HistoryCutShort, &world).await;
    rig.close_epoch().await;
    let alarms = async || -> Vec<u64> {
        verifier.verify().await.unwrap().alarms.iter().map(|alarm| alarm.id).collect()
    };
    assert_eq!((alarms().await, alarms().await), (vec![1], vec![1]));
    assert_eq!(verifier.acknowledge(Some(1)).await.unwrap(), 1);
    assert_eq!(verifier.status().await.unwrap().verdict, Verdict::Pending);
    assert_eq!(alarms().await, [2]);

    rig.stop_lying();
    assert_eq!(verifier.verify().await.unwrap().verdict, Verdict::Unverifiable);
    verifier.acknowledge(Some(2)).await.unwrap();
    assert_eq!(verifier.verify().await.unwrap().verdict, Verdict::Verified);
}

#[tokio::test]
async fn silence_is_pending_until_the_deadline_and_never_verified() {
    for ledger_is_away in [true, false] {
        let World { rig, .. } = World::new(true).await;
        rig.close_epoch().await;
        assert_eq!(rig.verify(CAROL).await.verdict, Verdict::Verified);
        if ledger_is_away {
            rig.intercept(async |_| Reply::lost());
        }
        let after = async |hours: i64| {
            rig.verifier(CAROL).await.clock_offset(hours * 3600).verify().await.unwrap()
        };
        let meanwhile = if ledger_is_away { Verdict::Pending } else { Verdict::Verified };
        assert_eq!((after(0).await.verdict, after(23).await.verdict), (meanwhile, meanwhile));
        assert_matches!(&after(25).await.alarms[..], [alarm] if alarm.cause == "overdue");
    }
}

#[tokio::test]
async fn no_such_object_needs_the_ledger_to_confirm_its_epoch() {
    let World { rig, users, .. } = World::new(true).await;
    rig.intercept(
        async |exchange| {
            if exchange.is_for_ledger() { Reply::lost() } else { exchange.forward().await }
        },
    );
    assert_matches!(users[BOB].get("absent").await, Err(Error::Ledger(why)) if why.contains("cannot be confirmed"));
    users[BOB].put("absent", "all else works without it").await.unwrap();
}

#[tokio::test]
async fn a_withheld_window_does_not_hide_a_later_lie() {
    let world = World::new(true).await;
    let rig = &world.rig;
    for _ in 0..Window::EPOCHS {
        rig.close_epoch().await;
    }
    rig.intercept(async |exchange| match exchange.call::<ListHeads>() {
        Some(call) if call.window == Window::containing(Epoch(0)) => {
            Reply::rejecting(Rejection::NoHistory)
        }
        _ => exchange.forward().await,
    });
    let report = rig.verify(BOB).await;
    assert_eq!((report.verdict, report.objects[0].verified_through), (Verdict::Unverifiable, None));
    tell(Lie::DroppedWrite, &world).await;
    rig.close_epoch().await;
    assert_eq!(rig.verify(BOB).await.verdict, Verdict::Misbehaved);
}

#[tokio::test]
async fn a_clock_that_once_ran_ahead_does_not_put_an_alarm_off() {
    let World { rig, .. } = World::new(true).await;
    let at = async |client, days: i64| {
        rig.verifier(client).await.clock_offset(days * 24 * 3600).verify().await.unwrap().verdict
    };
    // Alice's receipts are a year ahead of the verifier's clock, and their epoch is still open.
    assert_eq!(at(ALICE, -365).await, Verdict::Unverifiable);
    rig.close_epoch().await;
    assert_eq!([at(CAROL, 365).await, at(CAROL, 0).await], [Verdict::Verified; 2]);
    assert_eq!(at(CAROL, 2).await, Verdict::Unverifiable);
}

#[tokio::test]
async fn weeks_offline_are_caught_up_by_whole_windows() {
    let World { rig, users, .. } = World::new(true).await;
    for epoch in 1..=100 {
        if epoch % 7 == 0 {
            users[BOB].put(CHART, "x").await.unwrap();
        }
        rig.close_epoch().await;
        if epoch == 40 {
            assert_eq!(rig.verify(ALICE).await.verdict, Verdict::Verified);
        }
    }
    // Alice last verified in epoch 40 and Carol never, yet from that window on they ask the same.
    let asked = Arc::new(Mutex::new([vec![], vec![], vec![]]));
    let log = asked.clone();
    rig.intercept(move |exchange| {
        let heads = exchange.call::<ListHeads>().map(|call| (call.window, None));
        let entries = exchange.call::<ListEntries>().map(|call| (call.window, Some(call.from)));
        let mut log = log.lock().unwrap();
        let later =
            heads.or(entries).filter(|(window, _)| *window >= Window::containing(Epoch(40)));
        log[exchange.client].extend(later);
        log[exchange.client].dedup();
        async move { exchange.forward().await }
    });
    for client in [ALICE, CAROL] {
        let report =
            rig.verifier(client).await.clock_offset(30 * 24 * 3600).verify().await.unwrap();
        assert_eq!(
            (report.verdict, report.objects[0].verified_through.unwrap().0),
            (Verdict::Verified, 100)
        );
    }
    let [alices, _, carols] = asked.lock().unwrap().clone();
    assert_eq!((alices.len(), &alices), (6, &carols));

    let history = async |most| rig.verifier(CAROL).await.history(CHART, most).await.unwrap().events;
    let (all, last) = (history(1000).await, history(9).await);
    assert_eq!(Vec::from_iter(all.iter().map(|event| event.seq)), Vec::from_iter(1..=3 + 2 * 14));
    assert_eq!(last, all[all.len() - 9..]);
    assert_eq!((last[8].kind, last[8].epoch.0), (EventKind::Written, 98));
}

#[test]
fn history_tells_an_objects_story_and_status_what_is_pending() {
    let cluster = Cluster::start();
    let (alice, bob) = (cluster.person("alice"), cluster.person("bob"));
    alice.put("chart", "1");
    alice.share("chart", &bob, &["--write"]);
    cluster.close_epoch();
    bob.ok(&["get", "chart"]);
    bob.put("chart", "2");
    alice.ok(&["rm", "chart"]);
    cluster.close_epoch();
    alice.put("chart", "3");

    let table = alice.ok(&["history", "chart"]);
    let rows: Vec<Vec<&str>> =
        table.lines().skip(1).map(|line| line.split_whitespace().collect()).collect();
    let story: Vec<_> = rows.iter().map(|row| (row[1], row[3])).collect();
    assert_eq!(
        story,
        [("1", "created"), ("1", "re-shared"), ("2", "read"), ("2", "written"), ("2", "deleted")]
    );
    assert_eq!(bob.json(&["history", "chart", "--last", "1"])["events"][0]["event"], "deleted");
    alice.run(&["history", "unknown"]).fails_with("has not used");

    let status = alice.ok(&["verifier", "status"]);
    assert!(
        status.contains("chart: verified through epoch 2; 2 to check, up to epoch 3"),
        "{status}"
    );
    alice.run(&["verifier", "ack", "7"]).fails_with("no open alarm 7");
}

#[test]
fn a_damaged_proof_says_why_it_proves_nothing() {
    let mut cluster = Cluster::start();
    let alice = cluster.person("alice");
    cluster.copy_data("copy");
    alice.put("chart", "x");
    cluster.put_back("copy");
    cluster.restart();
    cluster.close_epoch();
    alice.run(&["verify"]).exits(3);
    alice.run(&["stat", "chart"]).exits(3);
    alice.run(&["history", "chart"]).exits(3);
    alice.run(&["stat", "chart", "--salvage"]).fails_with("no object named");

    let proof = std::fs::read(alice.home.join("proofs/1.proof")).unwrap();
    let check = |bytes: &[u8]| Ran::of(ghostor().args(["proof", "check", "/dev/stdin"]), bytes);
    let story = check(&proof).exits(3).text();
    assert!(
        story.contains(&cluster.address.server.to_string()) && story.contains("dropped the CREATE"),
        "{story}"
    );
    let with = |at: usize, byte: u8| [&proof[..at], &[byte], &proof[at + 1..]].concat();
    check(&proof[..proof.len() - 1]).fails_with("damaged or cut short");
    check(&with(proof.len() - 9, !proof[proof.len() - 9])).fails_with("statement 2 is not signed");
    check(&with("ghostor/proof\0".len(), 3)).fails_with("format version 3");
    check(b"").fails_with("not in Ghostor's proof format");
    Ran::of(ghostor().args(["proof", "check", "/dev/zero"]), b"").fails_with("too large");
    Ran::of(ghostor().args(["proof", "check", text(&alice.home)]), b"").exits(1);
}

#[test]
fn a_damaged_journal_is_never_verified() {
    let cluster = Cluster::start();
    let damaged = |name, damage: &dyn Fn(&Person)| {
        let person = cluster.person(name);
        person.put("chart", "x");
        cluster.close_epoch();
        damage(&person);
        person
    };
    let with_sql = |name, sql: &str| {
        damaged(name, &|person| {
            rusqlite::Connection::open(person.home.join("state.db"))
                .unwrap()
                .execute_batch(sql)
                .unwrap()
        })
    };
    for person in [
        with_sql("cut", "UPDATE journal SET evidence = substr(evidence, 1, 100)"),
        with_sql(
            "unsigned",
            "UPDATE journal SET evidence = CAST(substr(evidence, 1, length(evidence) - 8) || zeroblob(8) AS BLOB)",
        ),
        with_sql("misfiled", "UPDATE journal SET epoch = epoch + 1000"),
    ] {
        for _twice in 0..2 {
            assert!(person.run(&["verify"]).exits(4).text().contains("journal is damaged"));
        }
    }

    let with_file = |name, edit: fn(&mut Vec<u8>)| {
        damaged(name, &|person| {
            let mut bytes = std::fs::read(person.home.join("state.db")).unwrap();
            edit(&mut bytes);
            std::fs::write(person.home.join("state.db"), bytes).unwrap();
        })
    };
    for person in [
        with_file("emptied", Vec::clear),
        with_file("truncated", |bytes| bytes.truncate(bytes.len() / 2)),
        with_file("overwritten", |bytes| bytes[5 * 4096..8 * 4096].fill(0x55)),
        damaged("removed", &|person| std::fs::remove_file(person.home.join("state.db")).unwrap()),
    ] {
        person.run(&["verify"]).fails_with("database cannot be used");
    }
}
