//! Names, hashes and room.

use ghostor_proto::segment::*;
use ghostor_proto::wire::*;
use ghostor_proto::*;

use super::scene::*;
use crate::assert_matches;
use crate::support::hand::Hand;
use crate::support::process::Cluster;

#[tokio::test]
async fn a_name_takes_one_content_and_a_repeat_takes_no_room() {
    let (rig, mut scene) = Scene::start().await;
    for blocks in [1, FILED] {
        let sample = scene.put(blocks).await;
        let other = Sample { name: sample.name, ..Sample::of(blocks) };
        for _loose_and_then_held in 0..2 {
            let before = scene.usage().await;
            assert_eq!(scene.try_put(&sample, Room::Paid).await, Ok(before));
            assert_eq!(scene.try_put(&other, Room::Paid).await, Err(Rejection::SegmentTaken));
            assert!(scene.usage().await == before && scene.has(&sample).await);
            scene.commit(&[&sample], &[]).await;
        }
    }
    assert_eq!((scene.usage().await, rig.blobs.count()), (usage(1 + FILED, 0), 1));
}

#[tokio::test]
async fn the_bytes_must_be_whole_blocks_and_the_ones_that_were_signed() {
    let (rig, mut scene) = Scene::start().await;
    let sample = Sample::of(FILED);
    let swapped =
        scene.hand.call(&scene.upload(&sample, Room::Paid), &Sample::of(FILED).bytes).await;
    assert_invalid(swapped, "not the one that was signed");
    for len in [0, 100, BLOCK_BYTES + 1, MAX_SEGMENT_BYTES + 1] {
        let odd = Sample { bytes: vec![1; len], ..sample.clone() };
        assert_invalid(scene.try_put(&odd, Room::Paid).await, "whole blocks");
    }
    let mut huge = scene.order(&sample, Room::Paid);
    huge.content.len = 1 << 40;
    let huge = PutSegment { order: scene.write.sign(huge), tokens: vec![] };
    assert_matches!(scene.hand.call(&huge, &[]).await, Err(Rejection::TooLarge { .. }));
    assert_eq!((scene.usage().await, rig.blobs.count()), (usage(0, 0), 0));
}

#[tokio::test]
async fn an_upload_must_fit_the_credit_and_may_bring_its_tokens() {
    // The limit on an object's size is for the root alone.
    let (rig, mut scene) = Scene::with(|settings| settings.max_object_bytes = 1024).await;
    scene.hold(FULL).await;
    assert_eq!(scene.try_put(&Sample::of(FULL), Room::Paid).await, Ok(usage(FULL, FULL)));
    let more = Sample::of(FILED);
    assert_eq!(scene.try_put(&more, Room::Paid).await, Err(Rejection::NeedsCredit { tokens: 1 }));
    assert_eq!(rig.blobs.count(), 2);

    let paying =
        PutSegment { tokens: vec![scene.hand.token().await], ..scene.upload(&more, Room::Paid) };
    for _and_again in 0..2 {
        let stored = scene.hand.call(&paying, &more.bytes).await.unwrap();
        assert_eq!((stored.usage, stored.credit), (usage(FULL, FULL + FILED), Credit(2)));
    }
}

#[tokio::test]
async fn a_full_folder_has_an_allowance_and_can_shrink_but_not_grow() {
    let (_rig, mut scene) =
        Scene::with(|settings| settings.segment_allowance_bytes = 4 << 20).await;
    let terms = scene.hand.call(&DescribeSegments, &[]).await.unwrap();
    assert_eq!(
        (terms.base_allowance_bytes, terms.loose_seconds, terms.grace_seconds),
        (4 << 20, 86_400, 3600)
    );
    let (old, _) = (scene.hold(FULL).await, scene.hold(FULL).await);
    // A 256th of the credit is two blocks.
    let (large, small, over) = (scene.put(FULL).await, scene.put(2).await, Sample::of(1));
    let needs_one = Rejection::NeedsCredit { tokens: 1 };
    assert_eq!(scene.try_put(&over, Room::Allowance).await, Err(needs_one.clone()));

    let growing = scene.draft(list(&[&small], &[])).await;
    assert_eq!(scene.enter(&growing).await, Err(needs_one));
    scene.commit(&[&small], &[&old, &large]).await;
    assert_eq!(scene.try_put(&over, Room::Paid).await, Ok(usage(FULL + 2, 1)));
}

#[tokio::test]
async fn only_a_folder_takes_segments() {
    let (_rig, mut scene) = Scene::start().await;
    let sample = Sample::of(1);
    let owner = scene.hand.owner(&Seed::generate(), "plain");
    let order = SegmentOrder { object: owner.object(), ..scene.order(&sample, Room::Allowance) };
    let upload = PutSegment { order: owner.signing.sign(order), tokens: vec![] };
    assert_matches!(scene.hand.call(&upload, &sample.bytes).await, Err(Rejection::NotAFolder));
    scene.hand.create(&owner, &Acl::new()).await;
    assert_matches!(scene.hand.call(&upload, &sample.bytes).await, Err(Rejection::NotAFolder));
    scene.delete().await;
    assert_eq!(scene.try_put(&sample, Room::Paid).await, Err(Rejection::NotAFolder));
}

#[tokio::test]
async fn many_uploads_at_once_are_each_counted_once() {
    let cluster = Cluster::hosted();
    let mut scene = Scene::at(Hand::to(&cluster.address).await).await;
    let samples: Vec<_> = [1, FILED].repeat(8).into_iter().map(Sample::of).collect();
    let uploads = samples.iter().chain(&samples).map(|sample| {
        let (mut hand, upload) = (scene.hand.another(), scene.upload(sample, Room::Paid));
        async move { hand.call(&upload, &sample.bytes).await.unwrap() }
    });
    futures_util::future::join_all(uploads).await;
    assert_eq!(scene.usage().await, usage(0, 8 * (1 + FILED)));
    for sample in &samples {
        assert!(scene.has(sample).await);
    }
}
