//! Users reading the ledger through endpoints of their own.

use std::sync::{Arc, Mutex};

use ghostor_proto::{Checkpoint, Epoch, Format};
use ghostor_sdk::internal::Home;
use ghostor_server::internal::read_identity;
use serde_json::json;

use super::node::*;
use crate::services::TlsFront;
use crate::support::process::{Ran, start_server};

#[test]
#[ignore = "needs a node"]
fn endpoints_that_disagree_raise_an_alarm_and_one_that_lags_does_not() {
    let (node, rival) = (Anvil::start(), Anvil::start());
    let mut cluster = cluster_on(&node.url(), "");
    cluster.copy_data("twin");
    let _twin =
        start_server(cluster.folder.path(), "twin", "127.0.0.1:0", Some(&rival.url())).unwrap();
    node.finalize();
    rival.finalize();
    let alice = cluster.home("alice");
    alice.ok(&[
        "init",
        &cluster.address.to_string(),
        "--ledger",
        &format!("{},{}", node.url(), rival.url()),
    ]);

    alice.put("chart", "x");
    cluster.close_epoch();
    node.finalize();
    let report = alice.run(&["verify", "--json"]).exits(4).json();
    assert_eq!((&report["verdict"], &report["alarms"]), (&json!("pending"), &json!([])));

    cluster.close_epoch_of("twin").exits(0);
    rival.finalize();
    let report = alice.run(&["verify", "--json"]).exits(4).json();
    assert_eq!(report["verdict"], "unverifiable");
    assert!(report["alarms"].to_string().contains("disagree about the checkpoint of epoch 1"));
}

#[test]
#[ignore = "needs a node"]
fn a_home_takes_only_the_chain_contract_and_account_that_the_descriptor_pins() {
    let (node, other_chain, empty) =
        (Anvil::start(), Anvil::with(&["--chain-id", "5"]), Anvil::start());
    let cluster = cluster_on(&node.url(), "");
    node.finalize();
    let init = |url: &str| {
        cluster.home("alice").run(&["init", &cluster.address.to_string(), "--ledger", url])
    };
    init(&other_chain.url()).fails_with("is on chain 5, and the server's ledger on chain 31337");
    init(&empty.url()).fails_with("no contract");
    init("http://rpc.example:8545").fails_with("could forge its answers");

    node.ask("anvil_setStorageAt", json!([CONTRACT, "0x0", format!("0x{:0>64}", &STRANGER[2..])]));
    node.mine(3);
    init(&node.url()).fails_with("not the ledger");
    let code = node.ask("eth_getCode", json!([CONTRACT, "latest"]));
    node.ask("anvil_setCode", json!([CONTRACT, format!("{}00", code.as_str().unwrap())]));
    node.mine(3);
    init(&node.url()).fails_with("is not Ghostor's");
}

#[test]
#[ignore = "needs a node"]
fn an_https_endpoint_needs_a_certificate_for_its_name() {
    let node = Anvil::start();
    let cluster = cluster_on(&node.url(), "");
    let TlsFront { port, certificate, _process } =
        TlsFront::before(&node.place, cluster.folder.path());

    let init = |host: &str, is_trusted: bool| {
        let url = format!("https://{host}:{port}");
        let mut init = cluster.home("alice").command(&[
            "init",
            &cluster.address.to_string(),
            "--ledger",
            &url,
        ]);
        Ran::of(init.envs(is_trusted.then_some(("SSL_CERT_FILE", &certificate))), b"")
    };
    init("localhost", false).fails_with("TLS handshake failed");
    init("127.0.0.1", true).fails_with("TLS handshake failed");
    init("localhost", true).exits(0);
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs a node"]
async fn a_month_of_epochs_is_read_in_batches_within_an_endpoints_limits() {
    let (node, requests) =
        (Anvil::with(&["--gas-limit", "2000000000"]), Arc::new(Mutex::new(Vec::new())));
    let log = requests.clone();
    let limited = node.front(move |request| {
        let mut log = log.lock().unwrap();
        log.push(request.clone());
        let most = request["params"][0]["data"]
            .as_str()
            .map_or(0, |data| u32::from_str_radix(&data[data.len() - 8..], 16).unwrap());
        let out_of_gas = json!({ "error": { "code": -32000, "message": "out of gas" } });
        (log.len() % 10 == 0)
            .then_some((429, json!("slow down")))
            .or((most > 200).then_some((200, out_of_gas)))
    });
    let mut cluster = cluster_on(&node.url(), "");
    node.finalize();
    let alice = cluster.home("alice");
    alice.ok(&["init", &cluster.address.to_string(), "--ledger", &limited]);
    alice.ok(&["verify"]);
    cluster.stop();

    // Written in the server's place, which would take minutes over it.
    let key = read_identity(&cluster.path("data")).unwrap().unwrap().signing;
    let home = Home::open(&alice.home, Default::default()).await.unwrap();
    let mut last = home.ledger_mark().await.unwrap().newest.unwrap().0.claim().clone();
    node.ask("evm_setAutomine", json!([false]));
    for epoch in 1..=3000 {
        last = Checkpoint { epoch: Epoch(epoch), previous: last.digest(), ..last };
        let data = publish_input(epoch, &borsh::to_vec(&key.sign(last.clone())).unwrap());
        node.ask(
            "eth_sendTransaction",
            json!([{ "from": OPERATOR, "to": CONTRACT, "gas": "0x60000", "data": data }]),
        );
        if epoch % 100 == 0 {
            node.mine(1);
        }
    }
    node.finalize();

    requests.lock().unwrap().clear();
    assert_eq!(alice.json(&["verify"])["final_epoch"], 3000);
    let requests = requests.lock().unwrap();
    println!("3,000 epochs took {} requests", requests.len());
    assert!(requests.len() < 40, "{}", requests.len());
    for request in requests.iter().filter(|request| request["method"] != "eth_chainId") {
        assert!(request["method"] == "eth_call" || request["method"] == "eth_getCode");
        assert_eq!(request["params"][1], "finalized");
    }
}
