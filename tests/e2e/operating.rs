//! A server as its operator meets it.

use crate::support::process::{Cluster, start_server};
use crate::support::{eventually, files_under};

#[test]
fn epochs_close_by_themselves_and_verify_can_wait_for_them() {
    let cluster = Cluster::with_settings("epoch = '300ms'");
    let alice = cluster.person("alice");
    let written = alice.pipe(&["put", "chart", "-", "--json"], b"x").exits(0).json();
    let report = alice.json(&["verify", "--wait"]);
    assert!(report["objects"][0]["verified_through"].as_u64() >= written["epoch"].as_u64());
}

#[test]
fn with_the_ledger_away_the_server_serves_and_publishes_later() {
    let mut cluster = Cluster::start();
    let alice = cluster.person("alice");
    cluster.ledger = None;
    for content in ["1", "2"] {
        alice.put("chart", content);
        cluster.close_epoch_of("data").fails_with("ledger cannot be reached");
        cluster.restart();
    }
    assert_eq!(alice.run(&["verify", "--json"]).exits(4).json()["verdict"], "pending");
    cluster.restart_ledger();
    assert_eq!(alice.json(&["verify", "--wait"])["final_epoch"], 2);
}

#[test]
fn a_folder_has_one_server_and_keeps_its_first_choices() {
    let mut cluster = Cluster::embedded("");
    let other = Cluster::start();
    let start = |cluster: &Cluster, ledger| {
        std::fs::remove_file(cluster.path("data.log")).unwrap();
        start_server(cluster.folder.path(), "data", "127.0.0.1:0", ledger).err().unwrap()
    };
    assert!(start(&cluster, None).contains("another server is running"));
    cluster.person("alice").put("chart", "still served");
    cluster.stop();
    assert!(start(&cluster, other.ledger_url.as_deref()).contains("not the ledger"));
    for (setting, cause) in
        [("records = 'sled'", "server copy"), ("token_bytes = 8388608", "for good")]
    {
        std::fs::write(cluster.path("server.toml"), setting).unwrap();
        assert!(start(&cluster, None).contains(cause));
    }
    std::fs::write(cluster.path("server.toml"), "").unwrap();
    cluster.restart();

    cluster.stop();
    let mut key = std::fs::read(cluster.path("data/server.key")).unwrap();
    key[30] ^= 1;
    std::fs::write(cluster.path("data/server.key"), key).unwrap();
    assert!(start(&cluster, None).contains("the keys are damaged"));
    std::fs::remove_file(cluster.path("data/server.key")).unwrap();
    assert!(start(&cluster, None).contains("server.key is missing"));
}

#[test]
fn a_deep_folder_still_has_its_admin_socket() {
    let cluster = Cluster::start();
    let deep = "d".repeat(150);
    let _server = start_server(cluster.folder.path(), &deep, "127.0.0.1:0", None).unwrap();
    assert_eq!(cluster.close_epoch_of(&deep).exits(0).json()["epoch"], 1);
}

#[test]
fn large_content_lives_in_files_until_it_is_replaced() {
    let cluster = Cluster::embedded("grace = '0s'");
    let (alice, content) = (cluster.person("alice"), cluster.path("data/content"));
    alice.put("chart", vec![1; 5 << 20]);
    let files = files_under(&content);
    assert_eq!(files.len(), 2);

    // Damage on disk never reaches a reader.
    for file in files {
        let mut bytes = std::fs::read(&file).unwrap();
        bytes[5000] ^= 1;
        std::fs::write(file, bytes).unwrap();
    }
    assert!(
        alice.run(&["get", "chart"]).fails_with("not what its writer signed").stdout.is_empty()
    );
    alice.put("chart", "small");
    eventually(|| files_under(&content).is_empty());
}
