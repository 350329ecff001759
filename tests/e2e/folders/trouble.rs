//! The SDK behind a front that meddles: lost replies, expired segments, and servers that are old or greedy.

use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use futures_util::future::join_all;
use ghostor_proto::segment::Usage;
use ghostor_proto::wire::{
    Credit, DescribeSegments, Open, OpenReply, PutSegment, SegmentStored, Submit,
};
use ghostor_proto::{MAX_ENTRIES_PER_EPOCH, Operation, Rejection};
use ghostor_sdk::folder::Folder;
use ghostor_sdk::{Access, Error, User, Verdict};
use tokio::sync::{Notify, Semaphore};

use super::F;
use crate::assert_matches;
use crate::support::backend::Reply;
use crate::support::exposed::ExposedRecords;
use crate::support::noise;
use crate::support::rig::{Exchange, Rig};

async fn start() -> (Arc<Rig>, User, Folder) {
    let rig = Rig::start().await;
    let alice = rig.user(0).await;
    let folder = alice.folders().create(F).await.unwrap().into_inner();
    (rig, alice, folder)
}

fn operation(exchange: &Exchange) -> Option<Operation> {
    Some(exchange.call::<Submit>()?.request.claim().operation.clone())
}

async fn require_verified(rig: &Arc<Rig>, client: usize) {
    rig.stop_intercepting();
    rig.close_epoch().await;
    let report = rig.verify(client).await;
    assert_eq!((report.verdict, report.settled.len()), (Verdict::Verified, 0));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_segment_that_has_expired_goes_up_again_and_then_the_same_commit() {
    let (rig, _, folder) = start().await;
    let (commits, uploads) = (Arc::<Mutex<Vec<_>>>::default(), Arc::new(AtomicUsize::new(0)));
    let seen = commits.clone();
    rig.intercept(move |exchange| {
        if let Some(Operation::Commit { .. }) = operation(&exchange) {
            seen.lock().unwrap().push(exchange.call::<Submit>().unwrap().request);
        }
        let is_first = exchange.call::<PutSegment>().is_some() && uploads.fetch_add(1, SeqCst) == 0;
        async move {
            match is_first {
                true => Reply::of(&SegmentStored { usage: Usage::default(), credit: Credit(1) }),
                false => exchange.forward().await,
            }
        }
    });
    folder.put("file", noise(100_000)).await.unwrap();
    let commits = commits.lock().unwrap().clone();
    assert!(commits.len() == 2 && commits[0] == commits[1]);
    assert!(**folder.get("file").await.unwrap() == noise(100_000));
    require_verified(&rig, 0).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_server_cannot_have_one_segment_sent_a_thousand_times() {
    let (rig, _, folder) = start().await;
    let (uploads, commits) = (Arc::new(AtomicUsize::new(0)), AtomicUsize::new(0));
    let counted = uploads.clone();
    rig.intercept(move |exchange| {
        counted.fetch_add(exchange.call::<PutSegment>().iter().count(), SeqCst);
        let list = exchange.call::<Submit>().and_then(|submit| submit.segments);
        let missing = list.filter(|_| commits.fetch_add(1, SeqCst) == 0).map(|list| list.add[0]);
        async move {
            let Some(name) = missing else { return exchange.forward().await };
            Reply::rejecting(Rejection::SegmentsMissing { names: vec![name; 1000] })
        }
    });
    folder.put("file", "small").await.unwrap();
    assert!((3..10).contains(&uploads.load(SeqCst)), "{uploads:?}");
}

#[tokio::test(flavor = "multi_thread")]
async fn with_every_other_reply_cut_nothing_happens_twice() {
    let (rig, alice, folder) = start().await;
    let answered = Arc::<Mutex<std::collections::HashMap<String, usize>>>::default();
    rig.intercept(move |exchange| {
        let mut answered = answered.lock().unwrap();
        let count = answered.entry(exchange.path.clone()).or_default();
        *count += 1;
        let is_cut = *count % 2 == 1;
        async move {
            let reply = exchange.forward().await;
            let half = reply.body.len() / 2;
            if is_cut { reply.cut_at(half) } else { reply }
        }
    });
    let content = noise(9 << 20);
    folder.put("file", &content).await.unwrap();
    assert!(**folder.get("file").await.unwrap() == content);
    assert_eq!(folder.log("file").await.unwrap().len(), 1);
    assert_eq!((folder.credit().await.unwrap(), alice.token_balance().await.unwrap()), (2, 14));
    require_verified(&rig, 0).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn an_operation_follows_a_new_header_unless_it_leaves_its_user_out() {
    let (rig, _, folder) = start().await;
    let (bob, carol) = (rig.user(1).await, rig.user(2).await);
    let link = folder.share(&bob.id(), Access::Write).await.unwrap();
    bob.folders().add(F, &link).await.unwrap();
    let shared = bob.folders().open(F).unwrap();

    let mut change = shared.change().await.unwrap();
    change.put("one", noise(50_000)).await.unwrap();
    change.put("two", noise(50_001)).await.unwrap();
    folder.share(&carol.id(), Access::Read).await.unwrap();
    change.commit().await.unwrap();
    let view = shared.view().await.unwrap();
    folder.revoke(&carol.id()).await.unwrap();
    assert!(view.get("one").await.unwrap() == noise(50_000));

    let mut change = shared.change().await.unwrap();
    change.put("three", "too late").await.unwrap();
    folder.revoke(&bob.id()).await.unwrap();
    assert_matches!(view.get("two").await, Err(Error::NoAccess(_)));
    assert_matches!(change.commit().await, Err(Error::NoAccess(_)));
    assert_matches!(folder.get("three").await, Err(Error::PathNotFound(_)));
    require_verified(&rig, 1).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn look_ups_that_wait_share_the_next_get_and_not_the_one_under_way() {
    let (rig, _, folder) = start().await;
    let (gets, answered, gate) =
        (Arc::new(AtomicUsize::new(0)), Arc::new(Notify::new()), Arc::new(Semaphore::new(0)));
    let bob = rig.user(1).await;
    bob.folders().add(F, &folder.share(&bob.id(), Access::Write).await.unwrap()).await.unwrap();
    let shared = (gets.clone(), answered.clone(), gate.clone());
    rig.intercept(move |exchange| {
        let (gets, answered, gate) = shared.clone();
        async move {
            let reply = exchange.forward().await;
            if exchange.client == 0 && operation(&exchange) == Some(Operation::Get) {
                gets.fetch_add(1, SeqCst);
                answered.notify_one();
                drop(gate.acquire().await);
            }
            reply
        }
    });
    let early = tokio::spawn({
        let folder = folder.clone();
        async move { folder.stat().await.unwrap().files }
    });
    answered.notified().await;
    let late = join_all((0..50).map(|_| folder.stat()));
    let theirs = bob.folders().open(F).unwrap();
    theirs.put("file", "written while the first GET's answer is on its way").await.unwrap();
    let open_the_gate = async {
        // They are all waiting by the time this has gone through.
        theirs.put("file", "and again").await.unwrap();
        gate.add_permits(100);
    };
    let (late, ()) = tokio::join!(late, open_the_gate);
    assert_eq!(early.await.unwrap(), 0);
    assert!(late.into_iter().all(|stat| stat.unwrap().files == 1));
    assert!(gets.load(SeqCst) < 10, "{gets:?}");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_rollback_is_noticed_even_in_a_get_that_is_shared_with_one_who_knows_less() {
    let (rig, _, folder) = start().await;
    let (first, second) = (folder.change().await.unwrap(), folder.change().await.unwrap());
    let before = rig.backend().records.snapshot();
    folder.put("file", "to be rolled back").await.unwrap();
    let knowing = folder.change().await.unwrap();
    rig.restart_on(ExposedRecords::holding(before)).await;
    let (.., noticed) = tokio::join!(first.commit(), second.commit(), knowing.commit());
    assert_matches!(noticed, Err(Error::Contradiction(_)));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_long_change_does_not_commit_past_a_revocation_that_is_rolled_back() {
    let (rig, _, folder) = start().await;
    let bob = rig.user(1).await;
    folder.share(&bob.id(), Access::Read).await.unwrap();
    let mut change = folder.change().await.unwrap();
    change.put("file", "not for Bob").await.unwrap();
    let before = rig.backend().records.snapshot();
    folder.revoke(&bob.id()).await.unwrap();
    rig.restart_on(ExposedRecords::holding(before)).await;
    assert_matches!(change.commit().await, Err(Error::Contradiction(_)));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_home_that_has_used_its_share_of_an_epoch_waits_for_the_next() {
    let (rig, _, folder) = start().await;
    let epoch = folder.stat().await.unwrap().stamp().epoch;
    let fill = format!(
        "WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < {})
        INSERT INTO journal (object, epoch, noted_at, evidence)
        SELECT object, epoch, 0, x'' FROM n, (SELECT * FROM journal LIMIT 1)",
        MAX_ENTRIES_PER_EPOCH / 4
    );
    rusqlite::Connection::open(rig.home(0).join("state.db")).unwrap().execute_batch(&fill).unwrap();
    rig.intercept(|exchange| async move {
        let reply = exchange.forward().await;
        if exchange.call::<Open>().is_some() && OPENS.fetch_add(1, SeqCst) == 0 {
            exchange.rig.close_epoch().await;
        }
        assert!(exchange.call::<Submit>().is_none() || OPENS.load(SeqCst) > 1);
        reply
    });
    static OPENS: AtomicUsize = AtomicUsize::new(0);
    let stat = rig.impatient(0).await.folders().open(F).unwrap().stat().await.unwrap();
    assert!(stat.stamp().epoch > epoch);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_server_without_folders_says_so_and_nothing_is_spent_or_left_in_doubt() {
    let rig = Rig::start().await;
    let alice = rig.user(0).await;
    rig.intercept(|exchange| async move {
        match exchange.call::<DescribeSegments>() {
            Some(_) => Reply::rejecting(Rejection::Malformed("it has version 2".into())),
            None => exchange.forward().await,
        }
    });
    let before = alice.fetch_tokens(1).await.unwrap();
    assert_matches!(alice.folders().create(F).await, Err(Error::NoFolders));
    assert_eq!(alice.token_balance().await.unwrap(), before);
    assert!(rig.verify(0).await.objects.is_empty());
}

#[tokio::test(flavor = "multi_thread")]
async fn a_server_that_calls_a_folder_fuller_than_it_is_cannot_empty_the_wallet() {
    let (rig, alice, _) = start().await;
    let before = alice.token_balance().await.unwrap();
    rig.intercept(|exchange| async move {
        exchange.forward().await.edit(|reply: &mut OpenReply| {
            reply.segments = Some(Usage { held: reply.credit.0 * (8 << 20), loose: 0 });
        })
    });
    let options = rig.options(0).await.patience(Duration::ZERO);
    let folder = User::open_with(rig.home(0), options).await.unwrap().folders().open(F).unwrap();
    assert_matches!(folder.put("file", "small").await, Err(Error::FolderFull));
    assert!(before - alice.token_balance().await.unwrap() <= 3);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_change_is_one_commit_and_of_two_exclusive_ones_one_fails() {
    let (_rig, _, folder) = start().await;
    folder.put("inbox/scan", "image").await.unwrap();
    let (mut first, mut second) = (folder.change().await.unwrap(), folder.change().await.unwrap());
    for (change, text) in [(&mut first, "first"), (&mut second, "second")] {
        change.require_absent("lock").unwrap();
        change.put("lock", text).await.unwrap();
    }
    first.rename("inbox/scan", "labs/scan").unwrap();
    first.remove("inbox").unwrap();
    let before = folder.log("").await.unwrap().len();
    first.commit().await.unwrap();
    assert_matches!(second.commit().await, Err(Error::PathChanged(_)));
    assert_eq!(folder.log("").await.unwrap().len(), before + 1);
    assert_eq!(**folder.get("lock").await.unwrap(), *b"first");
    assert_eq!(**folder.get("labs/scan").await.unwrap(), *b"image");
}
