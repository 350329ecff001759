//! Coming by tokens, moving them, and spending them as credit.

use std::time::Duration;

use anyhow::Result;
use ghostor_proto::token::BATCH;
use ghostor_sdk::{Error, PaymentProblem, PaymentRequest, Price, UnfinishedOrder, User};
use indicatif::HumanBytes;
use qrcode::QrCode;
use qrcode::render::unicode::Dense1x2;
use serde_json::{Value, json};

use crate::args::TokensCommand;
use crate::input;
use crate::output::{Output, coins, counting_bar, spinner, tell};

const FIRST_POLL: Duration = Duration::from_millis(250);
const SLOWEST_POLL: Duration = Duration::from_secs(30);

pub async fn run(user: &User, command: TokensCommand, output: Output) -> Result<()> {
    let balance = match command {
        TokensCommand::Get { count } => {
            let bar = counting_bar(count);
            for _ in 0..count.div_ceil(BATCH as u64) {
                user.fetch_tokens(1).await?;
                bar.inc(BATCH as u64);
            }
            user.token_balance().await?
        }
        TokensCommand::Redeem { code } => {
            let _busy = spinner("redeeming");
            user.redeem_voucher(&input::parse(&code)?).await?
        }
        TokensCommand::Draw { count, code } => {
            let _busy = spinner("drawing");
            user.draw_tokens(count, &input::parse(&code)?).await?
        }
        TokensCommand::Buy { count, no_wait } => buy(user, count, no_wait, output).await?,
        TokensCommand::Export { count, file } => user.export_tokens(count, file).await?,
        TokensCommand::Import { file } => user.import_tokens(file).await?,
        TokensCommand::Prices => return prices(user, output).await,
        TokensCommand::Balance => {
            user.unfinished_orders().await?.iter().for_each(remind_of);
            user.token_balance().await?
        }
    };
    Ok(output.result(json!({ "tokens": balance }), [balance.to_string()])?)
}

pub async fn credit(user: &User, name: &str, add: Option<u64>, output: Output) -> Result<()> {
    let credit = match add {
        Some(tokens) => user.add_credit(name, tokens).await?,
        None => user.credit(name).await?,
    };
    Ok(output.result(json!({ "name": name, "credit": credit }), [credit.to_string()])?)
}

fn remind_of(order: &UnfinishedOrder) {
    let command = match order {
        UnfinishedOrder::Voucher(voucher) => format!("redeem {voucher}"),
        UnfinishedOrder::Allowance(count, _) => format!("draw {count} CODE"),
        UnfinishedOrder::Chain(count) => format!("buy {count}"),
        _ => return,
    };
    tell(&format!("note: an order is unfinished; `ghostor tokens {command}` goes on with it"));
}

async fn buy(user: &User, count: u32, no_wait: bool, output: Output) -> Result<u64> {
    use PaymentProblem::{NotFinal, TooSmall, Unpaid};
    let request = user.order_tokens(count).await?;
    if request.missing_wei() > 0 {
        show(&request, count, output)?;
    }
    let (waiting, mut pause) = (spinner("waiting for the payment"), FIRST_POLL);
    loop {
        match user.claim_tokens(count).await {
            Err(error) if no_wait => return Err(error.into()),
            Err(Error::Payment(Unpaid { .. })) => {}
            // The request above was for the rest. A new shortfall is for the user to hear of.
            Err(Error::Payment(TooSmall { paid_wei, .. }))
                if paid_wei == request.paid_wei && request.missing_wei() > 0 => {}
            Err(Error::Payment(NotFinal)) => {
                waiting.set_message("paid; waiting until that is final")
            }
            outcome => return Ok(outcome?),
        }
        tokio::time::sleep(pause).await;
        pause = pause.mul_f32(1.2).min(SLOWEST_POLL);
    }
}

fn show(request: &PaymentRequest, count: u32, output: Output) -> Result<()> {
    let (uri, wei, PaymentRequest { chain_id, address, .. }) =
        (request.uri(), request.missing_wei(), request);
    let rest = if request.paid_wei > 0 { " more" } else { "" };
    tell(&format!(
        "For {count} tokens, send {}{rest} ({wei} wei) to {address} on chain {chain_id}.",
        coins(wei)
    ));
    tell("Your account and this payment are public. What the tokens are spent on is not.");
    if !output.json {
        // Blocks stand for the light parts, as on a dark terminal.
        let code = QrCode::new(&uri).map_err(|error| anyhow::anyhow!("{error}"))?;
        tell(&code.render().dark_color(Dense1x2::Light).light_color(Dense1x2::Dark).build());
    }
    let value =
        json!({ "uri": uri, "chain_id": chain_id, "address": address, "wei": wei.to_string() });
    Ok(output.result(value, [uri])?)
}

async fn prices(user: &User, output: Output) -> Result<()> {
    let prices = user.prices().await?;
    let describe = |way: &Price| match *way {
        Price::Work { bits } => {
            (json!({ "way": "work", "bits": bits }), format!("work: {bits} bits for {BATCH}"))
        }
        Price::Voucher => (json!({ "way": "vouchers" }), "vouchers".into()),
        Price::Allowance => (json!({ "way": "allowances" }), "allowances".into()),
        Price::Chain { gwei } => {
            (json!({ "way": "chain", "gwei": gwei }), format!("chain: {gwei} gwei each"))
        }
        _ => (json!({ "way": "unknown" }), "a way that this release does not know".into()),
    };
    let (ways, lines): (Vec<Value>, Vec<String>) = prices.ways.iter().map(describe).unzip();
    let value = json!({ "epoch": prices.epoch.0, "token_bytes": prices.token_bytes, "ways": ways });
    let head =
        format!("a token is good for {}, and is paid for by", HumanBytes(prices.token_bytes));
    Ok(output.result(value, [head].into_iter().chain(lines))?)
}
