//! Only what is about a folder has a version that a build without folders refuses.

use ghostor_proto::wire::*;
use ghostor_proto::*;
use ghostor_server::internal::keys;

use super::scene::*;
use crate::support::hand::Draft;
use crate::support::rig::Rig;

fn version_of<T: Format>(value: &T) -> u8 {
    value.encode()["ghostor/\0".len() + T::LABEL.len()]
}

#[tokio::test]
async fn messages_have_version_2_if_they_carry_a_folders_manifest() {
    let (_rig, mut scene) = Scene::start().await;
    let owner = scene.hand.owner(&Seed::generate(), "plain");
    let (plain_keys, plain) = scene.hand.create(&owner, &Acl::new()).await;
    let commit = scene.draft(list(&[], &[])).await;
    assert_eq!(version_of(&commit.submit), 2);
    scene.enter(&commit).await.unwrap();
    let folder = scene.look().await.clone();

    for (view, key, version) in [(&plain, &plain_keys.read, 1), (&folder, &scene.keys.read, 2)] {
        let get = Draft::new(view, key, Operation::Get);
        let reply = scene.hand.submit(&get).await.unwrap();
        assert_eq!(
            [version_of(&get.submit), version_of(view), version_of(&reply)],
            [1, version, version]
        );
        let SubmitReply::Entered { receipt, manifest: Some(installed) } = reply else { panic!() };
        assert_eq!(receipt.claim().state.manifest, Some(installed.manifest.digest()));
        assert_eq!(Some(installed), view.manifest);
    }
    let mut newer = folder.encode();
    newer["ghostor/open-reply\0".len()] = 3;
    assert!(OpenReply::decode(&newer).unwrap_err().to_string().contains("upgrade Ghostor"));
    let asked_of_an_old_server = Describe::decode(&DescribeSegments.encode());
    crate::assert_matches!(asked_of_an_old_server, Err(DecodeError::Newer { .. }));
}

#[tokio::test]
async fn the_first_folder_raises_the_version_of_the_records_for_good() {
    let rig = Rig::start().await;
    let version = || version_of(&rig.backend().records.row(&keys::calendar()).unwrap());
    let mut hand = rig.hand().await;
    hand.create(&hand.owner(&Seed::generate(), "plain"), &Acl::new()).await;
    rig.close_epoch().await;
    assert_eq!(version(), 1);
    Scene::at(hand).await;
    assert_eq!(version(), 2);
    rig.close_epoch().await;
    assert_eq!(version(), 2);
}
