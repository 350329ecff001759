//! What the contract itself allows.

use std::path::Path;
use std::process::Command;
use std::sync::Arc;

use ghostor_io::Direct;
use ghostor_ledger::evm::{Account, Evm};
use ghostor_proto::LedgerIdentity;
use serde_json::{Value, json};

use super::node::*;
use crate::support::process::Ran;

#[test]
#[ignore = "needs solc"]
fn the_checked_in_code_is_what_its_source_compiles_to() {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("ledger/contract");
    let read = |name| std::fs::read_to_string(folder.join(name)).unwrap();
    let input = json!({
        "language": "Solidity",
        "sources": { "Checkpoints.sol": { "content": read("Checkpoints.sol") } },
        "settings": serde_json::from_str::<Value>(&read("settings.json")).unwrap(),
    });
    let mut solc = Command::new(tool(".bin/solcjs"));
    let output = Ran::of(solc.arg("--standard-json"), input.to_string().as_bytes()).text();
    let output: Value = serde_json::from_str(&output[output.find('{').unwrap()..]).unwrap();
    let built = &output["contracts"]["Checkpoints.sol"]["Checkpoints"]["evm"];
    assert_eq!(built["bytecode"]["object"], read("creation.hex").trim());
    assert_eq!(built["deployedBytecode"]["object"], read("deployed.hex").trim());
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs a node"]
async fn a_real_node_conforms() {
    let (node, direct) = (Anvil::start(), Arc::new(Direct::default()));
    let account =
        Account::plan(&node.url(), OPERATOR_KEY.parse().unwrap(), direct.clone()).await.unwrap();
    let pinned = account.ledger().unwrap();
    let writer = Evm::writer(&node.url(), account, 100, direct.clone()).unwrap();
    writer.deploy().await.unwrap();
    let reader = Evm::reader(&node.url(), pinned, direct).unwrap();
    crate::ledgers::conform(LedgerIdentity::Evm(pinned), &writer, &reader, || node.finalize())
        .await;
}

#[test]
#[ignore = "needs a node"]
fn only_the_servers_account_writes_and_only_the_next_epoch() {
    let node = Anvil::start();
    let cluster = cluster_on(&node.url(), "");
    let try_to_write = |from: &str, epoch: u64| {
        let call =
            json!([{ "from": from, "to": CONTRACT, "data": publish_input(epoch, b"other") }]);
        node.try_ask("eth_call", call)["error"]["message"].as_str().unwrap_or("allowed").to_owned()
    };
    assert!(try_to_write(STRANGER, 1).contains("not the server's account"));
    assert!(try_to_write(OPERATOR, 0).contains("not the next epoch"), "a second write");
    assert!(try_to_write(OPERATOR, 2).contains("not the next epoch"), "a gap");
    assert_eq!(try_to_write(OPERATOR, 1), "allowed");

    let status = ledger(&cluster, "status");
    assert_eq!(
        (&status["chain"]["contract"], &status["chain"]["account"]),
        (&json!(CONTRACT), &json!(OPERATOR))
    );
    assert_eq!((&status["written_epoch"], &status["final_epoch"]), (&json!(0), &Value::Null));
}

#[test]
#[ignore = "needs a node"]
fn deploying_can_be_repeated_until_the_server_has_started() {
    let (node, folder) = (Anvil::start(), tempfile::tempdir().unwrap());
    let set_balance = |wei| node.ask("anvil_setBalance", json!([OPERATOR, wei]));
    set_balance("0x0");
    deploy(folder.path(), &node.url()).fails_with("send it funds");
    set_balance("0xffffffffffffffff");
    for _ in 0..2 {
        assert_eq!(deploy(folder.path(), &node.url()).exits(0).text(), node.url());
    }
    assert_eq!(node.ask("eth_getTransactionCount", json!([OPERATOR, "latest"])), "0x1");
    let mut cluster = crate::support::process::Cluster::in_folder(folder, "127.0.0.1:0", None, "");
    cluster.stop();
    deploy(cluster.folder.path(), &node.url()).fails_with("ledger is fixed");

    // The account goes along in a backup.
    let backup = cluster.path("backup");
    cluster.admin("backup", "data", &[backup.to_str().unwrap()]).exits(0);
    cluster.admin("restore", "copy", &[backup.to_str().unwrap()]).exits(0);
    cluster.restart();
    cluster.put_back("copy");
    cluster.restart();
    assert_eq!(cluster.close_epoch(), 1);
}
