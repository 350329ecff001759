//! A server getting its checkpoints onto a chain that does not make it easy.

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};

use serde_json::json;

use super::node::*;
use crate::support::eventually;
use crate::support::process::{Cluster, Running, confirm_proof, ghostor, start_server};

fn begin_closing(cluster: &Cluster) -> Running {
    let mut close = ghostor();
    Running(
        close.args(["server", "close-epoch", "--data"]).arg(cluster.path("data")).spawn().unwrap(),
    )
}

/// Mines until the server sees `epoch` as final, with `before_each` before each block.
fn mine_until_final(node: &Anvil, cluster: &Cluster, epoch: u64, before_each: impl Fn()) {
    eventually(|| {
        before_each();
        node.mine(1);
        cluster.status()["published_epoch"] == epoch
    });
}

#[test]
#[ignore = "needs a node"]
fn honest_epochs_verify_once_they_are_final_and_a_rollback_is_proven() {
    let node = Anvil::start();
    let gas = |block: &str| {
        let used = node.ask("eth_getBlockByNumber", json!([block, false]))["gasUsed"].take();
        u64::from_str_radix(&used.as_str().unwrap()[2..], 16).unwrap()
    };
    let mut cluster = cluster_on(&node.url(), "");
    let (alice, doctor) = (cluster.person("alice"), cluster.person("doctor"));
    alice.put("chart", "first");
    alice.share("chart", &doctor, &["--write"]);
    doctor.put("chart", "second");
    assert_eq!(alice.run(&["verify", "--json"]).exits(4).json()["verdict"], "pending");
    cluster.copy_data("before-the-checkpoint");
    cluster.copy_data("stale");
    node.finalize();
    cluster.close_epoch();
    println!("gas: {} to deploy, and {} for a checkpoint", gas("0x1"), gas("latest"));
    assert!(gas("latest") < 300_000);

    let status = alice.json(&["ledger", "status"]);
    assert_eq!((&status["written_epoch"], &status["final_epoch"]), (&json!(1), &json!(0)));
    assert_eq!(alice.run(&["verify", "--json"]).exits(4).json()["verdict"], "pending");
    // An answer from an epoch that has ended is stale, final or not.
    let twin =
        start_server(cluster.folder.path(), "stale", "127.0.0.1:0", Some("http://127.0.0.1:1"))
            .unwrap();
    let (real, stale) = (cluster.address.endpoint.to_string(), twin.1.endpoint.to_string());
    let stranger = cluster.person("stranger");
    stranger.repoint(&real, &stale);
    stranger.run(&["get", "chart"]).contradicted();
    // Even what is not final shows an old copy for what it is.
    let refusal = cluster.admin("check", "before-the-checkpoint", &["--listen", "127.0.0.1:0"]);
    refusal.fails_with("did not make");
    node.finalize();
    alice.ok(&["verify"]);
    doctor.ok(&["verify"]);

    cluster.copy_data("copy");
    alice.put("chart", "third");
    cluster.put_back("copy");
    cluster.restart();
    assert_eq!(doctor.ok(&["get", "chart"]), "second");
    cluster.close_epoch();
    node.finalize();
    let report = alice.run(&["verify", "--json"]).exits(3).json();
    confirm_proof(
        Path::new(report["alarms"][0]["proof"].as_str().unwrap()),
        cluster.address.server,
    );
}

#[test]
#[ignore = "needs a node"]
fn what_a_reorganization_drops_is_published_again() {
    let node = Anvil::start();
    let cluster = cluster_on(&node.url(), "");
    let alice = cluster.person("alice");
    // First the contract itself, with epoch 0.
    node.ask("anvil_reorg", json!([2, []]));
    mine_until_final(&node, &cluster, 0, || ());

    alice.put("chart", "x");
    cluster.close_epoch();
    let last = node.ask("eth_getBlockByNumber", json!(["latest", true]));
    node.ask("anvil_reorg", json!([1, []]));
    let replacement = node.ask("eth_getBlockByNumber", json!([last["number"], true]));
    assert_eq!(
        (last["transactions"].as_array().unwrap().len(), &replacement["transactions"]),
        (1, &json!([]))
    );
    mine_until_final(&node, &cluster, 1, || ());
    alice.ok(&["verify"]);
}

#[test]
#[ignore = "needs a node"]
fn a_transaction_that_is_dropped_underpriced_or_cut_off_gets_through_once() {
    let (node, sends) = (Anvil::start(), Arc::new(AtomicUsize::new(0)));
    let counter = sends.clone();
    let url = node.front(move |request| {
        counter.fetch_add(usize::from(request["method"] == "eth_sendRawTransaction"), SeqCst);
        None
    });
    let mut cluster = cluster_on(&url, "");
    let alice = cluster.person("alice");
    node.ask("evm_setAutomine", json!([false]));
    let close_until_pooled = |cluster: &Cluster| {
        alice.put("chart", "x");
        let closing = begin_closing(cluster);
        eventually(|| node.ask("txpool_status", json!([]))["pending"] == "0x1");
        closing
    };

    let _closing = close_until_pooled(&cluster);
    node.ask("anvil_dropAllTransactions", json!([]));
    mine_until_final(&node, &cluster, 1, || ());

    let _closing = close_until_pooled(&cluster);
    let forty_gwei = || drop(node.ask("anvil_setNextBlockBaseFeePerGas", json!(["0x9502f9000"])));
    mine_until_final(&node, &cluster, 2, forty_gwei);

    let _closing = close_until_pooled(&cluster);
    let before = sends.load(SeqCst);
    std::thread::scope(|scope| {
        scope.spawn(|| cluster.restart());
        eventually(|| sends.load(SeqCst) > before);
        node.mine(1);
    });
    mine_until_final(&node, &cluster, 3, || ());
    alice.ok(&["verify"]);
    let mined = node.ask("eth_getTransactionCount", json!([OPERATOR, "latest"]));
    assert_eq!(mined, "0x5", "the contract and four checkpoints");
}

#[test]
#[ignore = "needs a node"]
fn with_an_empty_account_or_no_endpoint_it_serves_and_catches_up_later() {
    let (node, is_down) = (Anvil::start(), Arc::new(AtomicBool::new(false)));
    let switch = is_down.clone();
    let url = node.front(move |_| switch.load(SeqCst).then_some((502, json!("down"))));
    let mut cluster = cluster_on(&format!("{url}/Secret-Key"), "");
    let (alice, address) = (cluster.home("alice"), cluster.address.to_string());
    alice.run(&["init", &address]).fails_with("suggests no endpoint");
    alice.ok(&["init", &address, "--ledger", &node.url()]);

    node.ask("anvil_setBalance", json!([OPERATOR, "0x0"]));
    cluster.close_epoch_of("data").fails_with("send it funds");
    eventually(|| cluster.status()["problems"].to_string().contains("send it funds"));
    is_down.store(true, SeqCst);
    cluster.restart();
    alice.put("chart", "x");
    cluster.close_epoch_of("data").fails_with("HTTP status 502");

    node.ask("anvil_setBalance", json!([OPERATOR, "0xffffffffffffffff"]));
    is_down.store(false, SeqCst);
    mine_until_final(&node, &cluster, 2, || ());
    alice.ok(&["verify"]);
    assert!(!cluster.log().contains("Secret-Key"));
}
