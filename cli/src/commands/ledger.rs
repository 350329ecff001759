//! Deploying a server's contract, and looking at a ledger.

use std::path::Path;

use anyhow::Result;
use ghostor_ledger::{ChainFacts, Ledger};
use ghostor_proto::{Hash, ServerId};
use ghostor_sdk::internal::Home;
use ghostor_sdk::{Epoch, Options};
use ghostor_server::Settings;
use ghostor_server::internal::ledger_of;
use serde_json::json;

use crate::args::{Global, LedgerCommand, Way};
use crate::input;
use crate::output::{Output, coins, spinner, tell};

pub async fn run(command: LedgerCommand, global: &Global, output: Output) -> Result<()> {
    match command {
        LedgerCommand::Deploy { folder, rpc, key, config, way } => {
            let (key, mut settings) =
                (input::read_text(&key).await?, settings(config.as_deref(), &way)?);
            let waiting = spinner("waiting for the chain");
            ghostor_server::deploy_ledger(&folder.data, &rpc, &key, &settings).await?;
            drop(waiting);
            settings.ledger = Some(rpc.clone());
            let mut value = json!({ "url": rpc.trim() });
            if let Some(facts) = ledger_of(&folder.data, settings)?.1.chain_facts().await? {
                let ChainFacts { chain_id, contract, account, .. } = facts;
                tell(&format!(
                    "The contract is {contract} on chain {chain_id}. Keep {account} in funds."
                ));
                value = json!({ "url": rpc.trim(), "chain_id": chain_id, "contract": contract, "account": account });
            }
            Ok(output.result(value, [rpc.trim()])?)
        }
        LedgerCommand::Status { data: Some(data), config, way } => {
            let (server, ledger) = ledger_of(&data, settings(config.as_deref(), &way)?)?;
            // Only a chain can be there before its server, and a contract holds one server's epochs.
            status(&*ledger, server.unwrap_or(ServerId::from(Hash::ZERO)), output).await
        }
        LedgerCommand::Status { data: None, .. } => {
            let home = Home::open(&super::home(global)?, Options::default()).await?;
            status(&*home.ledger()?, home.server().id(), output).await
        }
        LedgerCommand::Collect(folder) => {
            let waiting = spinner("waiting for the chain");
            let wei = ghostor_server::collect_payments(&folder.data).await?;
            drop(waiting);
            Ok(output
                .result(json!({ "wei": wei.to_string() }), [format!("collected {}", coins(wei))])?)
        }
    }
}

fn settings(config: Option<&Path>, way: &Way) -> Result<Settings> {
    let mut settings = Settings::load(config, std::env::vars_os())?;
    if way.tor || way.direct {
        settings.ledger_over_tor = Some(way.tor);
    }
    Ok(settings)
}

async fn status(ledger: &dyn Ledger, server: ServerId, output: Output) -> Result<()> {
    let (facts, last_final) = (ledger.chain_facts().await?, ledger.latest_final(server).await?);
    let written = ledger.newest(server).await?.map(|checkpoint| checkpoint.claim().epoch);
    let through =
        |epoch: Option<Epoch>| epoch.map_or("nothing".into(), |at| format!("through epoch {at}"));
    let mut rows = vec![("written", through(written)), ("final", through(last_final))];
    let mut value = json!({ "written_epoch": written.map(|at| at.0), "final_epoch": last_final.map(|at| at.0) });
    match facts {
        Some(ChainFacts { chain_id, contract, account, balance_wei }) => {
            value["chain"] = json!({
                "id": chain_id,
                "contract": contract,
                "account": account,
                "balance_wei": balance_wei.to_string(),
            });
            rows.extend([
                ("chain", chain_id.to_string()),
                ("contract", contract),
                ("account", account),
            ]);
            rows.push(("balance", coins(balance_wei)));
        }
        None => rows.push(("chain", "none; this is a mock ledger".into())),
    }
    Ok(output.result(value, rows.iter().map(|(name, text)| format!("{name:9} {text}")))?)
}
