//! When segments go, and that their room comes back.

use std::time::Duration;

use ghostor_proto::segment::*;
use ghostor_proto::*;
use ghostor_server::internal::rows::{Segment, Standing};
use ghostor_server::internal::{keys, rows};

use super::scene::*;
use crate::support::rig::Rig;

/// The rows in the tables of segments, their bytes and their grace periods.
fn rows_of_segments(rig: &Rig) -> usize {
    rig.backend().records.snapshot().keys().filter(|key| b"SBD".contains(&key[0])).count()
}

#[tokio::test]
async fn only_a_loose_segment_expires_and_it_can_be_uploaded_again() {
    let (rig, mut scene) = Scene::with(|settings| settings.staging_expiry = Duration::ZERO).await;
    let (held, small, large) =
        (scene.hold(FILED).await, scene.put(1).await, scene.put(FILED).await);
    let commit = scene.draft(list(&[&large], &[])).await;
    collect(&rig).await;
    assert!(scene.has(&held).await && !scene.has(&small).await && !scene.has(&large).await);
    assert_eq!((scene.usage().await, rig.blobs.count()), (usage(FILED, 0), 1));

    let names = vec![large.name];
    assert_eq!(scene.enter(&commit).await, Err(Rejection::SegmentsMissing { names }));
    scene.try_put(&large, Room::Paid).await.unwrap();
    assert_eq!(scene.enter(&commit).await, Ok(Outcome::Applied));
}

#[tokio::test]
async fn a_repeated_upload_starts_a_loose_segments_time_anew() {
    let (rig, mut scene) = Scene::start().await;
    let [forgotten, repeated] = [scene.put(1).await, scene.put(1).await];
    let folder = rows::FolderId { object: scene.owner.object(), born: Version(1) };
    let records = rig.backend().records;
    // As if both had been uploaded long ago.
    for name in [forgotten.name, repeated.name] {
        let (key, standing) = (keys::segment(folder, name), Standing::Loose { until: 1 });
        records.set(key.clone(), &Segment { standing, ..records.row(&key).unwrap() });
        records.set(keys::garbage(1), &rows::Garbage::Loose { folder, name });
    }
    scene.try_put(&repeated, Room::Paid).await.unwrap();
    collect(&rig).await;
    assert!(scene.has(&repeated).await && !scene.has(&forgotten).await);
}

#[tokio::test]
async fn a_dropped_segment_is_readable_in_its_grace_period_and_cannot_come_back() {
    let (rig, mut scene) = Scene::start().await;
    let (dropped, discarded, loose) =
        (scene.hold(FILED).await, scene.put(FILED).await, scene.put(1).await);
    scene.commit(&[], &[&dropped, &discarded]).await;
    scene.commit(&[], &[&dropped]).await;
    collect(&rig).await;
    assert!(scene.has(&dropped).await && scene.has(&loose).await && !scene.has(&discarded).await);
    assert_eq!((scene.usage().await, rig.blobs.count()), (usage(0, 1), 1));

    assert_eq!(scene.try_put(&dropped, Room::Paid).await, Err(Rejection::SegmentDropped));
    let (again, names) = (scene.draft(list(&[&dropped], &[])).await, vec![dropped.name]);
    assert_eq!(scene.enter(&again).await, Err(Rejection::SegmentsMissing { names }));
}

#[tokio::test]
async fn dropped_segments_go_after_their_grace_period_however_many_commits_dropped_them() {
    let (rig, mut scene) = Scene::with(|settings| settings.grace = Duration::ZERO).await;
    let mut last = scene.hold(FILED).await;
    for _ in 0..40 {
        let next = scene.put(1).await;
        scene.commit(&[&next], &[&last]).await;
        last = next;
    }
    collect(&rig).await;
    assert!(scene.has(&last).await);
    assert_eq!((rows_of_segments(&rig), rig.blobs.count()), (2, 0));
}

#[tokio::test]
async fn dropped_segments_take_at_most_four_times_the_credit() {
    let (rig, mut scene) = Scene::start().await;
    let mut dropped = Vec::new();
    for _ in 0..9 {
        let sample = scene.hold(FULL).await;
        scene.commit(&[], &[&sample]).await;
        dropped.push(sample);
    }
    collect(&rig).await;
    assert_eq!(rig.blobs.count(), 8);
    assert!(!scene.has(&dropped[0]).await && scene.has(&dropped[1]).await);
}

#[tokio::test]
async fn a_deleted_folder_leaves_nothing_after_its_grace_period() {
    let (rig, mut scene) = Scene::with(|settings| settings.grace = Duration::ZERO).await;
    let dropped = scene.hold(FILED).await;
    let (held, _loose) = (scene.hold(FILED).await, scene.put(FILED).await);
    // More than the collector takes in one step.
    let folder = rows::FolderId { object: scene.owner.object(), born: Version(1) };
    let segment = Segment { id: segment_id(&[]), blob: None, standing: Standing::Held };
    let row = |_| (keys::segment(folder, SegmentName::generate()).bytes, Some(segment.encode()));
    let records = rig.backend().records;
    crate::support::stores::off_the_runtime(|| {
        ghostor_server::internal::Records::commit(&records, (0..2500).map(row).collect()).unwrap()
    });
    scene.commit(&[], &[&dropped]).await;
    scene.delete().await;
    collect(&rig).await;
    assert_eq!((rows_of_segments(&rig), rig.blobs.count()), (0, 0));
    assert_eq!(scene.read(&[held.whole()]).await, Err(Rejection::NotAFolder));
}

#[tokio::test]
async fn a_folder_that_is_made_anew_is_empty_and_ends_the_old_ones_grace() {
    let (rig, mut scene) = Scene::start().await;
    let old = scene.hold(FILED).await;
    scene.delete().await;
    collect(&rig).await;
    assert!(scene.has(&old).await && scene.look().await.segments.is_none());

    let mut scene = Scene::of(scene.hand, scene.owner).await;
    assert!(!scene.has(&old).await && scene.usage().await == usage(0, 0));
    let new = Sample { name: old.name, ..Sample::of(FILED + 1) };
    scene.try_put(&new, Room::Paid).await.unwrap();
    collect(&rig).await;
    assert!(scene.has(&new).await);
    assert_eq!((scene.usage().await, rig.blobs.count()), (usage(0, FILED + 1), 1));

    scene.delete().await;
    scene.hand.create(&scene.owner, &Acl::new()).await;
    collect(&rig).await;
    assert_eq!((rows_of_segments(&rig), rig.blobs.count()), (0, 0));
}
