//! Who may upload and read.

use ghostor_proto::crypto::SigningKey;
use ghostor_proto::segment::Room;
use ghostor_proto::wire::*;
use ghostor_proto::*;

use super::scene::*;
use crate::assert_matches;
use crate::support::hand::solve;

#[tokio::test]
async fn an_upload_needs_the_current_write_key_or_the_owners() {
    let (_rig, mut scene) = Scene::start().await;
    let revoked = scene.write.clone();
    scene.rotate().await;
    for (key, is_taken) in [
        (SigningKey::generate(), false),
        (scene.keys.read.clone(), false),
        (revoked, false),
        (scene.write.clone(), true),
        (scene.owner.signing.clone(), true),
    ] {
        let sample = Sample::of(1);
        let upload =
            PutSegment { order: key.sign(scene.order(&sample, Room::Paid)), tokens: vec![] };
        let rejection = scene.hand.call(&upload, &sample.bytes).await.err();
        assert_eq!(rejection, (!is_taken).then_some(Rejection::WrongKey));
        assert_eq!(scene.has(&sample).await, is_taken);
    }
}

#[tokio::test]
async fn a_read_needs_the_current_read_key_and_ends_with_its_header() {
    let (_rig, mut scene) = Scene::start().await;
    let ranges = [scene.hold(1).await.whole()];
    let (earlier, revoked) = (scene.reading(&ranges), scene.keys.read.clone());
    assert_eq!(scene.hand.call(&earlier, &[]).await.unwrap().present, [true]);
    scene.rotate().await;
    for order in [
        scene.keys.read.sign(earlier.order.claim().clone()),
        earlier.order,
        revoked.sign(scene.read_order(&ranges)),
        SigningKey::generate().sign(scene.read_order(&ranges)),
    ] {
        assert_matches!(
            scene.hand.call(&ReadSegments { order }, &[]).await,
            Err(Rejection::WrongKey)
        );
    }
    assert!(scene.read(&ranges).await.unwrap()[0].is_some());
}

#[tokio::test]
async fn an_order_is_good_for_one_folder_on_one_server() {
    let (rig, mut scene) = Scene::start().await;
    let (sample, mut other) = (scene.hold(1).await, Scene::at(rig.hand().await).await);
    assert!(!other.has(&sample).await);
    let stolen = other.draft(list(&[&sample], &[])).await;
    assert_matches!(other.enter(&stolen).await, Err(Rejection::SegmentsMissing { .. }));
    other.commit(&[], &[&sample]).await;
    assert_eq!(scene.usage().await, usage(1, 0));

    let server = Hash::ZERO.into();
    let order = scene.write.sign(SegmentOrder { server, ..scene.order(&sample, Room::Paid) });
    let upload = PutSegment { order, tokens: vec![] };
    assert_invalid(scene.hand.call(&upload, &sample.bytes).await, "another server");
    let order = scene.keys.read.sign(ReadOrder { server, ..scene.read_order(&[sample.whole()]) });
    assert_invalid(scene.hand.call(&ReadSegments { order }, &[]).await, "another server");
}

#[tokio::test]
async fn both_calls_cost_work_that_is_good_once() {
    async fn costs_work(scene: &mut Scene, call: impl Call, attached: &[u8]) {
        let work = solve(&scene.view.challenge, &call);
        let mut send = async |work| match scene.hand.send(&call, work, attached).await {
            Err(Rejection::Work { problem, .. }) => Some(problem),
            other => other.map(|_| None).unwrap(),
        };
        assert_eq!(send(None).await, Some(WorkProblem::Missing));
        assert_eq!(send(Some(work.clone())).await, None);
        assert_eq!(send(Some(work)).await, Some(WorkProblem::Reused));
    }
    let (_rig, mut scene) = Scene::with(|settings| settings.work_bits = 4).await;
    let sample = Sample::of(FILED);
    let (upload, read) = (scene.upload(&sample, Room::Paid), scene.reading(&[sample.whole()]));
    costs_work(&mut scene, upload, &sample.bytes).await;
    costs_work(&mut scene, read, &[]).await;
}
