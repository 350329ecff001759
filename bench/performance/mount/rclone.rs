//! `rclone mount` over `crypt` with its full cache, on `rclone serve webdav` on loopback.

use std::net::{SocketAddr, TcpStream};
use std::path::Path;
use std::process::{Command, Stdio};
use std::time::Duration;

use anyhow::{Context, Result};
use serde_json::Value;
use tempfile::TempDir;

use super::Mounted;
use crate::process::{Service, free_place, measure, wait_until};
use crate::stage::scratch;

pub struct Rclone {
    _server: Service,
    control: SocketAddr,
    folder: TempDir,
}

impl Rclone {
    pub fn start() -> Result<Self> {
        let (folder, place) = (scratch()?, free_place()?);
        let password = measure(Command::new("rclone").args(["obscure", "benchmark"]))?.output;
        // By default it would pause for 10 ms between calls.
        let settings = format!(
            "[dav]\ntype = webdav\nurl = http://{place}\nvendor = rclone\npacer_min_sleep = 0s\n\
             [secret]\ntype = crypt\nremote = dav:\npassword = {password}\n"
        );
        std::fs::write(folder.path().join("rclone.conf"), settings)?;
        std::fs::create_dir(folder.path().join("data"))?;
        let mut serve = command(folder.path());
        serve.args(["serve", "webdav", "data", "--addr", &place.to_string()]);
        let server = Service::spawn(serve.stderr(Stdio::null()))?;
        wait_until(Duration::from_millis(20), || Ok(TcpStream::connect(place).is_ok()))?;
        Ok(Self { _server: server, control: free_place()?, folder })
    }

    pub fn version() -> Result<String> {
        let output = measure(Command::new("rclone").arg("version"))?.output;
        Ok(output.lines().next().context("no version")?.into())
    }

    /// With an empty cache of that name. It writes back after a second, as Ghostor does, and not five.
    pub fn mount(&self, name: &str) -> Result<Mounted> {
        let (top, mut mount) = (self.folder.path().join(name), command(self.folder.path()));
        std::fs::create_dir(&top)?;
        mount.args(["mount", "secret:", name, "--vfs-cache-mode=full", "--vfs-write-back=1s"]);
        mount.arg(format!("--cache-dir={name}.cache"));
        mount.args(["--rc", "--rc-no-auth", "--rc-addr", &self.control.to_string()]);
        let process = Service::spawn(mount.stderr(Stdio::null()))?;
        let is_mounted =
            || Ok(std::fs::read_to_string("/proc/mounts")?.contains(&*top.to_string_lossy()));
        wait_until(Duration::from_millis(20), is_mounted)?;
        Ok(Mounted { process: Some(process), top })
    }

    pub fn has_sent_all(&self) -> Result<bool> {
        let mut ask = command(self.folder.path());
        ask.args(["rc", "vfs/stats", "--url", &format!("http://{}", self.control)]);
        let stats: Value = serde_json::from_str(&measure(&mut ask)?.output)?;
        Ok(["uploadsQueued", "uploadsInProgress"]
            .iter()
            .all(|count| stats["diskCache"][count] == 0))
    }

    /// Not through a mount.
    pub fn put(&self, file: &Path) -> Result<()> {
        measure(command(self.folder.path()).arg("copy").arg(file).arg("secret:")).map(drop)
    }
}

fn command(folder: &Path) -> Command {
    let mut command = Command::new("rclone");
    command.args(["--config", "rclone.conf"]).current_dir(folder);
    command
}
