//! Ranges, each answered by itself.

use ghostor_proto::segment::*;
use ghostor_proto::{Rejection, Seq};

use super::scene::*;
use crate::support::hand::Hand;
use crate::support::process::Cluster;

#[tokio::test]
async fn each_range_is_answered_by_itself_and_makes_no_entry() {
    let (_rig, mut scene) = Scene::start().await;
    let (small, large, unknown) = (scene.put(4).await, scene.hold(FULL).await, Sample::of(1));
    let before = scene.hand.prepare(&scene.view, &scene.write).await.seq;
    let wanted = [
        (&large, 255, 1, true),
        (&unknown, 0, 1, false),
        (&small, 1, 3, true),
        (&small, 3, 2, false),
        (&large, 3, 70, true),
        (&large, 255, 2, false),
        (&large, u32::MAX, 2, false),
        (&small, 0, 1, true),
    ];
    let ranges = wanted.map(|(sample, first, count, _)| sample.blocks(first, count));
    let due = wanted.map(|(sample, first, count, is_there)| {
        is_there.then(|| {
            sample.bytes[first as usize * BLOCK_BYTES..][..count as usize * BLOCK_BYTES].to_vec()
        })
    });
    assert!(scene.read(&ranges).await.unwrap() == due);
    assert_eq!(scene.hand.prepare(&scene.view, &scene.write).await.seq, Seq(before.0 + 1));
}

#[tokio::test]
async fn a_read_may_reach_its_limits_and_no_further() {
    let (_rig, mut scene) = Scene::start().await;
    let sample = scene.hold(FULL).await;
    let most: Vec<_> = (0..512).map(|n| sample.blocks(n % FULL, 1)).collect();
    let found = scene.read(&most).await.unwrap();
    assert!(found.into_iter().flatten().collect::<Vec<_>>().concat() == sample.bytes.repeat(2));
    for ranges in [
        vec![sample.blocks(0, 1); 513],
        vec![sample.whole(), sample.whole(), sample.blocks(0, 1)],
        vec![sample.blocks(0, u32::MAX), sample.blocks(0, 2)],
        vec![sample.blocks(0, 0)],
    ] {
        let rejection = scene.read(&ranges).await.err();
        crate::assert_matches!(rejection, Some(Rejection::Invalid(_)));
    }
}

#[tokio::test]
async fn readers_who_stall_shut_nobody_out() {
    let cluster = Cluster::hosted();
    let mut scene = Scene::at(Hand::to(&cluster.address).await).await;
    let (large, small) = (scene.hold(FULL).await, scene.hold(2).await);
    // Together they take all the memory for reads.
    let mut stalled = Vec::new();
    for _ in 0..8 {
        let mut hand = scene.hand.another();
        let answer = hand.fetch(&scene.reading(&[large.whole(); 2]), &[]).await.unwrap();
        stalled.push((hand, answer));
    }
    let ranges =
        [large.blocks(9, 20), small.blocks(1, 2), small.whole(), large.blocks(u32::MAX, 2)];
    let middle = large.bytes[9 * BLOCK_BYTES..29 * BLOCK_BYTES].to_vec();
    assert!(scene.read(&ranges).await.unwrap() == [Some(middle), None, Some(small.bytes), None]);
}
