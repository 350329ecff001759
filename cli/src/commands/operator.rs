//! Hosting a server or a ledger.

use std::io::IsTerminal;
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Result, bail, ensure};
use ghostor_io::{blocking, files};
use ghostor_ledger_mock::MockLedger;
use ghostor_sdk::Endpoint;
use ghostor_server::{LogFormat, Server, Settings, Status, Survey};
use indicatif::HumanBytes;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use serde_json::{json, to_value};

use super::{issuing, stop_signal};
use crate::args::{Folder, ServerCommand, ServerRun, Stores};
use crate::input::is_standard_stream;
use crate::log::log_to_standard_error;
use crate::output::{Output, spinner, tell, transfer_bar};

const READY_POLL: Duration = Duration::from_millis(50);

pub async fn run(command: ServerCommand, salvage: bool, output: Output) -> Result<()> {
    match command {
        ServerCommand::Run(args) => {
            serve(&args.folder.data, settings(&args, salvage)?, output).await
        }
        ServerCommand::Check(args) => {
            let found = ghostor_server::check(&args.folder.data, settings(&args, salvage)?).await?;
            Ok(output.result(json!({ "found": found }), &found)?)
        }
        ServerCommand::Status(Folder { data }) => status(&data, output).await,
        ServerCommand::Wait { folder, timeout } => wait(&folder.data, timeout, output).await,
        ServerCommand::CloseEpoch(Folder { data }) => close_epoch(&data, output).await,
        ServerCommand::Scrub(Folder { data }) => {
            let bar = transfer_bar(None);
            let survey = ghostor_server::scrub(&data, move |so_far| bar.set_position(so_far.bytes));
            report("checked", &survey.await?, output)
        }
        ServerCommand::Backup { folder, file } => backup(&folder.data, &file, output).await,
        ServerCommand::Restore { folder, file } => restore(&folder.data, &file, output).await,
        ServerCommand::Copy { folder, to } => copy(&folder.data, to, output).await,
        ServerCommand::Voucher { folder, tokens } => {
            issuing::voucher(&folder.data, tokens, output).await
        }
        ServerCommand::Member(command) => issuing::member(command, output).await,
    }
}

fn settings(args: &ServerRun, salvage: bool) -> Result<Settings> {
    let mut settings = Settings::load(args.config.as_deref(), std::env::vars_os())?;
    settings.listen = args.listen.clone().unwrap_or(settings.listen);
    settings.advertise = args.advertise.clone().or(settings.advertise);
    settings.onion |= args.onion;
    settings.epoch = args.epoch.unwrap_or(settings.epoch);
    settings.retention = args.retention.or(settings.retention);
    settings.ledger = args.ledger.clone().or(settings.ledger);
    settings.records = args.stores.records.as_ref().map(Into::into).or(settings.records);
    settings.blobs = args.stores.blobs.as_ref().map(Into::into).or(settings.blobs);
    settings.metrics = args.metrics.clone().or(settings.metrics);
    settings.log_format = args.log_format.unwrap_or(settings.log_format);
    settings.salvage = salvage;
    Ok(settings)
}

async fn serve(data: &Path, settings: Settings, output: Output) -> Result<()> {
    log_to_standard_error(settings.log_format);
    // The usual limit of 1,024 open files is a default, not a decision. The server warns if it stays.
    let most = getrlimit(Resource::Nofile).maximum;
    let _ = setrlimit(Resource::Nofile, Rlimit { current: most, maximum: most });
    let mut stop = std::pin::pin!(stop_signal()?);
    let server = tokio::select! {
        started = Server::start(data, settings) => started?,
        // Tor may take minutes, and a start is safe to cut short at any point.
        () = &mut stop => return Ok(()),
    };
    let address = server.address().to_string();
    output.result(json!({ "address": address }), [&address])?;
    stop.await;
    server.stop().await;
    Ok(())
}

async fn status(data: &Path, output: Output) -> Result<()> {
    let status = ghostor_server::status(data).await?;
    let known = |value: Option<String>| value.unwrap_or("not known yet".into());
    let rows = [
        ("state", if status.ready { "ready" } else { "not ready" }.into()),
        ("address", known(status.address.clone())),
        (
            "checkpoints",
            if status.keeper { "made by this process" } else { "made by another" }.into(),
        ),
        ("open epoch", (status.sealed_epoch + 1).to_string()),
        ("on the ledger", known(status.published_epoch.map(|at| format!("through epoch {at}")))),
        ("history", format!("from epoch {}", status.pruned_epoch + 1)),
        ("connections", status.connections.to_string()),
        ("calls", format!("{} since the start", status.calls)),
        ("work", format!("{} bits", status.work_bits)),
        (
            "disk",
            status
                .free_bytes
                .map_or("not watched".into(), |bytes| format!("{} free", HumanBytes(bytes))),
        ),
    ];
    let problems = status.problems.iter().map(|problem| ("problem", problem.clone()));
    let lines = rows.into_iter().chain(problems).map(|(name, value)| format!("{name:14} {value}"));
    output.result(to_value(&status)?, lines)?;
    ensure!(status.ready, "the server is not ready");
    Ok(())
}

async fn wait(data: &Path, timeout: Duration, output: Output) -> Result<()> {
    let (waiting, start) = (spinner("waiting for the server"), Instant::now());
    let address = loop {
        let problem = match ghostor_server::status(data).await {
            Ok(Status { ready: true, address: Some(address), .. }) => break address,
            Ok(status) => status.problems.into_iter().next().unwrap_or("it is starting".into()),
            Err(error) => error.to_string(),
        };
        ensure!(start.elapsed() < timeout, "the server is not ready: {problem}");
        tokio::time::sleep(READY_POLL).await;
    };
    drop(waiting);
    Ok(output.result(json!({ "address": address }), [&address])?)
}

async fn close_epoch(data: &Path, output: Output) -> Result<()> {
    let waiting = spinner("waiting for the ledger");
    let epoch = ghostor_server::close_epoch(data).await?;
    drop(waiting);
    Ok(output.result(json!({ "epoch": epoch.0 }), [format!("epoch {epoch} is on the ledger")])?)
}

async fn backup(data: &Path, file: &Path, output: Output) -> Result<()> {
    let bar = transfer_bar(None);
    let progress = move |so_far: &Survey| bar.set_position(so_far.bytes);
    if is_standard_stream(file) {
        if output.json || std::io::stdout().is_terminal() {
            bail!("the backup needs standard output to itself; name a FILE, or pipe it somewhere");
        }
        let survey = ghostor_server::backup(data, &mut tokio::io::stdout(), progress).await?;
        damage_lines(&survey).for_each(|line| tell(&line));
        return require_whole(&survey);
    }
    let (draft, path) = (files::draft_for(file)?, file.to_owned());
    let mut to = tokio::fs::File::from_std(draft.as_file().try_clone()?);
    let survey = ghostor_server::backup(data, &mut to, progress).await?;
    if survey.damaged > 0 && file.exists() {
        damage_lines(&survey).for_each(|line| tell(&line));
        bail!("content is missing, and {} may have it; back up under another name", file.display());
    }
    blocking(move || files::install(draft, &path)).await?;
    report("copied", &survey, output)
}

async fn restore(data: &Path, file: &Path, output: Output) -> Result<()> {
    let busy = spinner("restoring");
    if is_standard_stream(file) {
        ghostor_server::restore(data, tokio::io::stdin()).await?;
    } else {
        let backup = tokio::fs::File::open(file).await.map_err(files::at(file))?;
        ghostor_server::restore(data, backup).await?;
    }
    drop(busy);
    tell(
        "warning: if the server answered anyone after this backup, serving from it is a rollback \
         that users can prove. Only a ledger outside the folder lets the server notice.",
    );
    let value = json!({ "data": data.to_string_lossy() });
    Ok(output.done(value, &format!("restored into {}", data.display()))?)
}

async fn copy(data: &Path, to: Stores, output: Output) -> Result<()> {
    let (bar, [records, blobs]) =
        (transfer_bar(None), [to.records, to.blobs].map(|url| url.map(Into::into)));
    let progress = move |so_far: &Survey| bar.set_position(so_far.bytes);
    let survey = ghostor_server::copy(data, records, blobs, progress).await?;
    tell(
        "The server now uses the new stores; start any further processes from new copies of its \
         folder. What it has left is unchanged, and can go once `ghostor server scrub` passes.",
    );
    report("copied", &survey, output)
}

fn report(verb: &str, survey: &Survey, output: Output) -> Result<()> {
    let (objects, bytes) = (survey.objects, HumanBytes(survey.bytes));
    let summary = format!("{verb} {bytes}; objects: {objects}; damaged: {}", survey.damaged);
    output.result(to_value(survey)?, damage_lines(survey).chain([summary]))?;
    require_whole(survey)
}

fn damage_lines(survey: &Survey) -> impl Iterator<Item = String> {
    survey.damage.iter().map(|damage| match &damage.object_id {
        Some(object) => format!("damaged  {object}: {}", damage.problem),
        None => format!("damaged  {}", damage.problem),
    })
}

fn require_whole(survey: &Survey) -> Result<()> {
    ensure!(survey.damaged == 0, "the folder is damaged; a backup may have good copies of content");
    Ok(())
}

pub async fn ledger(data: &Path, listen: &Endpoint, output: Output) -> Result<()> {
    log_to_standard_error(LogFormat::Text);
    let stop = stop_signal()?;
    let (service, url) = MockLedger::start(data, listen).await?;
    output.result(json!({ "url": url }), [&url])?;
    stop.await;
    service.stop().await;
    Ok(())
}
