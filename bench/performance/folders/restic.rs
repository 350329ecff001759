//! restic, with a repository behind `rclone serve restic` on loopback.

use std::net::{TcpListener, TcpStream};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use tempfile::TempDir;

use crate::process::{Cost, Service, measure};
use crate::stage::scratch;

pub struct Restic {
    _server: Service,
    url: String,
    folder: TempDir,
}

impl Restic {
    pub fn start() -> Result<Self> {
        let (folder, place) = (scratch()?, TcpListener::bind("127.0.0.1:0")?.local_addr()?);
        let mut rclone = Command::new("rclone");
        rclone.args(["serve", "restic", "--config", "/dev/null", "--addr", &place.to_string()]);
        let server = Service::spawn(rclone.arg(folder.path().join("data")).stderr(Stdio::null()))?;
        let start = Instant::now();
        while TcpStream::connect(place).is_err() {
            ensure!(start.elapsed().as_secs() < 60, "rclone does not listen");
            std::thread::sleep(Duration::from_millis(20));
        }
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
