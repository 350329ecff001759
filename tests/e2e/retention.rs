//! Pruned history: what goes, what stays, and what verifiers make of it.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use ghostor_proto::wire::{Heads, ListEntries, SubmitReply};
use ghostor_proto::{Acl, Epoch, Hash, Operation, Rejection, Seed};
use ghostor_sdk::{User, Verdict};
use ghostor_server::Retention;
use ghostor_server::internal::{Key, keys, rows};

use crate::assert_matches;
use crate::support::backend::Reply;
use crate::support::exposed::ExposedRecords;
use crate::support::hand::Draft;
use crate::support::process::Cluster;
use crate::support::rig::{Rig, easy_settings};
use crate::support::{eventually, files_under, noise};

const KEPT: u64 = 3;

async fn pruning_rig() -> (Arc<Rig>, User) {
    let mut settings = easy_settings();
    (settings.retention, settings.grace) = (Some(Retention::Epochs(KEPT)), Default::default());
    let rig = Rig::with(settings, true).await;
    let alice = rig.user(0).await;
    (rig, alice)
}

async fn close_and_prune(rig: &Rig) -> Epoch {
    let closed = rig.close_epoch().await;
    rig.backend().server.upkeep.collect_garbage().await.unwrap();
    closed
}

async fn write_for(epochs: u64, rig: &Rig, user: &User) {
    for _ in 0..epochs {
        user.put("chart", "x").await.unwrap();
        close_and_prune(rig).await;
    }
}

#[tokio::test]
async fn fifty_epochs_of_overwrites_add_nothing_but_checkpoints() {
    let (rig, alice) = pruning_rig().await;
    alice.put("idle", "never touched again").await.unwrap();
    let mut sizes = Vec::new();
    for _ in 0..50 {
        for (name, len) in [("a", 10), ("b", 70_000), ("c", 1000), ("a", 10)] {
            alice.put(name, noise(len)).await.unwrap();
            alice.get(name).await.unwrap();
        }
        let epoch = close_and_prune(&rig).await;
        let rows = rig.backend().records.snapshot().len() as u64;
        sizes.push((rows - epoch.0, rig.blobs.count()));
        // A verifier that comes at the very end of retention.
        if epoch.0.is_multiple_of(KEPT) {
            assert_eq!(rig.verify(0).await.verdict, Verdict::Verified);
        }
    }
    assert_eq!(sizes[10..], [sizes[10]; 40]);
    assert_eq!(alice.get("idle").await.unwrap().bytes, b"never touched again");
    let history = rig.verifier(0).await.history("c", 1000).await.unwrap();
    assert_eq!((history.events[0].epoch, history.events.len()), (Epoch(51 - KEPT), 9));
}

#[tokio::test]
async fn a_late_verifier_is_told_which_epochs_it_missed_and_goes_on() {
    // One epoch too late; to the edge of a window; and across several windows.
    for away in [KEPT + 1, 31 - 2 + KEPT, 80] {
        let (rig, alice) = pruning_rig().await;
        alice.put("idle", "x").await.unwrap();
        write_for(2, &rig, &alice).await;
        assert_eq!(rig.verify(0).await.verdict, Verdict::Verified);
        let lost = alice.put("chart", "unchecked").await.unwrap().stamp();
        write_for(away - 1, &rig, &alice).await;
        let kept = alice.put("chart", "checked").await.unwrap().stamp();
        let last = close_and_prune(&rig).await;

        let report = rig.verify(0).await;
        let [alarm] = &report.alarms[..] else { panic!("{report:#?}") };
        let told = format!("epochs 3 to {} can never be verified", last.0 - KEPT);
        assert!(alarm.cause == "pruned" && alarm.message.starts_with(&told), "{alarm:?}");
        assert_eq!(report.verdict, Verdict::Unverifiable);
        rig.verifier(0).await.acknowledge(None).await.unwrap();
        assert_eq!(alice.verdict(lost).await.unwrap(), Verdict::Unverifiable);
        assert_eq!(alice.verdict(kept).await.unwrap(), Verdict::Verified);
        write_for(1, &rig, &alice).await;
        assert_eq!(rig.verify(0).await.verdict, Verdict::Verified);
    }
}

#[tokio::test]
async fn an_object_that_was_added_late_has_missed_nothing() {
    let (rig, alice) = pruning_rig().await;
    let bob = rig.user(1).await;
    write_for(10, &rig, &alice).await;
    let link = alice.share("chart", &bob.id(), ghostor_sdk::Access::Read).await.unwrap();
    bob.add("chart", &link).await.unwrap();
    bob.get("chart").await.unwrap();
    close_and_prune(&rig).await;
    assert_eq!(rig.verify(1).await.verdict, Verdict::Verified);
}

#[tokio::test]
async fn pruning_beyond_the_policy_is_withholding() {
    let (rig, alice) = pruning_rig().await;
    write_for(KEPT, &rig, &alice).await;
    rig.lie(|exchange| async move {
        exchange.honestly().await.edit(|Heads(heads): &mut Heads| _ = heads.remove(0))
    });
    let report = rig.verify(0).await;
    assert_eq!(report.alarms.iter().map(|alarm| &alarm.cause).collect::<Vec<_>>(), ["history"]);
    assert_eq!(report.objects[0].verified_through, None);
}

#[tokio::test]
async fn a_shorter_retention_leaves_what_was_signed_under_the_longer_one() {
    let (rig, alice) = pruning_rig().await;
    rig.restart_with(|settings| settings.retention = Some(Retention::Epochs(10))).await;
    write_for(2, &rig, &alice).await;
    alice.put("chart", "in epoch 3, before the change").await.unwrap();
    rig.restart_with(|settings| settings.retention = Some(Retention::Epochs(1))).await;
    let mut floors = Vec::new();
    for epoch in 3..=14 {
        close_and_prune(&rig).await;
        floors.push(rig.backend().records.row(&keys::retained()).unwrap_or_default().floor.0);
        if epoch == 10 {
            assert_eq!(rig.verify(0).await.verdict, Verdict::Verified);
        }
    }
    assert_eq!(floors, [0, 0, 0, 0, 0, 0, 0, 0, 1, 2, 12, 13]);
}

#[tokio::test]
async fn a_server_that_breaks_that_promise_is_named_for_it() {
    let (rig, alice) = pruning_rig().await;
    write_for(1, &rig, &alice).await;
    rig.restart_with(|settings| settings.retention = Some(Retention::Epochs(1))).await;
    rig.close_epoch().await;
    let floor = rows::Retained { floor: Epoch(1), cleared: Epoch(0) };
    rig.backend().records.set(keys::retained(), &floor);
    rig.restart_on(rig.backend().records).await;
    let alarm = rig.verify(0).await.alarms.remove(0);
    assert!(alarm.message.contains("sooner than it had promised"), "{alarm:?}");
}

#[tokio::test]
async fn rows_that_do_not_decode_are_reported_and_hold_up_no_other() {
    let (rig, alice) = pruning_rig().await;
    let stuck = alice.put("stuck", noise(70_000)).await.unwrap();
    let (records, object) = (rig.backend().records, stuck.stamp().object);
    let nonsense = rows::UsedWork;
    let spoil = |key: Vec<u8>| records.set(Key::new(key), &nonsense);
    alice.put("stuck", "small").await.unwrap();
    alice.put("chart", noise(70_000)).await.unwrap();
    alice.put("chart", "small").await.unwrap();
    rig.close_epoch().await;
    spoil(keys::garbage(0).bytes);
    spoil(keys::content(object, stuck.version.unwrap()).bytes);
    spoil(keys::touched(rig.identity.public.id(), Epoch(1), object).bytes);
    spoil(keys::request(Epoch(1), Hash::ZERO).bytes);
    spoil(keys::stale_nodes(Epoch(1), 9).bytes);
    rig.restart_on(records.clone()).await;
    write_for(KEPT + 1, &rig, &alice).await;

    assert_eq!((rig.blobs.count(), records.row(&keys::retained()).unwrap().cleared), (1, Epoch(2)));
    let problems = rig.backend().server.upkeep.troubles();
    assert!(problems.iter().flatten().any(|problem| problem.contains("passes over a row")));
}

#[tokio::test]
async fn pruning_does_not_hide_a_rollback() {
    let (rig, alice) = pruning_rig().await;
    alice.put("chart", "old").await.unwrap();
    let old = rig.backend().records.snapshot();
    alice.put("chart", "new").await.unwrap();
    rig.restart_on(ExposedRecords::holding(old)).await;
    for _ in 0..40 {
        close_and_prune(&rig).await;
    }
    assert_eq!(rig.verify(0).await.verdict, Verdict::Misbehaved);
}

#[tokio::test]
async fn pruning_in_the_middle_of_a_pass_raises_no_alarm() {
    let (rig, alice) = pruning_rig().await;
    write_for(KEPT, &rig, &alice).await;
    rig.verify(0).await;
    write_for(1, &rig, &alice).await;
    let has_pruned = Arc::new(AtomicBool::new(false));
    let once = has_pruned.clone();
    rig.intercept(move |exchange| {
        let is_time =
            exchange.call::<ListEntries>().is_some() && !once.swap(true, Ordering::SeqCst);
        async move {
            if is_time {
                close_and_prune(&exchange.rig).await;
            }
            exchange.forward().await
        }
    });
    assert_eq!(rig.verify(0).await.verdict, Verdict::Verified);
    assert!(has_pruned.load(Ordering::SeqCst));
}

#[tokio::test]
async fn a_late_verifier_allows_for_epochs_that_end_during_its_pass() {
    for (ending, verdict) in [(1, Verdict::Unverifiable), (KEPT + 1, Verdict::Pending)] {
        let (rig, alice) = pruning_rig().await;
        write_for(10, &rig, &alice).await;
        let has_pruned = AtomicBool::new(false);
        rig.intercept(move |exchange| {
            let is_time = !exchange.is_for_ledger() && !has_pruned.swap(true, Ordering::SeqCst);
            async move {
                for _ in 0..ending * u64::from(is_time) {
                    close_and_prune(&exchange.rig).await;
                }
                exchange.forward().await
            }
        });
        let report = rig.verify(0).await;
        assert_eq!((report.verdict, report.is_delayed()), (verdict, verdict == Verdict::Pending));
        assert!(report.alarms.iter().all(|alarm| alarm.message.starts_with("epochs 1 to 8 ")));
    }
}

#[tokio::test]
async fn a_policy_of_keeping_nothing_excuses_nothing() {
    let mut settings = easy_settings();
    settings.retention = Some(Retention::Epochs(0));
    let rig = Rig::with(settings, true).await;
    write_for(2, &rig, &rig.user(0).await).await;
    rig.lie(async |_| Reply::rejecting(Rejection::NoHistory));
    assert_eq!(rig.verify(0).await.alarms[0].cause, "history");
}

/// With its receipt, a refusal would be a proof against an honest server.
#[tokio::test]
async fn a_request_whose_entry_is_pruned_is_not_refused() {
    let (rig, _) = pruning_rig().await;
    let mut hand = rig.hand().await;
    let (keys, view) = hand.create(&hand.owner(&Seed::generate(), "chart"), &Acl::new()).await;
    let [entered, unsent] = [(); 2].map(|()| Draft::new(&view, &keys.read, Operation::Get));
    hand.enter(&entered).await.unwrap();
    for _ in 0..KEPT {
        close_and_prune(&rig).await;
    }
    hand.enter(&entered).await.unwrap();
    assert_matches!(hand.submit(&unsent).await, Ok(SubmitReply::Refused(_)));
    close_and_prune(&rig).await;
    rig.restart_on(rig.backend().records).await;
    assert_matches!(hand.submit(&entered).await, Err(Rejection::NoHistory));
}

#[test]
fn nothing_is_pruned_until_the_ledger_has_what_follows() {
    let mut cluster = Cluster::embedded("retention = '2 epochs'\ngrace = '0s'");
    let alice = cluster.person("alice");
    cluster.ledger = None;
    for size in 70_000..70_005 {
        alice.put("chart", noise(size));
        cluster.close_epoch_of("data").exits(1);
    }
    eventually(|| files_under(&cluster.path("data/content")).len() == 1);
    assert_eq!(cluster.status()["pruned_epoch"], 0);
    cluster.restart_ledger();
    eventually(|| cluster.status()["pruned_epoch"] == 3);
    cluster.admin("scrub", "data", &[]).exits(0);
    assert!(alice.run(&["verify"]).exits(4).text().contains("epochs 1 to 3 can never be verified"));
    alice.ok(&["verifier", "ack", "--all"]);
    alice.ok(&["verify"]);
}

#[test]
fn content_that_cannot_be_deleted_is_reported_and_holds_up_no_other() {
    let cluster = Cluster::embedded("grace = '100ms'");
    let (alice, content) = (cluster.person("alice"), cluster.path("data/content"));
    alice.put("chart", noise(70_000));
    let stuck = files_under(&content).remove(0);
    std::fs::remove_file(&stuck).unwrap();
    std::fs::create_dir(&stuck).unwrap();
    alice.put("chart", noise(80_000));
    eventually(|| cluster.admin("status", "data", &[]).text().contains("cannot delete content"));
    alice.put("chart", "small");
    eventually(|| files_under(&content).is_empty());
}

#[test]
fn an_old_file_that_nothing_refers_to_is_swept_up() {
    let mut cluster = Cluster::embedded("");
    let (alice, content) = (cluster.person("alice"), cluster.path("data/content"));
    // One version in its grace period, and one current.
    for size in [70_000, 5 << 20] {
        alice.put("chart", noise(size));
    }
    cluster.stop();
    std::fs::create_dir_all(content.join("00")).unwrap();
    let [orphan, young, foreign] = ["2".repeat(30), "1".repeat(30), "notes.txt".into()]
        .map(|name| content.join("00").join(name));
    [&orphan, &foreign].iter().for_each(|file| std::fs::write(file, "x").unwrap());
    for file in files_under(&content) {
        std::fs::File::open(file).unwrap().set_modified(std::time::UNIX_EPOCH).unwrap();
    }
    std::fs::write(&young, "x").unwrap();
    cluster.restart();
    eventually(|| cluster.log().contains("removed content that nothing refers to files=1"));
    assert!(!orphan.exists() && young.exists() && foreign.exists());
    assert_eq!(files_under(&content).len(), 5);
}
