//! Chains and endpoints that are not as plain as Anvil.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Mutex};

use serde_json::{Value, json};

use super::node::*;
use crate::support::eventually;
use crate::support::process::{Ran, Running, ghostor, start_server};

const GWEI: u128 = 1_000_000_000;
const SELLING: &str = "payments = ['chain']\ntoken_price_gwei = 1000\n";

fn refusal(message: &str) -> Option<(u16, Value)> {
    Some((200, json!({ "error": { "code": -32000, "message": message } })))
}

fn mine_at(node: &Anvil, base_gwei: u128) {
    node.ask("anvil_setNextBlockBaseFeePerGas", json!([format!("{:#x}", base_gwei * GWEI)]));
    node.mine(1);
}

/// The tip and the whole fee, which follow the chain id and the nonce.
fn fees_in(raw: &Value) -> [u128; 2] {
    let raw = hex::decode(&raw.as_str().unwrap()[2..]).unwrap();
    let mut rest = &raw[2 + usize::from(raw[1] - 0xf7)..];
    let [_, _, tip, most] = std::array::from_fn(|_| {
        let len = rest[0].checked_sub(0x80).map(usize::from);
        let number;
        (number, rest) = len.map_or(rest.split_at(1), |len| rest[1..].split_at(len));
        number.iter().fold(0, |sum, byte| sum << 8 | u128::from(*byte))
    });
    [tip, most]
}

/// The first two offers of a deployment that is never mined, and is refused in these words if any.
fn offers(base_gwei: u128, words: Option<&'static str>) -> [[u128; 2]; 2] {
    let (node, sent) = (Anvil::start(), Arc::new(Mutex::new(Vec::new())));
    let log = sent.clone();
    let url = node.front(move |request| {
        (request["method"] == "eth_sendRawTransaction").then_some(())?;
        log.lock().unwrap().push(fees_in(&request["params"][0]));
        words.map_or(Some((200, json!({ "result": format!("0x{:064}", 0) }))), refusal)
    });
    mine_at(&node, base_gwei);
    let folder = tempfile::tempdir().unwrap();
    let _deploying = Running(deployment(folder.path(), &url).spawn().unwrap());
    eventually(|| {
        mine_at(&node, base_gwei);
        sent.lock().unwrap().len() >= 2
    });
    *sent.lock().unwrap().first_chunk().unwrap()
}

fn replaces([low, high]: [[u128; 2]; 2]) -> bool {
    (0..2).all(|part| high[part] * 10 >= low[part] * 11) && high[1] <= 100 * GWEI
}

#[test]
#[ignore = "needs a node"]
fn an_offer_rises_only_if_it_was_too_low() {
    let [first, second] = offers(1, Some("the daily quota is used up"));
    assert_eq!(first, second);
    assert!(replaces(offers(1, Some("transaction underpriced"))));
}

#[test]
#[ignore = "needs a node"]
fn an_offer_near_the_limit_can_still_be_replaced() {
    let offers = offers(60, None);
    assert!(offers[0][1] > 60 * GWEI && replaces(offers), "{offers:?}");
}

#[test]
#[ignore = "needs a node"]
fn what_cannot_be_mined_within_a_limit_is_not_sent_and_the_limit_is_named() {
    let (node, folder) = (Anvil::start(), tempfile::tempdir().unwrap());
    let front = |estimate: &'static str| {
        node.front(move |request| match request["method"].as_str().unwrap() {
            "eth_estimateGas" => Some((200, json!({ "result": estimate }))),
            "eth_sendRawTransaction" => Some((400, json!("it must not be sent"))),
            _ => None,
        })
    };
    deploy(folder.path(), &front("0x4c4b41"))
        .fails_with("5000001 gas, and Ghostor's limit is 5000000");
    mine_at(&node, 101);
    deploy(folder.path(), &front("0xfffff")).fails_with("101 gwei, and `max_fee_gwei` is 100");
    mine_at(&node, 95);
    deploy(folder.path(), &node.url()).exits(0);
}

#[test]
#[ignore = "needs a node"]
fn nobody_is_asked_to_pay_on_a_chain_without_selfdestruct() {
    let node = Anvil::start();
    let honest = cluster_on(&node.url(), SELLING);
    node.finalize();
    // To these chains the instruction is INVALID, or STOP.
    for instruction in ["fe", "00"] {
        let place = node.place.clone();
        let url = node.front(move |request| {
            let forwarder = format!("6133{instruction}");
            let changed = request.to_string().replace("\"0x6133ff", &format!("\"0x{forwarder}"));
            Some((200, post(&place, &serde_json::from_str(&changed).unwrap())))
        });
        let buyer = honest.home(instruction);
        buyer.ok(&["init", &honest.address.to_string(), "--ledger", &url]);
        let asked = buyer.run(&["tokens", "buy", "1", "--no-wait"]).fails_with("SELFDESTRUCT");
        assert!(!asked.text().contains("ethereum:"));

        let folder = tempfile::tempdir().unwrap();
        let (data, config) = (folder.path().join("data"), folder.path().join("server.toml"));
        deploy(folder.path(), &url).exits(0);
        std::fs::write(&config, SELLING).unwrap();
        let mut check = ghostor();
        check.args(["server", "check", "--listen", "127.0.0.1:0", "--data"]).arg(data);
        Ran::of(check.arg("--config").arg(&config), b"").fails_with("SELFDESTRUCT");
        let start = || start_server(folder.path(), "data", "127.0.0.1:0", None);
        assert!(start().err().unwrap().contains("take \"chain\" out of `payments`"));
        std::fs::write(&config, "").unwrap();
        start().unwrap();
    }
}

#[test]
#[ignore = "needs a node"]
fn an_endpoint_without_the_final_blocks_state_is_named_as_such() {
    const NEED: &str = "does not keep the state of the last final block, which is 2 blocks back";
    let (node, prunes) = (Anvil::start(), Arc::new(AtomicBool::new(false)));
    let switch = prunes.clone();
    let url = node.front(move |request| {
        let is_gone = switch.load(SeqCst) && request["params"][1] == "finalized";
        refusal("missing trie node 5ad3 (path )").filter(|_| is_gone)
    });
    let cluster = cluster_on(&url, "");
    node.finalize();
    let alice = cluster.person("alice");
    alice.put("chart", "x");
    prunes.store(true, SeqCst);

    deploy(tempfile::tempdir().unwrap().path(), &url).fails_with(NEED);
    cluster.home("bob").run(&["init", &cluster.address.to_string()]).fails_with(NEED);
    assert!(alice.run(&["verify", "--json"]).exits(4).text().contains(NEED));
    cluster.close_epoch();
    eventually(|| cluster.status()["problems"].to_string().contains(NEED));
}
