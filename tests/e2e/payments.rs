//! Paying for tokens in the ways that need no chain, and moving and spending them.

use std::collections::HashSet;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Mutex};

use futures_util::future::join_all;
use ghostor_proto::payment::{Means, Order, PaymentProblem, Voucher};
use ghostor_proto::token::{Purchase, TokenIssuer, TokenKey};
use ghostor_proto::wire::{IssueTokens, IssuedTokens, Payment, Reserve};
use ghostor_proto::{Format, Rejection, Seed};
use ghostor_sdk::{Address, Error};

use crate::assert_matches;
use crate::support::backend::Reply;
use crate::support::hand::{Answer, Hand};
use crate::support::process::{Cluster, text};
use crate::support::rig::Rig;

const NO_WORK: &str = "payments = ['vouchers', 'allowances']\ncalm_calls_per_second = 1000000";

fn voucher(cluster: &Cluster, tokens: &str) -> String {
    cluster.admin("voucher", "data", &["--tokens", tokens]).exits(0).text()
}

/// An order of one batch that nobody else has.
pub fn order_of(hand: &Hand, means: Means, tokens: u32) -> (Order, Purchase) {
    let batch = TokenKey::of(&hand.server).unwrap().blind().unwrap();
    let batches = vec![Order::batch_hash(&batch.blinded())];
    (Order { server: hand.server.id(), means, tokens, batches }, batch)
}

/// Sends all the calls at once, each on its own connection.
pub async fn race(address: &Address, calls: Vec<IssueTokens>) -> Vec<Answer<IssuedTokens>> {
    let send = async |call| {
        let mut hand = Hand::to(address).await;
        loop {
            match hand.call(&call, &[]).await {
                Err(Rejection::Busy) => {}
                answer => return answer,
            }
        }
    };
    join_all(calls.into_iter().map(send)).await
}

/// The same means, for 100 different batches.
pub fn rivals(order: &Order) -> Vec<IssueTokens> {
    let rival = |fill: u8| {
        let blinded = vec![[fill; 256]; 16];
        let order = Order { batches: vec![Order::batch_hash(&blinded)], ..order.clone() };
        IssueTokens { payment: Payment::Order(order), blinded }
    };
    (1..=100).map(rival).collect()
}

#[test]
fn a_voucher_is_good_once_for_what_it_says() {
    let mut cluster = Cluster::with_settings(NO_WORK);
    let (alice, bob) = (cluster.person("alice"), cluster.person("bob"));
    alice.pipe(&["put", "chart", "-"], b"x").fails_with("gives none for work");
    alice.run(&["tokens", "get", "1"]).fails_with("does not take that kind");
    alice.run(&["tokens", "buy", "1"]).fails_with("does not take that kind");
    assert_eq!(alice.json(&["tokens", "prices"])["ways"][1]["way"], "allowances");

    let (code, saved) = (voucher(&cluster, "19"), cluster.path("voucher.txt"));
    cluster.restart();
    alice.run(&["tokens", "redeem", &code[..code.len() - 1]]).fails_with("mistyped");
    alice.run(&["tokens", "redeem", &Voucher::generate(19).to_string()]).fails_with("has not made");
    std::fs::write(&saved, format!("\u{feff}{}\r\n", code.to_uppercase())).unwrap();
    assert_eq!(alice.ok(&["tokens", "redeem", &format!("@{}", text(&saved))]), "19");
    for person in [&alice, &bob] {
        person.run(&["tokens", "redeem", &code]).fails_with("has been spent");
        assert_eq!(person.run(&["tokens", "balance"]).stderr, "", "no order is left over");
    }
    alice.put("chart", "x");
    assert_eq!(alice.json(&["tokens", "balance"])["tokens"], 18);
    cluster.admin("voucher", "data", &["--tokens", "0"]).fails_with("1 to 4096");
}

#[test]
fn a_member_draws_an_allowance_and_no_more_until_it_is_ended() {
    let mut cluster = Cluster::with_settings(NO_WORK);
    let (laptop, phone) = (cluster.person("laptop"), cluster.person("phone"));
    let enrol = ["alice", "--tokens", "20", "--every", "7d"];
    let code = cluster.admin("member add", "data", &enrol).exits(0).text();
    cluster.admin("member add", "data", &enrol).fails_with("a member already");
    assert_eq!(laptop.ok(&["tokens", "draw", "17", &code]), "17");
    cluster.restart();
    phone.run(&["tokens", "draw", "4", &code]).fails_with("has 3 tokens left");
    assert_eq!(phone.ok(&["tokens", "draw", "2", &code]), "2");
    assert_eq!(cluster.admin("member list", "data", &[]).text(), "alice: 1 left of 20 every 7days");

    cluster.admin("member end", "data", &["alice"]).exits(0);
    cluster.admin("member end", "data", &["alice"]).fails_with("no member is named");
    phone.run(&["tokens", "draw", "1", &code]).fails_with("membership has ended");
    phone.put("chart", "with a token drawn before");
}

#[test]
fn work_earns_tokens_up_to_the_servers_rate() {
    let cluster = Cluster::with_settings("payments = ['work']\nwork_tokens_per_hour = 32");
    assert_eq!(cluster.person("alice").ok(&["tokens", "get", "32"]), "32");
    cluster.person("bob").run(&["tokens", "get", "1"]).fails_with("try again in");
    cluster.admin("voucher", "data", &["--tokens", "1"]).fails_with("does not take `vouchers`");
}

#[test]
fn tokens_move_to_another_device_and_become_credit() {
    let cluster = Cluster::with_settings(NO_WORK);
    let (laptop, phone, path) =
        (cluster.person("laptop"), cluster.person("phone"), cluster.path("tokens"));
    let file = text(&path);
    laptop.ok(&["tokens", "redeem", &voucher(&cluster, "80")]);
    laptop.run(&["tokens", "export", "81", file]).fails_with("only 80");
    laptop.run(&["tokens", "export", "1", "/dev/null/tokens"]).fails_with("/dev/null");
    assert_eq!(laptop.ok(&["tokens", "export", "70", file]), "10");
    laptop.run(&["tokens", "export", "1", file]).fails_with("never overwritten");

    let (whole, damaged) = (std::fs::read(file).unwrap(), cluster.path("damaged"));
    std::fs::write(&damaged, [&whole[..whole.len() - 1], &[!whole[whole.len() - 1]]].concat())
        .unwrap();
    phone.run(&["tokens", "import", text(&damaged)]).fails_with("not signed with the key");
    let elsewhere = Cluster::start();
    elsewhere.person("other").run(&["tokens", "import", file]).fails_with("are for the server");
    assert_eq!(phone.ok(&["tokens", "import", file]), "70");

    phone.put("chart", "x");
    assert_eq!(phone.ok(&["credit", "chart"]), "1");
    assert_eq!(phone.ok(&["credit", "chart", "--add", "66"]), "67");
    phone.run(&["tokens", "import", file]).fails_with("imported it already");
    phone.run(&["credit", "other", "--add", "4"]).fails_with("too few tokens");
    assert_eq!(phone.ok(&["tokens", "balance"]), "3");
    assert_eq!(laptop.ok(&["credit", "unborn", "--add", "10"]), "10", "none of these had moved");
}

#[tokio::test(flavor = "multi_thread")]
async fn of_100_rivals_for_one_payment_or_one_token_exactly_one_wins() {
    let cluster = Cluster::with_settings("calm_calls_per_second = 1000000");
    let mut hand = Hand::to(&cluster.address).await;
    let code = voucher(&cluster, "16").parse().unwrap();
    let member = cluster.admin("member add", "data", &["alice", "--tokens", "16"]).text();
    for means in [Means::Voucher(code), Means::Allowance(member.parse().unwrap())] {
        let calls = rivals(&order_of(&hand, means, 16).0);
        let answers = race(&cluster.address, calls.clone()).await;
        let (won, lost): (Vec<_>, Vec<_>) =
            calls.iter().zip(answers).partition(|(_, answer)| answer.is_ok());
        let [(winner, first)] = &won[..] else { panic!("{} won", won.len()) };
        for (_, answer) in lost {
            use PaymentProblem::{Exhausted, SpentVoucher};
            assert_matches!(
                answer,
                Err(Rejection::Payment(SpentVoucher | Exhausted { left: 0, .. }))
            );
        }
        assert_eq!(hand.call(*winner, &[]).await.unwrap().0, first.as_ref().unwrap().0);
        let smuggled = IssueTokens { blinded: vec![[0; 256]; 16], ..(*winner).clone() };
        assert_matches!(hand.call(&smuggled, &[]).await, Err(Rejection::Malformed(_)));
    }
    let (greedy, batch) =
        order_of(&hand, Means::Voucher(voucher(&cluster, "1").parse().unwrap()), 16);
    let call = IssueTokens { payment: Payment::Order(greedy), blinded: batch.blinded() };
    assert_matches!(hand.call(&call, &[]).await, Err(Rejection::Invalid(_)));

    let (token, seed) = (hand.token().await, Seed::generate());
    let spend = async |name: usize| {
        let reserve = Reserve {
            object: hand.owner(&seed, &name.to_string()).object(),
            tokens: vec![token.clone()],
        };
        Hand::to(&cluster.address).await.call(&reserve, &[]).await
    };
    let (won, lost): (Vec<_>, Vec<_>) =
        join_all((0..100).map(spend)).await.into_iter().partition(Result::is_ok);
    assert_eq!(won.len(), 1);
    assert!(lost.iter().all(|answer| *answer == Err(Rejection::TokenSpent { index: 0 })));
}

#[tokio::test(flavor = "multi_thread")]
async fn an_order_that_breaks_off_anywhere_is_finished_by_the_same_call() {
    let rig = Rig::start().await;
    rig.user(0).await;
    let (user, mut balance) = (rig.impatient(0).await, 0);
    for (broken, reaches_the_server) in [(0, false), (0, true), (1, false), (2, true)] {
        let voucher = rig.backend().server.tills.vouchers.mint(40).await.unwrap();
        let calls = Arc::new(AtomicUsize::new(0));
        rig.intercept(move |exchange| {
            let is_broken = calls.fetch_add(1, SeqCst) == broken + 1;
            async move {
                let reply = if is_broken && !reaches_the_server {
                    Reply::lost()
                } else {
                    exchange.forward().await
                };
                if is_broken { Reply::lost() } else { reply }
            }
        });
        assert_matches!(user.redeem_voucher(&voucher).await, Err(Error::Unreachable { .. }));
        assert_eq!(user.unfinished_orders().await.unwrap().len(), 1);
        balance += 40;
        // As from new processes, and two at once.
        let (one, other) = (rig.impatient(0).await, rig.impatient(0).await);
        let (first, second) =
            tokio::join!(one.redeem_voucher(&voucher), other.redeem_voucher(&voucher));
        first.or(second).unwrap();
        assert_eq!(user.token_balance().await.unwrap(), balance);
        assert!(user.unfinished_orders().await.unwrap().is_empty());
    }
    assert_eq!(user.add_credit("chart", balance).await.unwrap(), balance, "all are good");
}

#[tokio::test(flavor = "multi_thread")]
async fn signatures_under_another_key_are_refused_and_the_order_stays() {
    let rig = Rig::start().await;
    let (user, tag) = (rig.user(0).await, Arc::new(TokenIssuer::generate().unwrap()));
    let voucher = rig.backend().server.tills.vouchers.mint(16).await.unwrap();
    rig.lie(move |exchange| {
        // Cut down, to be under the other modulus.
        let mut blinded = exchange.call::<IssueTokens>().unwrap().blinded;
        blinded.iter_mut().for_each(|number| number[0] &= 0x7f);
        let signed = tag.sign(&blinded).unwrap();
        async move { exchange.honestly().await.edit(|reply: &mut IssuedTokens| reply.0 = signed) }
    });
    assert_matches!(user.redeem_voucher(&voucher).await, Err(Error::BadReply(why)) if why.contains("descriptor"));
    assert_eq!(user.token_balance().await.unwrap(), 0);
    rig.stop_lying();
    assert_eq!(user.redeem_voucher(&voucher).await.unwrap(), 16);
}

#[tokio::test(flavor = "multi_thread")]
async fn nothing_seen_or_stored_at_issuing_appears_at_spending() {
    const WINDOW: usize = 12;
    let rig = Rig::start().await;
    let (traffic, tills) = (Arc::new(Mutex::new(Vec::new())), rig.backend().server.tills);
    let (bystander, user, sink) = (rig.user(1).await, rig.user(0).await, traffic.clone());
    rig.intercept(move |exchange| {
        let sink = sink.clone();
        async move {
            let reply = exchange.forward().await;
            sink.lock().unwrap().extend([exchange.body.to_vec(), reply.body.to_vec()]);
            reply
        }
    });
    // Every run of bytes that has crossed the wire, or entered the records, since the last call.
    let mut stored = rig.backend().records.snapshot();
    let mut news = || {
        let before = std::mem::replace(&mut stored, rig.backend().records.snapshot());
        let rows = stored.iter().filter(|(key, value)| before.get(*key) != Some(value));
        let mut all = std::mem::take(&mut *traffic.lock().unwrap());
        all.extend(rows.flat_map(|(key, value)| [key.clone(), value.clone()]));
        let runs = all.iter().flat_map(|bytes| bytes.windows(WINDOW).map(Vec::from));
        // A run that is mostly labels and lengths can come about twice by chance.
        let is_random = |run: &Vec<u8>| run.iter().filter(|byte| **byte > 0x7f).count() >= 5;
        runs.filter(is_random).collect::<HashSet<_>>()
    };

    // What every user's calls have in common, such as the server's id and its challenges.
    bystander.redeem_voucher(&tills.vouchers.mint(1).await.unwrap()).await.unwrap();
    bystander.put("other", "x").await.unwrap();
    let common = news();
    let voucher = tills.vouchers.mint(2).await.unwrap();
    user.redeem_voucher(&voucher).await.unwrap();
    let membership =
        tills.allowances.enrol("alice", 2, std::time::Duration::from_secs(3600)).await.unwrap();
    user.draw_tokens(2, &membership).await.unwrap();
    user.fetch_tokens(16).await.unwrap();
    let issuing = news();
    user.put("chart", "x").await.unwrap();
    assert_eq!(user.add_credit("chart", 19).await.unwrap(), 20);
    let spending = news();

    let sees = |bytes: &[u8]| bytes.windows(WINDOW).any(|run| issuing.contains(run));
    assert!(
        issuing.len() > 10_000
            && spending.len() > 5_000
            && sees(&[voucher.encode(), membership.encode()].concat())
    );
    // A common run with a byte or two of chance at either end is still common.
    let pieces: HashSet<&[u8]> = common.iter().flat_map(|run| run.windows(WINDOW - 4)).collect();
    let is_common = |run: &&Vec<u8>| run.windows(WINDOW - 4).any(|piece| pieces.contains(piece));
    assert_eq!(issuing.intersection(&spending).find(|run| !is_common(run)), None);
}

#[test]
fn an_export_that_breaks_off_is_finished_before_any_other() {
    let cluster = Cluster::start();
    let (alice, first, second) =
        (cluster.person("alice"), cluster.path("first"), cluster.path("second"));
    alice.ok(&["tokens", "get", "16"]);
    let database = rusqlite::Connection::open(alice.home.join("state.db")).unwrap();
    let crash =
        "CREATE TRIGGER crash BEFORE DELETE ON export BEGIN SELECT RAISE(FAIL, 'crashed'); END";
    database.execute_batch(crash).unwrap();
    alice.run(&["tokens", "export", "5", text(&first)]).fails_with("crashed");
    database.execute_batch("DROP TRIGGER crash").unwrap();

    let written = std::fs::read(&first).unwrap();
    std::fs::remove_file(&first).unwrap();
    alice.run(&["tokens", "export", "5", text(&second)]).fails_with("run that again first");
    assert_eq!(alice.ok(&["tokens", "export", "5", text(&first)]), "11");
    assert_eq!(std::fs::read(&first).unwrap(), written);
    assert_eq!(alice.ok(&["tokens", "export", "11", text(&second)]), "0");
}
