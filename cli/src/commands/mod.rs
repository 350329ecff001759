//! Runs a command.

mod agent;
mod bench;
mod folder;
mod history;
mod issuing;
mod leaving;
mod ledger;
mod objects;
mod operator;
mod s3;
mod sharing;
mod tokens;
mod user;
mod verify;

use std::io::Write;
use std::path::PathBuf;

use anyhow::{Context, Result, bail};
use clap::CommandFactory;
use ghostor_sdk::{Options, User};
use tokio::signal::unix::{SignalKind, signal};

use crate::args::{
    AgentCommand, Cli, Command, Global, ProofCommand, ServerCommand, SyncArgs, UserCommand,
    VerifierCommand,
};
use crate::output::{Exit, Output};
use crate::{demo, log};

pub async fn run(Cli { command, global }: Cli) -> Result<Exit> {
    let output = Output { json: global.json };
    let is_service = matches!(
        command,
        Command::Server(ServerCommand::Run(_))
            | Command::User(UserCommand::S3 { .. })
            | Command::User(UserCommand::Sync(SyncArgs { watch: true, .. }))
            | Command::User(UserCommand::Mount(_))
            | Command::Agent(AgentCommand::Run { .. })
            | Command::LedgerMock { .. }
            | Command::Verifier(VerifierCommand::Run(_))
    );
    if is_service {
        return dispatch(command, &global, output).await;
    }
    log::show_progress_of_tor();
    // Dropping a command removes its half-written files, which dying of the signal would not.
    let stop = stop_signal()?;
    tokio::select! {
        result = dispatch(command, &global, output) => result,
        () = stop => bail!("interrupted"),
    }
}

async fn dispatch(command: Command, global: &Global, output: Output) -> Result<Exit> {
    match command {
        Command::Demo { file } => demo::run(file, output).await?,
        Command::Init(args) => user::init(&home(global)?, args, output).await?,
        Command::Restore { file, recover } => {
            leaving::restore(&home(global)?, &file, &recover, output).await?
        }
        Command::Migrate { address, ledger } => {
            leaving::migrate(&home(global)?, &address, ledger.as_deref(), output).await?;
        }
        Command::User(command) => {
            let options = Options::default().salvage(global.salvage);
            let user = User::open_with(home(global)?, options).await?;
            let user = user.with_linkability(global.linkability.clone());
            return user::run(&user, command, output).await;
        }
        Command::Verify { wait, limits } => {
            return verify::once(&home(global)?, wait, &limits, output).await;
        }
        Command::History { name, last } => {
            return history::show(&home(global)?, &name, last, output).await;
        }
        Command::Verifier(command) => return verify::manage(&home(global)?, command, output).await,
        Command::Agent(command) => return agent::manage(&home(global)?, command, output).await,
        Command::Proof(ProofCommand::Check { file }) => return verify::check_proof(&file, output),
        Command::Server(command) => operator::run(command, global.salvage, output).await?,
        Command::Ledger(command) => ledger::run(command, global, output).await?,
        Command::Bench(args) => return bench::run(args, global.linkability.clone(), output).await,
        Command::Completions { shell } => {
            // It would panic on a closed pipe, so it gets a buffer.
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Cli::command(), "ghostor", &mut script);
            std::io::stdout().write_all(&script)?;
        }
        Command::LedgerMock { data, listen } => operator::ledger(&data, &listen, output).await?,
    }
    Ok(Exit::Done)
}

fn home(global: &Global) -> Result<PathBuf> {
    let default = || directories::BaseDirs::new().map(|dirs| dirs.data_local_dir().join("ghostor"));
    global
        .home
        .clone()
        .or_else(default)
        .context("this account has no data directory; set GHOSTOR_HOME")
}

/// Listens from this call on, and ends at SIGTERM or Ctrl-C.
fn stop_signal() -> Result<impl Future<Output = ()>> {
    let mut terminate = signal(SignalKind::terminate())?;
    let mut interrupt = signal(SignalKind::interrupt())?;
    Ok(async move {
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
    })
}
