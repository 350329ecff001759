//! Paying for tokens on the chain.

use std::io::Read;

use ghostor_io::Direct;
use ghostor_proto::payment::{Means, Order, PaymentProblem};
use ghostor_proto::wire::{IssueTokens, Payment};
use ghostor_proto::{Epoch, Format, Rejection};
use serde_json::{Value, json};

use super::node::*;
use crate::assert_matches;
use crate::payments::{race, rivals};
use crate::support::hand::Hand;
use crate::support::process::{EASY_WORK, Running};

const PRICE_WEI: u128 = 1000 * 1_000_000_000;

fn selling_at(gwei: u64) -> String {
    format!("payments = ['chain']\ntoken_price_gwei = {gwei}\ncalm_calls_per_second = 1000000\n")
}

#[test]
#[ignore = "needs a node"]
fn buying_says_what_is_missing_and_ends_once_the_payment_is_final() {
    let (node, other_chain) = (Anvil::start(), Anvil::with(&["--chain-id", "5"]));
    let mut cluster = cluster_on(&node.url(), &selling_at(1000));
    let alice = cluster.person("alice");
    let try_to_buy = || alice.run(&["tokens", "buy", "20", "--no-wait", "--json"]);
    try_to_buy().fails_with("no prices");
    node.finalize();
    let request = try_to_buy().fails_with("no payment has arrived").json();
    let (address, due) = (&request["address"], 20 * PRICE_WEI);
    assert_eq!(request["uri"], format!("ethereum:{}@31337?value={due}", address.as_str().unwrap()));
    assert!(alice.run(&["tokens", "balance"]).stderr.contains("tokens buy 20"));

    other_chain.pay(address, due);
    other_chain.finalize();
    try_to_buy().fails_with("one on any other chain does not count");
    node.pay(address, due - 1);
    node.finalize();
    assert_eq!(try_to_buy().fails_with("too small").json()["wei"], "1");
    node.pay(address, 1);
    try_to_buy().fails_with("not final");

    // Neither a server that is away nor a price that has risen since loses the payment.
    cluster.stop();
    node.finalize();
    try_to_buy().fails_with("cannot reach the server");
    std::fs::write(cluster.path("server.toml"), format!("{EASY_WORK}{}", selling_at(5000)))
        .unwrap();
    cluster.restart();
    assert_eq!(try_to_buy().exits(0).json()["tokens"], 20);
    alice.put("chart", "paid for");

    cluster.close_epoch();
    node.finalize();
    let (mut buy, log) = (alice.command(&["tokens", "buy", "3"]), cluster.path("buy.log"));
    let (killed, uri) = Running::start(&mut buy, &log).unwrap();
    drop(killed);
    let (mut waiting, again) = Running::start(&mut buy, &log).unwrap();
    assert!(uri == again && uri.ends_with(&format!("?value={}", 15 * PRICE_WEI)));
    assert!(std::fs::read_to_string(&log).unwrap().contains("▀"), "a QR code");
    node.pay(&json!(uri["ethereum:".len()..][..42]), 15 * PRICE_WEI);
    node.finalize();
    let mut balance = String::new();
    waiting.0.stdout.take().unwrap().read_to_string(&mut balance).unwrap();
    assert_eq!((waiting.0.wait().unwrap().code(), balance.trim()), (Some(0), "22"));

    assert_eq!(ledger(&cluster, "collect")["wei"], (35 * PRICE_WEI).to_string());
    for emptied in [address, &json!(CONTRACT)] {
        assert_eq!(node.ask("eth_getBalance", json!([emptied, "latest"])), "0x0");
    }
    assert_eq!(ledger(&cluster, "collect")["wei"], "0");
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs a node"]
async fn the_server_gives_a_payment_to_the_batch_that_it_was_for_and_to_no_other() {
    let node = Anvil::start();
    let cluster = cluster_on(&node.url(), &selling_at(1000));
    let mut hand = Hand::to(&cluster.address).await;
    let on_chain = |chain_id| {
        let means = Means::Chain { chain_id, quoted_in: Epoch(0) };
        rivals(&Order { server: hand.server.id(), means, tokens: 16, batches: Vec::new() })
    };
    let (calls, elsewhere) = (on_chain(31337), on_chain(5));
    let paid @ IssueTokens { payment: Payment::Order(order), .. } = &calls[57] else { panic!() };
    let reader = ghostor_ledger::connect(
        &node.url(),
        hand.server.descriptor(),
        std::sync::Arc::new(Direct::default()),
    );
    let address = Value::from(reader.unwrap().deposit(order.digest()).await.unwrap().address);

    use PaymentProblem::{NotFinal, TooSmall, Unpaid, WrongChain};
    assert_matches!(
        hand.call(&elsewhere[0], &[]).await,
        Err(Rejection::Payment(WrongChain { expected: 31337 }))
    );
    node.pay(&address, 16 * PRICE_WEI - 1);
    node.finalize();
    assert_matches!(hand.call(paid, &[]).await, Err(Rejection::Payment(TooSmall { .. })));
    node.pay(&address, 1);
    assert_matches!(hand.call(paid, &[]).await, Err(Rejection::Payment(NotFinal)));

    // Anyone can move it to the server's account, and that must not undo it.
    let selector = hex::encode(&alloy_primitives::keccak256("collect(bytes32[])")[..4]);
    let data = format!("0x{selector}{:064x}{:064x}{}", 32, 1, order.digest());
    node.ask("eth_sendTransaction", json!([{ "from": STRANGER, "to": CONTRACT, "data": data }]));
    crate::support::eventually(|| node.ask("eth_getBalance", json!([address, "latest"])) == "0x0");
    node.finalize();

    for (place, answer) in race(&cluster.address, calls.clone()).await.into_iter().enumerate() {
        match place {
            57 => assert_eq!(answer.unwrap().0.len(), 16),
            _ => assert_matches!(answer, Err(Rejection::Payment(Unpaid { .. }))),
        }
    }
}
