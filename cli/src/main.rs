//! The `ghostor` command: arguments in, results out. The logic is in the libraries.

mod args;
mod commands;
mod demo;
mod input;
mod log;
mod output;

use std::io::ErrorKind;
use std::process::ExitCode;
use std::time::Duration;

use clap::Parser;
use ghostor_sdk::Error;

use args::Cli;
use output::Exit;

fn main() -> ExitCode {
    let cli = Cli::parse();
    let result = tokio::runtime::Runtime::new().map_err(Into::into).and_then(|runtime| {
        let result = runtime.block_on(commands::run(cli));
        // Tor saves its guards as its tasks are dropped, but a read of standard input may never end.
        runtime.shutdown_timeout(Duration::from_secs(2));
        result
    });
    ExitCode::from(result.unwrap_or_else(|error| report(&error)) as u8)
}

fn report(error: &anyhow::Error) -> Exit {
    let ours = error.downcast_ref::<Error>();
    let io = match ours {
        Some(Error::Io(io)) => Some(io),
        _ => error.downcast_ref(),
    };
    // `ghostor get … | head` is no cause for a message.
    if io.is_none_or(|io| io.kind() != ErrorKind::BrokenPipe) {
        output::tell(&format!("error: {error:#}"));
    }
    match ours {
        Some(Error::ConditionFailed { .. } | Error::PathChanged(_)) => Exit::ConditionFailed,
        Some(Error::ServerMisbehaved { .. } | Error::Contradiction(_)) => Exit::Misbehaved,
        _ => Exit::Error,
    }
}
