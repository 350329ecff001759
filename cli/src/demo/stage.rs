//! The demo's ledger, server and temporary folder.

use std::io;
use std::net::{Ipv4Addr, SocketAddr};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use ghostor_io::serve::Service;
use ghostor_ledger_mock::MockLedger;
use ghostor_proto::wire::ListEntries;
use ghostor_proto::{Seq, Window};
use ghostor_sdk::internal::Home;
use ghostor_sdk::{Address, Endpoint, Epoch, ObjectId, Options, User};
use ghostor_server::{Server, Settings};
use tempfile::TempDir;

pub struct Stage {
    pub ledger_url: String,
    pub address: Address,
    settings: Settings,
    server: Option<Server>,
    _ledger: Service,
    folder: TempDir,
}

impl Stage {
    pub async fn set() -> Result<Self> {
        let folder = tempfile::Builder::new().prefix("ghostor-demo-").tempdir()?;
        let any_port: Endpoint = SocketAddr::from((Ipv4Addr::LOCALHOST, 0)).into();
        let (ledger, ledger_url) =
            MockLedger::start(&folder.path().join("ledger"), &any_port).await?;
        let mut settings = Settings::default();
        (settings.listen, settings.ledger) = (any_port, Some(ledger_url.clone()));
        let server = Server::start(&folder.path().join("server"), settings.clone()).await?;
        let address = server.address().clone();
        settings.listen = address.endpoint.clone();
        Ok(Self { ledger_url, address, settings, server: Some(server), _ledger: ledger, folder })
    }

    pub async fn strike(&mut self) {
        if let Some(server) = self.server.take() {
            server.stop().await;
        }
    }

    pub fn home(&self, who: &str) -> PathBuf {
        self.folder.path().join(who)
    }

    pub async fn user(&self, who: &str) -> Result<User> {
        Ok(User::init(self.home(who), &self.address).await?)
    }

    pub async fn close_epoch(&self) -> Result<Epoch> {
        Ok(self.server.as_ref().context("the server is not running")?.close_epoch().await?)
    }

    /// The server's own record of the object's requests.
    pub async fn operations(&self, who: &str, object: ObjectId) -> Result<Vec<&'static str>> {
        let mut line = Home::open(&self.home(who), Options::default()).await?.line();
        let window = Window::containing(Epoch(1));
        let entries = line.call(&ListEntries { object, window, from: Seq::FIRST }).await?;
        Ok(entries.0.iter().map(|receipt| receipt.claim().operation().name()).collect())
    }

    /// Returns how many files were searched, and how many times one held a needle.
    pub async fn search_servers_folder(&mut self, needles: &[Vec<u8>]) -> Result<(usize, usize)> {
        self.while_stopped(|data, _| {
            let (files, mut hits) = (files_under(data)?, 0);
            for file in &files {
                let bytes = std::fs::read(file)?;
                hits += needles
                    .iter()
                    .filter(|needle| memchr::memmem::find(&bytes, needle).is_some())
                    .count();
            }
            Ok((files.len(), hits))
        })
        .await
    }

    pub async fn back_up(&mut self) -> Result<()> {
        self.while_stopped(copy_folder).await
    }

    pub async fn restore(&mut self) -> Result<()> {
        self.while_stopped(|data, copy| {
            std::fs::remove_dir_all(data).and_then(|()| std::fs::rename(copy, data))
        })
        .await
    }

    /// `act` gets the server's folder and the place for its copy.
    async fn while_stopped<T>(
        &mut self,
        act: impl FnOnce(&Path, &Path) -> io::Result<T>,
    ) -> Result<T> {
        self.strike().await;
        let data = self.home("server");
        let result = act(&data, &self.home("copy"))?;
        self.server = Some(Server::start(&data, self.settings.clone()).await?);
        Ok(result)
    }
}

fn files_under(folder: &Path) -> io::Result<Vec<PathBuf>> {
    let mut files = Vec::new();
    for entry in folder.read_dir()? {
        match entry?.path() {
            path if path.is_dir() => files.extend(files_under(&path)?),
            path => files.push(path),
        }
    }
    Ok(files)
}

fn copy_folder(from: &Path, to: &Path) -> io::Result<()> {
    std::fs::create_dir(to)?;
    for entry in from.read_dir()? {
        let entry = entry?;
        match (entry.path(), to.join(entry.file_name())) {
            (from, to) if from.is_dir() => copy_folder(&from, &to)?,
            (from, to) => drop(std::fs::copy(from, to)?),
        }
    }
    Ok(())
}
