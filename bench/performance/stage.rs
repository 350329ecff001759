//! The real binary as a server, with a folder for it and for its users.

use std::fs::File;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use ghostor_sdk::{Address, InitOptions, User};
use ghostor_verifier::{Verdict, Verifier};
use tempfile::TempDir;

use crate::process::Service;

/// The least proof of work, and epochs that end on demand. All else is the default.
const SETTINGS: &str = "work_bits = 0\ntoken_work_bits = 0\ncalm_calls_per_second = 1000000000\n\
    epoch = '1day'\n";

/// Beside the build, since the system's temporary folder may be in memory, where a sync is free.
pub fn scratch() -> Result<TempDir> {
    Ok(tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR"))?)
}

pub fn ghostor(home: &Path) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_ghostor"));
    command.env("GHOSTOR_HOME", home);
    command
}

pub struct Stage {
    server: Option<Service>,
    pub address: Address,
    folder: TempDir,
}

impl Stage {
    /// `settings` are added to the benchmark's own.
    pub fn start(settings: &str) -> Result<Self> {
        let folder = scratch()?;
        std::fs::write(folder.path().join("server.toml"), format!("{SETTINGS}{settings}"))?;
        let (server, address) = start_server(folder.path(), "data", "127.0.0.1:0")?;
        Ok(Self { server: Some(server), address, folder })
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    pub fn data(&self) -> PathBuf {
        self.path("data")
    }

    pub fn server(&self) -> Result<&Service> {
        self.server.as_ref().context("the server is stopped")
    }

    pub fn stop(&mut self) -> Result<()> {
        self.server.take().map_or(Ok(()), Service::stop)
    }

    /// Kills the server if it runs, starts it, and returns the seconds until it was ready.
    pub fn restart(&mut self) -> Result<f64> {
        self.server = None;
        let (listen, start) = (self.address.endpoint.to_string(), Instant::now());
        self.server = Some(start_server(self.folder.path(), "data", &listen)?.0);
        Ok(start.elapsed().as_secs_f64())
    }

    /// Starts a further process from `name`, a new copy of the folder.
    pub fn another_process(&self, name: &str) -> Result<(Service, Address)> {
        let copied = Command::new("cp").arg("-a").arg(self.data()).arg(self.path(name)).status()?;
        ensure!(copied.success(), "cannot copy the data folder");
        start_server(self.folder.path(), name, "127.0.0.1:0")
    }

    pub async fn user(&self, home: &str) -> Result<User> {
        Ok(User::init(self.path(home), &self.address).await?)
    }

    pub async fn second_home(&self, user: &User, home: &str) -> Result<User> {
        let options = InitOptions::default().recover(&user.phrase());
        Ok(User::init_with(self.path(home), &self.address, options).await?)
    }

    /// Returns the seconds until the ledger had the checkpoint.
    pub async fn close_epoch(&self) -> Result<f64> {
        let start = Instant::now();
        ghostor_server::close_epoch(&self.data()).await?;
        Ok(start.elapsed().as_secs_f64())
    }

    /// Fails unless all that the home has done verifies.
    pub async fn verify(&self, home: &str) -> Result<()> {
        self.close_epoch().await?;
        let report = Verifier::open(self.path(home)).await?.verify().await?;
        ensure!(report.verdict == Verdict::Verified, "{}: {:?}", report.verdict, report.alarms);
        Ok(())
    }
}

fn start_server(folder: &Path, data: &str, listen: &str) -> Result<(Service, Address)> {
    let (mut command, log) = (ghostor(folder), folder.join(format!("{data}.log")));
    command.args(["server", "run", "--listen", listen, "--data"]).arg(folder.join(data));
    command.arg("--config").arg(folder.join("server.toml")).stderr(File::create(&log)?);
    let logged = || std::fs::read_to_string(&log).unwrap_or_default();
    let (server, address) = Service::start(&mut command).with_context(logged)?;
    Ok((server, address.parse()?))
}
