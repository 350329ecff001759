//! A list takes effect with its COMMIT, and only then.

use ghostor_proto::segment::*;
use ghostor_proto::*;

use super::scene::*;
use crate::support::hand::{Draft, seal};

#[tokio::test]
async fn a_commit_that_loses_changes_nothing_and_its_list_is_not_checked() {
    let (_rig, mut scene) = Scene::start().await;
    let (held, loose) = (scene.hold(1).await, scene.put(2).await);
    let late = scene.draft(list(&[&loose], &[&held])).await;
    let lacking = scene.draft(list(&[&Sample::of(1)], &[])).await;
    scene.commit(&[], &[]).await;
    for loser in [late, lacking] {
        assert_eq!(scene.enter(&loser).await, Ok(Outcome::Conflict));
    }
    assert_eq!(scene.usage().await, usage(1, 2));
}

#[tokio::test]
async fn a_commit_that_lacks_segments_names_them_and_applies_once_they_are_there() {
    let (_rig, mut scene) = Scene::start().await;
    let (old, there) = (scene.hold(1).await, scene.put(2).await);
    let late = [Sample::of(4), Sample::of(8)];
    let commit = scene.draft(list(&[&late[0], &there, &late[1]], &[&old, &Sample::of(1)])).await;
    let names = vec![late[0].name, late[1].name];
    assert_eq!(scene.enter(&commit).await, Err(Rejection::SegmentsMissing { names }));
    assert_eq!(scene.usage().await, usage(1, 2));
    for sample in &late {
        scene.try_put(sample, Room::Paid).await.unwrap();
    }
    assert_eq!(scene.enter(&commit).await, Ok(Outcome::Applied));
    assert_eq!(scene.usage().await, usage(14, 0));
}

#[tokio::test]
async fn no_list_applies_twice() {
    let (_rig, mut scene) = Scene::start().await;
    let (kept, later) = (scene.put(1).await, Sample::of(2));
    let commit = scene.draft(list(&[&kept], &[&later])).await;
    let entry = scene.hand.enter(&commit).await.unwrap();
    // The list would discard this one.
    scene.try_put(&later, Room::Paid).await.unwrap();
    assert_eq!(scene.hand.enter(&commit).await, Ok(entry));
    scene.rotate().await;
    assert_eq!(scene.usage().await, usage(1, 2));
    assert!(scene.has(&kept).await && scene.has(&later).await);

    let (header, _) =
        Header::seal(&scene.owner, scene.view.statement.claim().header, &Acl::new()).unwrap();
    let set_acl = Draft::set_acl(&scene.view, &scene.owner.signing, header);
    let set_acl = set_acl.edited(|submit| submit.segments = commit.submit.segments);
    assert_invalid(scene.enter(&set_acl).await, "list of segments is not");
}

#[tokio::test]
async fn a_list_must_be_the_one_that_was_signed_and_within_bounds() {
    let (_rig, mut scene) = Scene::start().await;
    let held = scene.hold(1).await;
    let commit = scene.draft(list(&[&held], &[])).await;
    for other in [None, Some(list(&[], &[&held]))] {
        let swapped = commit.clone().edited(|submit| submit.segments = other);
        assert_invalid(scene.enter(&swapped).await, "list of segments is not");
    }
    let both_swapped = commit.edited(|submit| {
        let other = list(&[], &[&held]);
        submit.manifest = submit.manifest.take().map(|m| m.of_folder(Some(other.digest())));
        submit.segments = Some(other);
    });
    assert_invalid(scene.enter(&both_swapped).await, "manifest is not");

    let unknown = |count| std::iter::repeat_with(SegmentName::generate).take(count).collect();
    let too_long = SegmentList { add: vec![held.name], drop: unknown(MAX_LISTED_SEGMENTS) };
    for impossible in [list(&[&held], &[&held]), list(&[], &[&held, &held]), too_long] {
        let commit = scene.draft(impossible).await;
        assert_invalid(scene.enter(&commit).await, "too long, or has a name twice");
    }
    let names: Vec<_> = unknown(MAX_LISTED_SEGMENTS);
    let longest = scene.draft(SegmentList { add: names.clone(), drop: vec![] }).await;
    assert!(scene.enter(&longest).await == Err(Rejection::SegmentsMissing { names }));
    assert_eq!(scene.usage().await, usage(1, 0));

    let owner = scene.hand.owner(&Seed::generate(), "new");
    let view = scene.hand.open(owner.object()).await;
    assert_invalid(
        scene.enter(&creation(&view, &owner, Some(Hash::ZERO)).0).await,
        "no segments to list",
    );
}

#[tokio::test]
async fn a_write_to_a_folder_needs_a_condition() {
    let (_rig, mut scene) = Scene::start().await;
    let blind = scene.draft(list(&[], &[])).await.resigned(&scene.write, |request| {
        let Operation::Commit { expected, .. } = &mut request.operation else { unreachable!() };
        *expected = None;
    });
    assert_invalid(scene.enter(&blind).await, "needs a condition");
}

#[tokio::test]
async fn no_write_makes_an_object_of_a_folder_or_a_folder_of_an_object() {
    let (_rig, mut scene) = Scene::start().await;
    let prepare = scene.hand.prepare(&scene.view, &scene.write).await;
    for expected in [None, scene.view.version] {
        let commit = |manifest| Operation::Commit { prepare, manifest, expected };
        let plain =
            Draft::writing(&scene.view, &scene.write, seal(&scene.keys.object, b""), commit);
        assert_invalid(scene.enter(&plain).await, "stays a folder");
    }

    scene.owner = scene.hand.owner(&Seed::generate(), "plain");
    (scene.keys, scene.view) = scene.hand.create(&scene.owner, &Acl::new()).await;
    scene.write = scene.keys.write.clone().unwrap();
    let listing = scene.draft(list(&[], &[])).await;
    assert_invalid(scene.enter(&listing).await, "stays a folder");
}
