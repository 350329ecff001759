//! Health records that a patient keeps and shares with clinics. `docs/health-records.md` is the tutorial.

mod chart;
mod clinic;
mod import;
mod patient;

use std::io::Write;
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::Result;
use clap::{Args, Parser, Subcommand};
use ghostor_sdk::{Access, Link, User, UserId};

use chart::Kind;

#[derive(Parser)]
#[command(name = "health")]
struct Cli {
    /// A home that `ghostor init` has made
    #[arg(long, env = "GHOSTOR_HOME", value_name = "DIR")]
    home: PathBuf,
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Patient: take in Open mHealth or FHIR files
    Import(Files),
    /// Patient: list the kinds of record, and who has access to each
    Access,
    /// Patient: print the records of one kind, as they were written
    Show { kind: Kind },
    /// Patient: let a clinic read some kinds, and show the code to check in with
    CheckIn {
        clinic: UserId,
        #[arg(required = true)]
        kinds: Vec<Kind>,
        /// Let it add to them too
        #[arg(long)]
        write: bool,
    },
    /// Patient: end a clinic's access to these kinds, or to all
    Revoke { clinic: UserId, kinds: Vec<Kind> },
    /// Clinic: fetch a patient's records; the first time takes her code
    Fetch { patient: Kind, code: Option<Link> },
    /// Clinic: show whether what was fetched is verified, or with KIND print those records
    Chart { patient: Kind, kind: Option<Kind> },
    /// Clinic: add to a patient's records
    Add {
        patient: Kind,
        #[command(flatten)]
        files: Files,
    },
}

#[derive(Args)]
struct Files {
    #[arg(required = true)]
    files: Vec<PathBuf>,
    /// The kind of those records that do not say
    #[arg(long)]
    kind: Option<Kind>,
}

#[tokio::main]
async fn main() -> ExitCode {
    let printed = run(Cli::parse()).await.and_then(|lines| {
        let mut out = std::io::stdout().lock();
        Ok(lines.iter().try_for_each(|line| writeln!(out, "{line}"))?)
    });
    printed
        .inspect_err(|error| eprintln!("error: {error:#}"))
        .map_or(ExitCode::FAILURE, |()| ExitCode::SUCCESS)
}

async fn run(Cli { home, command }: Cli) -> Result<Vec<String>> {
    let user = &User::open(home).await?;
    match command {
        Command::Import(Files { files, kind }) => {
            patient::import(user, import::read(&files, kind)?).await
        }
        Command::Access => patient::access(user).await,
        Command::Show { kind } => patient::show(user, &kind).await,
        Command::CheckIn { clinic, kinds, write } => {
            patient::check_in(
                user,
                &clinic,
                &kinds,
                if write { Access::Write } else { Access::Read },
            )
            .await
        }
        Command::Revoke { clinic, kinds } => patient::revoke(user, &clinic, kinds).await,
        Command::Fetch { patient, code } => clinic::fetch(user, &patient, code).await,
        Command::Chart { patient, kind: Some(kind) } => clinic::records(user, &patient, &kind),
        Command::Chart { patient, kind: None } => clinic::verdicts(user, &patient).await,
        Command::Add { patient, files } => {
            clinic::add(user, &patient, import::read(&files.files, files.kind)?).await
        }
    }
}
