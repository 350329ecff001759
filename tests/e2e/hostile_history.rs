//! A server that answers for ever, slowly or hugely costs the verifier little, and does not keep it
//! from the other objects.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

use ghostor_proto::wire::{Entries, ListEntries, ListHeads};
use ghostor_proto::{ObjectId, Operation, Outcome, Rejection};
use ghostor_verifier::{Report, Verdict};

use crate::lies::Forge;
use crate::support::backend::{Ending, Reply};
use crate::support::hand::{Draft, seed_of};
use crate::support::rig::Exchange;
use crate::support::world::{ALICE, CHART, World};

fn subject(exchange: &Exchange) -> Option<ObjectId> {
    let heads = exchange.call::<ListHeads>().map(|call| call.object);
    let heads = heads.filter(|object| *object != ghostor_proto::changes::beside_the_list());
    heads.or(exchange.call::<ListEntries>().map(|call| call.object))
}

/// Verifies twelve objects while `answer` edits each reply about the chart. Returns the chart's
/// verdict and why it is delayed; the others must be verified.
async fn chart_under(answer: fn(Reply) -> Reply) -> (Verdict, String) {
    let World { rig, users, chart, .. } = World::new(true).await;
    for n in 0..11 {
        users[ALICE].put(&format!("other-{n}"), "x").await.unwrap();
    }
    rig.close_epoch().await;
    rig.intercept(move |exchange| async move {
        let reply = exchange.forward().await;
        if subject(&exchange) == Some(chart) && reply.status.is_success() {
            answer(reply)
        } else {
            reply
        }
    });
    let verifier = rig.verifier(ALICE).await.time_per_object(Duration::from_secs(2));
    let others_pass = |report: &Report| {
        report.objects.iter().all(|o| o.object == chart || o.verdict == Verdict::Verified)
    };
    // On a busy machine an honest answer can miss the limit too, and is then asked for again.
    let mut report = verifier.verify().await.unwrap();
    for _ in 0..20 {
        if !others_pass(&report) {
            report = verifier.verify().await.unwrap();
        }
    }
    assert!(others_pass(&report), "{report:#?}");
    let status = report.objects.into_iter().find(|status| status.object == chart).unwrap();
    (status.verdict, status.delay.unwrap_or_default())
}

#[tokio::test]
async fn an_answer_that_never_ends_is_given_up_on() {
    let (verdict, delay) =
        chart_under(|reply| Reply { ending: Ending::Silence, ..reply.cut_at(100) }).await;
    assert!(verdict == Verdict::Pending && delay.contains("took over 2s"), "{delay}");
}

#[tokio::test]
async fn a_huge_answer_is_refused_at_its_length() {
    let huge = |reply| Reply { body: [0xff; 64].to_vec().into(), ending: Ending::Silence, ..reply };
    let (verdict, delay) = chart_under(huge).await;
    assert!(verdict == Verdict::Pending && delay.contains("over the limit"), "{delay}");
}

#[tokio::test]
async fn entries_past_the_proven_head_are_not_read() {
    let padded = |reply: Reply| {
        reply.edit(|Entries(page): &mut Entries| {
            *page = page.iter().cycle().take(900).cloned().collect()
        })
    };
    assert_eq!(chart_under(padded).await.0, Verdict::Verified);
}

#[tokio::test]
async fn the_same_page_for_ever_is_an_alarm() {
    let first_only = |reply: Reply| {
        reply.edit(|Entries(page): &mut Entries| page.retain(|receipt| receipt.claim().seq.0 == 1))
    };
    assert_eq!(chart_under(first_only).await.0, Verdict::Unverifiable);
}

#[tokio::test]
async fn a_pass_that_the_server_drags_past_the_deadline_is_an_alarm() {
    let World { rig, users, .. } = World::new(true).await;
    for n in 0..15 {
        users[ALICE].put(&format!("other-{n}"), "x").await.unwrap();
    }
    rig.close_epoch().await;
    rig.intercept(async |exchange| match subject(&exchange) {
        Some(_) => Reply { ending: Ending::Silence, ..Reply::lost() },
        None => exchange.forward().await,
    });
    // Sixteen objects take two turns of eight, and the pass has time for one.
    let verifier = rig
        .verifier(ALICE)
        .await
        .time_per_object(Duration::from_secs(2))
        .deadline(Duration::from_secs(1));
    let report = verifier.verify().await.unwrap();
    assert!(
        report.alarms.iter().any(|alarm| alarm.message.contains("made a pass last")),
        "{report:#?}"
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn a_long_history_comes_in_pages_and_survives_an_outage() {
    let world = World::new(true).await;
    let (rig, mut hand) = (&world.rig, world.hand().await);
    let view = hand.open(world.chart).await;
    let read = hand.unlock(&view, &seed_of(&world.users[ALICE])).unwrap().read;
    for _ in 0..1100 {
        hand.enter(&Draft::new(&view, &read, Operation::Get)).await.unwrap();
    }
    world.users[ALICE].get(CHART).await.unwrap();
    rig.close_epoch().await;
    let pages = Arc::new(AtomicUsize::new(0));
    let counted = pages.clone();
    rig.intercept(move |exchange| {
        let pages = counted.clone();
        async move {
            let reply = exchange.forward().await;
            let is_second = reply.read::<Entries>().is_some() && pages.fetch_add(1, SeqCst) == 1;
            if is_second {
                Reply::rejecting(Rejection::Unavailable("restarting".into()))
            } else {
                reply
            }
        }
    });
    assert_eq!(rig.verify(ALICE).await.verdict, Verdict::Pending);
    let report = rig.verify(ALICE).await;
    assert_eq!(
        (report.verdict, report.is_delayed(), pages.load(SeqCst)),
        (Verdict::Verified, false, 4)
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn a_busy_object_keeps_its_progress_within_a_window() {
    let world = World::new(false).await;
    let (rig, forge, mut hand) =
        (&world.rig, Forge::new(&world.rig, world.chart), world.hand().await);
    let view = hand.open(world.chart).await;
    let read = hand.unlock(&view, &seed_of(&world.users[ALICE])).unwrap().read;
    // Honest reads, written straight into the records because that is quicker.
    let state = forge.last().state;
    for _ in 0..1 << 16 {
        forge.append(
            &Draft::new(&view, &read, Operation::Get).submit.request,
            Outcome::Read,
            state,
        );
    }
    let busy = rig.close_epoch().await;
    world.users[ALICE].get(CHART).await.unwrap();
    rig.close_epoch().await;

    let next_stretch = forge.last().seq.0 - 1;
    let serve_only = |from_next_stretch: bool| {
        rig.intercept(move |exchange| async move {
            match exchange.call::<ListEntries>() {
                Some(call) if (call.from.0 == next_stretch) != from_next_stretch => Reply::lost(),
                _ => exchange.forward().await,
            }
        });
    };
    serve_only(false);
    let status = rig.verify(ALICE).await.objects.remove(0);
    assert_eq!((status.verdict, status.verified_through), (Verdict::Pending, Some(busy)));
    serve_only(true);
    assert_eq!(rig.verify(ALICE).await.verdict, Verdict::Verified);
}
