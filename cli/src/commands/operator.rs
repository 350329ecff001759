//! Hosting a server or a ledger.

use std::path::Path;

use anyhow::Result;
use ghostor_ledger_mock::MockLedger;
use ghostor_sdk::Endpoint;
use ghostor_server::{Server, Settings};
use serde_json::json;

use super::stop_signal;
use crate::args::ServerRun;
use crate::log::log_to_standard_error;
use crate::output::{Output, spinner};

pub async fn serve(args: ServerRun, output: Output) -> Result<()> {
    let mut settings =
        args.config.as_deref().map(Settings::from_file).transpose()?.unwrap_or_default();
    settings.listen = args.listen.unwrap_or(settings.listen);
    settings.onion |= args.onion;
    settings.epoch = args.epoch.unwrap_or(settings.epoch);
    settings.ledger = args.ledger.or(settings.ledger);
    settings.records = args.records.or(settings.records);

    log_to_standard_error();
    let mut stop = std::pin::pin!(stop_signal()?);
    let server = tokio::select! {
        started = Server::start(&args.data, settings) => started?,
        // Tor may take minutes, and a start is safe to cut short at any point.
        () = &mut stop => return Ok(()),
    };
    let address = server.address().to_string();
    output.result(json!({ "address": address }), [&address])?;
    stop.await;
    server.stop().await;
    Ok(())
}

pub async fn close_epoch(data: &Path, output: Output) -> Result<()> {
    let waiting = spinner("waiting for the ledger");
    let epoch = ghostor_server::close_epoch(data).await?;
    drop(waiting);
    Ok(output.result(json!({ "epoch": epoch.0 }), [format!("epoch {epoch} is on the ledger")])?)
}

pub async fn ledger(data: &Path, listen: &Endpoint, output: Output) -> Result<()> {
    log_to_standard_error();
    let stop = stop_signal()?;
    let (service, url) = MockLedger::start(data, listen).await?;
    output.result(json!({ "url": url }), [&url])?;
    stop.await;
    service.stop().await;
    Ok(())
}
