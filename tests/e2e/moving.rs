//! `ghostor server copy`.

use ghostor_proto::Rejection;

use crate::assert_matches;
use crate::support::hand::Hand;
use crate::support::process::{Cluster, EASY_WORK, start_server, text};
use crate::support::{copy_folder, files_under, noise};

/// Fills the server, moves it with `flags` in the middle of an epoch, and has its users go on.
pub async fn users_go_on_across(cluster: &mut Cluster, flags: &[&str]) {
    let tag = rand::random::<u32>();
    let [alice, bob] = ["alice", "bob"].map(|name| cluster.person(&format!("{name}-{tag}")));
    let scan = noise(5 << 20);
    alice.put("scan", &scan);
    alice.put("chart", "first");
    alice.share("chart", &bob, &["--write"]);
    let closed = cluster.close_epoch();
    alice.ok(&["verify"]);
    bob.put("chart", noise(100_000));
    let mut hand = Hand::to(&cluster.address).await;
    let token = hand.token().await;
    hand.call(&hand.spending(&token), &[]).await.unwrap();

    cluster.admin("copy", "data", flags).fails_with("another server is running");
    cluster.stop();
    assert_eq!(
        cluster.admin("copy", "data", &[flags, &["--json"]].concat()).exits(0).json()["damaged"],
        0
    );
    cluster.admin("copy", "data", flags).fails_with("in those stores already");
    std::fs::write(cluster.path("server.toml"), EASY_WORK).unwrap();
    // The files that were left behind must be of no more use.
    if flags.contains(&"--blobs") {
        files_under(&cluster.path("data/content"))
            .iter()
            .for_each(|file| std::fs::remove_file(file).unwrap());
    }
    cluster.restart();

    assert!(alice.run(&["get", "chart"]).exits(0).stdout == noise(100_000));
    assert!(alice.run(&["get", "scan"]).exits(0).stdout == scan);
    bob.put("chart", "after");
    let mut hand = Hand::to(&cluster.address).await;
    assert_matches!(
        hand.call(&hand.spending(&token), &[]).await,
        Err(Rejection::TokenSpent { .. })
    );
    assert_eq!(cluster.close_epoch(), closed + 1);
    for person in [&alice, &bob] {
        assert_eq!(person.json(&["verify"])["objects"][0]["verified_through"], closed + 1);
    }
    cluster.admin("scrub", "data", &[]).exits(0);
}

#[tokio::test]
async fn a_server_moves_to_another_engine_and_another_disk() {
    let mut cluster = Cluster::embedded("");
    let disk = format!("file://{}", text(&cluster.path("disk")));
    users_go_on_across(&mut cluster, &["--records", "sled", "--blobs", &disk]).await;
    std::fs::remove_dir_all(cluster.path("data/records")).unwrap();
    users_go_on_across(&mut cluster, &["--records", "fjall"]).await;
}

#[test]
fn a_copy_that_fails_leaves_the_server_where_it_was() {
    let [mut cluster, other] = [""; 2].map(Cluster::embedded);
    let alice = cluster.person("alice");
    alice.put("chart", noise(100_000));
    other.person("bob").put("chart", noise(100_000));
    cluster.stop();
    let taken = format!("file://{}", text(&other.path("data/content")));
    for (flags, cause) in [
        (["--blobs", &taken], "content store is not empty"),
        (["--blobs", "content"], "must be an s3:// URL"),
        (["--records", "mysql://me:hunter2@db"], "must be `fjall`, `sled` or"),
        (["--records", "postgres://me:hunter2@127.0.0.1:1/x"], "PostgreSQL at 127.0.0.1:1"),
    ] {
        assert!(
            !cluster.admin("copy", "data", &flags).fails_with(cause).stderr.contains("hunter2")
        );
    }
    cluster.restart();
    assert!(alice.run(&["get", "chart"]).exits(0).stdout == noise(100_000));
}

#[test]
fn a_server_does_not_start_on_stores_that_it_has_left_or_never_had() {
    let mut cluster = Cluster::embedded("");
    cluster.person("alice").put("chart", noise(100_000));
    cluster.stop();
    let [disk, empty] =
        ["disk", "empty"].map(|name| format!("file://{}", text(&cluster.path(name))));
    cluster.admin("copy", "data", &["--records", "sled", "--blobs", &disk]).exits(0);
    let refusal = |data: &str, settings: &str| {
        std::fs::write(cluster.path("server.toml"), settings).unwrap();
        start_server(cluster.folder.path(), data, "127.0.0.1:0", None).err().unwrap()
    };
    assert!(refusal("data", "records = 'fjall'").contains("records are in sled"));
    assert!(
        refusal("data", &format!("blobs = '{empty}'"))
            .contains("does not hold this server's content")
    );
    copy_folder(&cluster.path("data"), &cluster.path("forgetful"));
    std::fs::remove_file(cluster.path("forgetful/storage")).unwrap();
    assert!(refusal("forgetful", "").contains("not this folder's records"));
}

#[test]
fn what_a_failed_copy_left_never_passes_for_the_servers_store() {
    let mut cluster = Cluster::embedded("");
    cluster.person("alice").put("chart", noise(100_000));
    cluster.stop();
    let [abandoned, second] =
        ["abandoned", "second"].map(|name| format!("file://{}", text(&cluster.path(name))));
    // Reading a folder fails, and not as a lost file would.
    let (file, aside) =
        (files_under(&cluster.path("data/content")).remove(0), cluster.path("aside"));
    std::fs::rename(&file, &aside).unwrap();
    std::fs::create_dir(&file).unwrap();
    for _ in 0..2 {
        cluster.admin("copy", "data", &["--blobs", &abandoned]).fails_with("directory");
    }
    std::fs::remove_dir(&file).unwrap();
    std::fs::rename(aside, file).unwrap();
    cluster.admin("copy", "data", &["--blobs", &second]).exits(0);
    cluster
        .admin("copy", "data", &["--records", "sled", "--blobs", &abandoned])
        .fails_with("not empty");
}
