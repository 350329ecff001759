//! What a verifier that follows the change lists asks for, and when it does not follow them.

use std::sync::{Arc, Mutex};

use ghostor_proto::changes::{Page, Seal, Tag, beside_the_list};
use ghostor_proto::wire::{Changes, ListChanges, ListHeads, OpenReply, ProveHead};
use ghostor_proto::{Acl, Epoch, ObjectId, Rejection};
use ghostor_sdk::{User, Verdict};
use ghostor_server::Retention;
use ghostor_server::internal::keys;
use ghostor_verifier::Verifier;

use crate::lies::{FalseEpochs, Forge, show};
use crate::support::backend::Reply;
use crate::support::hand::seed_of;
use crate::support::rig::{Rig, easy_settings};

const OBJECTS: usize = 16;
const SEASON: u64 = 8;

#[derive(Default, Debug)]
struct Asked {
    windows: Vec<ObjectId>,
    anchors: Vec<(ObjectId, Epoch)>,
    lists: usize,
}

/// Alice's objects, verified.
async fn clinic() -> (Arc<Rig>, User, Vec<ObjectId>) {
    let rig = Rig::with(easy_settings(), true).await;
    let (alice, mut objects) = (rig.user(0).await, Vec::new());
    for name in 0..OBJECTS {
        objects.push(alice.put(&name.to_string(), "x").await.unwrap().stamp().object);
    }
    pass(&rig, in_short_seasons, Verdict::Verified).await;
    (rig, alice, objects)
}

fn in_short_seasons(verifier: Verifier) -> Verifier {
    verifier.short_seasons(SEASON)
}

/// Ends an epoch first.
async fn pass(rig: &Arc<Rig>, tune: fn(Verifier) -> Verifier, verdict: Verdict) -> Asked {
    rig.close_epoch().await;
    let asked = Arc::<Mutex<Asked>>::default();
    let noted = asked.clone();
    rig.intercept(move |exchange| {
        let noted = noted.clone();
        async move {
            let reply = exchange.forward().await;
            if !matches!(reply.read(), Some(Rejection::Work { .. })) {
                let noted = &mut *noted.lock().unwrap();
                let window = exchange.call::<ListHeads>().map(|call| call.object);
                noted.windows.extend(window.filter(|object| *object != beside_the_list()));
                noted
                    .anchors
                    .extend(exchange.call::<ProveHead>().map(|call| (call.object, call.epoch)));
                noted.lists += exchange.call::<ListChanges>().iter().count();
            }
            reply
        }
    });
    let report = tune(rig.verifier(0).await).verify().await.unwrap();
    assert_eq!(report.verdict, verdict, "{report:#?}");
    rig.stop_intercepting();
    std::mem::take(&mut asked.lock().unwrap())
}

#[tokio::test]
async fn a_pass_asks_only_about_what_changed_unless_it_is_to_check_in_full() {
    let (rig, alice, objects) = clinic().await;
    let stamp = alice.put("3", "y").await.unwrap().stamp();
    let asked = pass(&rig, |verifier| verifier, Verdict::Verified).await;
    assert_eq!((asked.windows, asked.anchors.len(), asked.lists), (vec![objects[3]], 0, 1));
    assert_eq!(alice.verdict(stamp).await.unwrap(), Verdict::Verified);
    let asked = pass(&rig, |verifier| verifier.full(true), Verdict::Verified).await;
    assert_eq!((asked.windows.len(), asked.lists), (OBJECTS, 0));
    assert_eq!(pass(&rig, |verifier| verifier, Verdict::Verified).await.windows, []);
}

#[tokio::test]
async fn each_anchor_is_checked_once_for_each_object_and_not_all_at_once() {
    let (rig, _, objects) = clinic().await;
    let mut passes = Vec::new();
    for _ in 2..3 * SEASON - 1 {
        let asked = pass(&rig, in_short_seasons, Verdict::Verified).await;
        assert_eq!(asked.windows, []);
        passes.push(asked.anchors);
    }
    assert!(passes.iter().filter(|anchors| !anchors.is_empty()).count() > 4);
    for object in objects {
        let own = passes.iter().flatten().filter(|(asked, _)| *asked == object);
        assert_eq!(Vec::from_iter(own.map(|(_, anchor)| anchor.0)), [SEASON - 1, 2 * SEASON - 1]);
    }
}

#[tokio::test]
async fn a_new_object_is_checked_at_every_anchor_with_the_lists_that_the_home_has_kept() {
    let (rig, alice, _) = clinic().await;
    for _ in 0..40 {
        rig.close_epoch().await;
    }
    pass(&rig, in_short_seasons, Verdict::Verified).await;
    let new = alice.put("new", "x").await.unwrap().stamp().object;
    let asked = pass(&rig, in_short_seasons, Verdict::Verified).await;
    let anchors = asked.anchors.iter().filter(|(object, _)| *object == new);
    // The window of its creation shows the others.
    assert_eq!(Vec::from_iter(anchors.map(|(_, anchor)| anchor.0)), [7, 15, 23]);
    assert_eq!((asked.windows, asked.lists), (vec![new], 1));

    std::fs::write(rig.home(0).join("lists/31"), "damaged").unwrap();
    alice.put("newer", "x").await.unwrap();
    assert_eq!(pass(&rig, in_short_seasons, Verdict::Verified).await.lists, 2);
}

#[tokio::test]
async fn an_epoch_without_a_list_is_checked_for_every_object() {
    let (rig, _, _) = clinic().await;
    // Its keeper leaves the seal of the epoch before in the map, as a released one does.
    rig.restart_with(|settings| settings.retention = Some(Retention::Epochs(4095))).await;
    let asked = pass(&rig, in_short_seasons, Verdict::Verified).await;
    assert_eq!(asked.windows.len(), OBJECTS);
    assert_eq!(rig.backend().records.row(&keys::change_page(Epoch(2), 0)), None);
    rig.restart_with(|settings| settings.retention = Some(Retention::Epochs(4096))).await;
    assert_eq!(pass(&rig, in_short_seasons, Verdict::Verified).await.windows, []);
}

#[tokio::test]
async fn lists_that_are_not_given_never_pass_for_a_reason_to_ask_about_everything_in_silence() {
    let (rig, _, _) = clinic().await;
    let tag = Tag::of(rig.identity.public.id(), Epoch(0), beside_the_list());
    let true_page = rig.backend().records.row(&keys::change_page(Epoch(1), 0)).unwrap();
    let page =
        |len, tags| Page { seal: Seal { len, ..true_page.seal }, number: 0, tags: vec![tag; tags] };
    for (reply, verdict, windows) in [
        (Reply::of(&Changes(vec![page(u32::MAX, 1)])), Verdict::Unverifiable, OBJECTS),
        (Reply::of(&Changes(vec![page(0, 2048); 32])), Verdict::Unverifiable, OBJECTS),
        (Reply::of(&true_page), Verdict::Unverifiable, OBJECTS),
        (Reply::rejecting(Rejection::Busy), Verdict::Pending, 0),
    ] {
        rig.lie(move |exchange| {
            let reply = exchange.call::<ListChanges>().map(|_| reply.clone());
            async move { if let Some(reply) = reply { reply } else { exchange.honestly().await } }
        });
        let asked = pass(&rig, |verifier| verifier, verdict).await;
        assert!(asked.windows.len() == windows && asked.lists <= 32, "{asked:?}");
        rig.verifier(0).await.acknowledge(None).await.unwrap();
    }
}

#[tokio::test]
async fn lists_that_cost_more_than_proofs_give_way_to_them() {
    let (rig, _, objects) = clinic().await;
    let false_epochs = FalseEpochs::on(&rig);
    false_epochs.padded(200_000).close(&rig, objects[0], false).await;
    let asked = pass(&rig, |verifier| verifier, Verdict::Verified).await;
    assert_eq!((asked.windows.len(), asked.lists), (OBJECTS, 1));
}

#[tokio::test]
async fn a_home_that_checks_in_full_still_sees_that_its_own_entries_are_listed() {
    let (rig, alice, objects) = clinic().await;
    alice.put("0", "y").await.unwrap();
    FalseEpochs::on(&rig).close(&rig, objects[0], false).await;
    pass(&rig, |verifier| verifier.full(true), Verdict::Misbehaved).await;
}

#[tokio::test]
async fn a_receipt_outlasts_a_list_that_is_withheld_or_put_off() {
    for (rejection, verdict) in
        [(Rejection::NoHistory, Verdict::Unverifiable), (Rejection::Busy, Verdict::Pending)]
    {
        let (rig, alice, objects) = clinic().await;
        alice.put("0", "y").await.unwrap();
        FalseEpochs::on(&rig).close(&rig, objects[0], false).await;
        let reply = Reply::rejecting(rejection);
        rig.intercept(move |exchange| {
            let reply = exchange.call::<ListChanges>().map(|_| reply.clone());
            async move { if let Some(reply) = reply { reply } else { exchange.forward().await } }
        });
        let verifier = rig.verifier(0).await.full(true);
        rig.close_epoch().await;
        let report = verifier.verify().await.unwrap();
        let behind = report.objects.iter().filter(|own| own.verified_through < report.final_epoch);
        assert_eq!(Vec::from_iter(behind.map(|own| own.object)), [objects[0]], "{report:#?}");
        assert_eq!(report.verdict, verdict);
        verifier.acknowledge(None).await.unwrap();
        pass(&rig, |verifier| verifier.full(true), Verdict::Misbehaved).await;
    }
}

#[tokio::test]
async fn the_last_receipt_is_held_against_its_list_after_a_released_verifier_has_settled_it() {
    let (rig, alice, objects) = clinic().await;
    alice.put("0", "y").await.unwrap();
    FalseEpochs::on(&rig).close(&rig, objects[0], false).await;
    let database = rusqlite::Connection::open(rig.home(0).join("state.db")).unwrap();
    let settle = "DELETE FROM journal; UPDATE objects SET verified_through = 2, watch_from = 3";
    database.execute_batch(settle).unwrap();
    pass(&rig, |verifier| verifier, Verdict::Misbehaved).await;
}

#[tokio::test]
async fn pages_of_an_epoch_that_got_no_list_are_passed_over() {
    let (rig, alice, _) = clinic().await;
    rig.restart_with(|settings| settings.retention = Some(Retention::Epochs(4095))).await;
    rig.close_epoch().await;
    let records = rig.backend().records;
    let seal =
        Seal { epoch: Epoch(2), ..records.row(&keys::change_page(Epoch(1), 0)).unwrap().seal };
    let tags = vec![Tag::of(rig.identity.public.id(), Epoch(0), beside_the_list()); 2048];
    for number in 0..160 {
        records
            .set(keys::change_page(Epoch(2), number), &Page { seal, number, tags: tags.clone() });
    }
    rig.restart_with(|settings| settings.retention = None).await;
    alice.put("0", "y").await.unwrap();
    assert_eq!(pass(&rig, |verifier| verifier, Verdict::Verified).await.lists, 2);
}

/// In the maps of this epoch and the next, and in an answer between them.
async fn deny_the_diary(rig: &Arc<Rig>, alice: &User, diary: ObjectId, absent: OpenReply) {
    let false_epochs = FalseEpochs::on(rig);
    show(rig, absent, false_epochs.close(rig, diary, true).await.next());
    assert!(alice.get("diary").await.is_err());
    false_epochs.tell_again(rig);
    false_epochs.close(rig, diary, true).await;
}

#[tokio::test]
async fn a_stranger_without_lists_looks_behind_an_anchor_that_others_may_not_have_checked() {
    let rig = Rig::with(easy_settings(), true).await;
    let (alice, mut hand) = (rig.user(0).await, rig.hand().await);
    let owner = hand.owner(&seed_of(&alice), "diary");
    let absent = hand.open(owner.object()).await;
    hand.create(&owner, &Acl::new()).await;
    for _ in 1..31 {
        rig.close_epoch().await;
    }
    deny_the_diary(&rig, &alice, owner.object(), absent).await;
    let report = in_short_seasons(rig.verifier(0).await).full(true).verify().await.unwrap();
    assert_eq!(report.verdict, Verdict::Misbehaved);
}

#[tokio::test]
async fn a_stranger_looks_at_the_last_epoch_without_a_list() {
    let rig = Rig::with(easy_settings(), true).await;
    rig.restart_with(|settings| settings.retention = Some(Retention::Epochs(4095))).await;
    let (alice, mut hand) = (rig.user(0).await, rig.hand().await);
    let owner = hand.owner(&seed_of(&alice), "diary");
    let absent = hand.open(owner.object()).await;
    hand.create(&owner, &Acl::new()).await;
    rig.close_epoch().await;
    rig.restart_with(|settings| settings.retention = None).await;
    for _ in 2..31 {
        rig.close_epoch().await;
    }
    deny_the_diary(&rig, &alice, owner.object(), absent).await;
    let report = rig.verifier(0).await.short_seasons(1024).verify().await.unwrap();
    assert_eq!(report.verdict, Verdict::Misbehaved);
}

#[tokio::test]
async fn a_false_head_that_nobody_was_shown_and_that_was_put_back_takes_the_full_check() {
    for (tune, verdict) in [
        (in_short_seasons as fn(_) -> _, Verdict::Verified),
        (|v: Verifier| v.full(true), Verdict::Misbehaved),
    ] {
        let (rig, _, objects) = clinic().await;
        FalseEpochs::on(&rig).close(&rig, objects[0], true).await;
        pass(&rig, tune, verdict).await;
    }
}

#[tokio::test]
async fn an_anchor_that_is_owed_is_checked_whatever_the_server_does_next() {
    for is_withheld in [false, true] {
        let (rig, _, objects) = clinic().await;
        while Forge::new(&rig, objects[0]).epoch().0 < SEASON - 1 {
            rig.close_epoch().await;
        }
        FalseEpochs::on(&rig).close(&rig, objects[0], true).await;
        // No anchor is due yet in a longer season.
        let database = rusqlite::Connection::open(rig.home(0).join("state.db")).unwrap();
        database.execute("UPDATE trails SET due = 1000", []).unwrap();
        while Forge::new(&rig, objects[0]).epoch().0 < 34 {
            rig.close_epoch().await;
        }
        pass(&rig, in_short_seasons, Verdict::Verified).await;
        rig.restart_with(|settings| settings.retention = Some(Retention::Epochs(2))).await;
        if is_withheld {
            rig.lie(async |exchange| match exchange.call::<ProveHead>() {
                Some(_) => Reply::rejecting(Rejection::NoHistory),
                None => exchange.honestly().await,
            });
        }
        let verdict = if is_withheld { Verdict::Unverifiable } else { Verdict::Misbehaved };
        pass(&rig, in_short_seasons, verdict).await;
    }
}

#[tokio::test]
async fn a_damaged_trail_is_an_alarm_and_the_check_goes_on() {
    let (rig, alice, _) = clinic().await;
    let database = rusqlite::Connection::open(rig.home(0).join("state.db")).unwrap();
    database.execute("UPDATE trail_heads SET head = x'00'", []).unwrap();
    alice.put("3", "y").await.unwrap();
    pass(&rig, in_short_seasons, Verdict::Unverifiable).await;
    assert_eq!(rig.verifier(0).await.acknowledge(None).await.unwrap(), 1);
    alice.put("3", "z").await.unwrap();
    pass(&rig, in_short_seasons, Verdict::Verified).await;
}
