//! restic, with a repository behind `rclone serve restic` on loopback.

use std::net::TcpStream;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::Duration;

use anyhow::Result;
use tempfile::TempDir;

use crate::process::{Cost, Service, free_place, measure, wait_until};
use crate::stage::scratch;

pub struct Restic {
    _server: Service,
    url: String,
    folder: TempDir,
}

impl Restic {
    pub fn start() -> Result<Self> {
        let (folder, place) = (scratch()?, free_place()?);
        let mut rclone = Command::new("rclone");
        rclone.args(["serve", "restic", "--config", "/dev/null", "--addr", &place.to_string()]);
        let server = Service::spawn(rclone.arg(folder.path().join("data")).stderr(Stdio::null()))?;
        wait_until(Duration::from_millis(20), || Ok(TcpStream::connect(place).is_ok()))?;
        let restic = Self { _server: server, url: format!("rest:http://{place}/"), folder };
        measure(restic.command().arg("init"))?;
        Ok(restic)
    }

    pub fn version() -> Result<String> {
        let output = measure(Command::new("restic").arg("version"))?.output;
        Ok(output.split(' ').take(2).collect::<Vec<_>>().join(" "))
    }

    pub fn data(&self) -> PathBuf {
        self.folder.path().join("data")
    }

    pub fn upload(&self, tree: &Path) -> Result<Cost> {
        measure(self.command().args(["backup", "."]).current_dir(tree))
    }

    pub fn download(&self, target: &Path) -> Result<Cost> {
        measure(self.command().args(["restore", "latest", "--target"]).arg(target))
    }

    /// With its defaults, its local cache among them.
    fn command(&self) -> Command {
        let mut command = Command::new("restic");
        command.args(["--quiet", "--repo", &self.url]).env("RESTIC_PASSWORD", "benchmark");
        command.env("RESTIC_CACHE_DIR", self.folder.path().join("cache"));
        command
    }
}
