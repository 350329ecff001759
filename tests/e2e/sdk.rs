//! The SDK's calls, as an application makes them.

use std::sync::{Arc, Mutex};
use std::time::{Duration, SystemTime};

use ghostor_sdk::{Access, Error, GetOptions, PutOptions, User, Verdict, Version};

use crate::assert_matches;
use crate::support::process::Cluster;
use crate::support::rig::Rig;
use crate::support::{eventually, noise};

#[tokio::test]
async fn conditions_are_judged_by_receipts() {
    let rig = Rig::start().await;
    let alice = rig.user(0).await;
    let put =
        async |options| alice.put_with("chart", "x", options).await.map(|written| written.version);
    let (absent, at) =
        (|| PutOptions::default().if_absent(), |v| PutOptions::default().if_version(Version(v)));

    assert_matches!(put(at(1)).await, Err(Error::ConditionFailed { current: None }));
    assert_matches!(put(absent()).await, Ok(Some(Version(1))));
    assert_matches!(put(absent()).await, Err(Error::ConditionFailed { current: Some(Version(1)) }));
    assert_matches!(put(at(7)).await, Err(Error::ConditionFailed { current: Some(Version(1)) }));
    // Entries 2 and 3 are the GETs behind the two failures.
    assert_matches!(put(at(1)).await, Ok(Some(Version(5))));
    alice.delete("chart").await.unwrap();
    assert_matches!(put(at(6)).await, Err(Error::ConditionFailed { current: None }));
    assert_matches!(put(absent()).await, Ok(Some(Version(9))));
    rig.close_epoch().await;
    assert_eq!(rig.verify(0).await.verdict, Verdict::Verified);
}

#[tokio::test]
async fn sharing_keeps_content_version_and_metadata_and_deleting_ends_it() {
    let rig = Rig::start().await;
    let (alice, bob) = (rig.user(0).await, rig.user(1).await);
    let options = PutOptions::default().metadata("content-type", "text/plain");
    alice.put_with("chart", "first", options).await.unwrap();
    let link = alice.share("chart", &bob.id(), Access::Read).await.unwrap();
    bob.add("alice/chart", &link).await.unwrap();

    let read = bob.get("alice/chart").await.unwrap();
    assert_eq!(
        (&read.bytes[..], read.info.version, read.info.access),
        (&b"first"[..], Version(1), Access::Read)
    );
    assert_eq!(read.info.metadata["content-type"], "text/plain");
    assert_matches!(bob.put("alice/chart", "x").await, Err(Error::ReadOnly(_)));
    assert_matches!(bob.acl("alice/chart").await, Err(Error::NotOwner(_)));
    assert_matches!(bob.delete("alice/chart").await, Err(Error::NotOwner(_)));
    assert_matches!(bob.revoke("alice/chart", &alice.id()).await, Err(Error::NotOwner(_)));
    assert_matches!(alice.revoke("chart", &alice.id()).await, Err(Error::InvalidInput(_)));

    alice.share("chart", &bob.id(), Access::Write).await.unwrap();
    assert_eq!(alice.acl("chart").await.unwrap().into_inner(), [(bob.id(), Access::Write)].into());
    bob.put("alice/chart", "second").await.unwrap();
    assert!(alice.stat("chart").await.unwrap().metadata.is_empty());

    alice.delete("chart").await.unwrap();
    assert_matches!(bob.get("alice/chart").await, Err(Error::NotFound(_)));
    assert_matches!(bob.put("alice/chart", "x").await, Err(Error::NotFound(_)));
    assert_matches!(alice.delete("chart").await, Err(Error::NotFound(_)));
    alice.put("chart", "again").await.unwrap();
    assert_matches!(bob.get("alice/chart").await, Err(Error::NoAccess(_)));
    assert_eq!(alice.token_balance().await.unwrap(), 15, "credit outlives a deletion");
}

#[tokio::test]
async fn the_catalog_lists_in_byte_order_and_guards_its_names() {
    let rig = Rig::start().await;
    let (alice, bob) = (rig.user(0).await, rig.user(1).await);
    for name in ["b", "a/2", "a/1", "a%", "gone"] {
        alice.put(name, "x").await.unwrap();
    }
    alice.delete("gone").await.unwrap();
    assert_matches!(alice.get("never").await, Err(Error::NotFound(_)));
    bob.put("note", "x").await.unwrap();
    let link = bob.share("note", &alice.id(), Access::Read).await.unwrap();
    for name in ["a/3", "a/3", "gone"] {
        alice.add(name, &link).await.unwrap();
    }
    assert_matches!(alice.add("b", &link).await, Err(Error::NameTaken(_)));
    assert_matches!(alice.forget("b").await, Err(Error::InvalidInput(_)));
    alice.forget("gone").await.unwrap();

    let names = async |prefix| -> Vec<String> {
        alice.list(prefix).await.unwrap().into_iter().map(|listing| listing.name).collect()
    };
    assert_eq!(names("").await, ["a%", "a/1", "a/2", "a/3", "b"]);
    assert_eq!(names("a%").await, ["a%"]);
}

#[tokio::test]
async fn limits_and_progress_are_as_documented() {
    let rig = Rig::start().await;
    let alice = rig.user(0).await;
    let with_note = |len| PutOptions::default().metadata("k", "v".repeat(len));
    alice.put_with("chart", "x", with_note(7991)).await.unwrap();
    assert_matches!(
        alice.put_with("chart", "x", with_note(7992)).await,
        Err(Error::InvalidInput(_))
    );

    let (content, reports) = (noise(9 << 20), Arc::new(Mutex::new(Vec::new())));
    let log = || {
        let reports = reports.clone();
        move |bytes| reports.lock().unwrap().push(bytes)
    };
    alice.put_with("chart", &content, PutOptions::default().progress(log())).await.unwrap();
    assert_eq!(reports.lock().unwrap()[..3], [4 << 20, 8 << 20, 9 << 20]);
    alice.get_with("chart", GetOptions::default().range(5..).progress(log())).await.unwrap();
    assert_eq!(reports.lock().unwrap().last(), Some(&((9 << 20) - 5)));
}

#[tokio::test(flavor = "multi_thread")]
async fn the_largest_acl_works_and_takes_no_more() {
    let cluster = Cluster::start();
    let alice = User::init(cluster.path("alice"), &cluster.address).await.unwrap();
    let mut hand = crate::support::hand::Hand::to(&cluster.address).await;
    let members: Vec<_> = (0..4095).map(|_| ghostor_proto::Seed::generate()).collect();
    let acl = members.iter().map(|member| (member.user_id(), Access::Read)).collect();
    let (_, view) =
        hand.create(&hand.owner(&crate::support::hand::seed_of(&alice), "chart"), &acl).await;
    assert!(members.iter().step_by(500).all(|member| hand.unlock(&view, member).is_some()));

    let one_more = ghostor_proto::Seed::generate().user_id();
    assert_matches!(
        alice.share("chart", &one_more, Access::Read).await,
        Err(Error::InvalidInput(_))
    );
    // Spawned, to show that the calls are `Send`.
    let id = members[0].user_id();
    let revoke = tokio::spawn(async move {
        alice.revoke("chart", &id).await?;
        alice.put("chart", "x").await?;
        alice.get("chart").await?;
        alice.acl("chart").await
    });
    assert_eq!(revoke.await.unwrap().unwrap().len(), 4094);
}

#[tokio::test]
async fn the_time_of_a_write_is_kept_apart_from_metadata_and_outlasts_a_change_of_access() {
    let rig = Rig::start().await;
    let (alice, bob) = (rig.user(0).await, rig.user(1).await);
    let (second, before) = (Duration::from_secs(1), SystemTime::now());
    alice.put("chart", "x").await.unwrap();
    let written = alice.list("").await.unwrap()[0].last_seen.as_ref().unwrap().modified.unwrap();
    assert!(before < written + second && written <= SystemTime::now());

    eventually(|| SystemTime::now() > written + second);
    let link = alice.share("chart", &bob.id(), Access::Write).await.unwrap();
    bob.add("hers", &link).await.unwrap();
    let info = bob.stat("hers").await.unwrap();
    assert_eq!((info.modified, info.metadata.len()), (Some(written), 0));
    bob.put("hers", "y").await.unwrap();
    assert!(alice.stat("chart").await.unwrap().modified > Some(written));
}

#[test]
fn the_time_of_a_write_outlasts_a_migration() {
    let (old, new) = (Cluster::start(), Cluster::start());
    let alice = old.person("alice");
    alice.put("chart", "x");
    let modified = || alice.json(&["stat", "chart"])["modified"].as_str().unwrap().to_owned();
    let (written, then) = (modified(), SystemTime::now());
    eventually(|| SystemTime::now() > then + Duration::from_secs(1));
    alice.ok(&["migrate", &new.address.to_string()]);
    assert_eq!(modified(), written);
}
