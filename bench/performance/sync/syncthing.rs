//! Two Syncthing devices that share one folder over loopback. All that would reach further is turned
//! off before their first start, and all else is the default.

use std::fs;
use std::net::{SocketAddr, TcpListener};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::Duration;

use anyhow::{Context, Result};
use serde_json::{Value, json};

use super::wait_until;
use crate::process::{Service, measure};

const KEY: &str = "benchmark";
const SETTINGS: [(&str, &str); 9] = [
    ("globalAnnounceEnabled", "false"),
    ("localAnnounceEnabled", "false"),
    ("relaysEnabled", "false"),
    ("natEnabled", "false"),
    ("startBrowser", "false"),
    ("crashReportingEnabled", "false"),
    ("autoUpgradeIntervalH", "0"),
    ("urAccepted", "-1"),
    ("apikey", KEY),
];

pub struct Syncthing([Device; 2]);

struct Device {
    _process: Service,
    id: String,
    listen: SocketAddr,
    api: SocketAddr,
    directory: PathBuf,
}

impl Syncthing {
    pub fn version() -> Result<String> {
        let output = measure(Command::new("syncthing").arg("--version"))?.output;
        Ok(format!("Syncthing {}", output.split(' ').nth(1).unwrap_or_default()))
    }

    /// Returns once a first file has gone through, so that no figure pays for connecting.
    pub fn start(work: &Path) -> Result<Self> {
        let devices = [Device::start(&work.join("one"))?, Device::start(&work.join("other"))?];
        for (device, peer) in devices.iter().zip(devices.iter().rev()) {
            let known =
                json!({ "deviceID": peer.id, "addresses": [format!("tcp://{}", peer.listen)] });
            device.call("config/devices", Some(known))?;
        }
        for device in &devices {
            let members = devices.each_ref().map(|member| json!({ "deviceID": member.id }));
            let folder = json!({ "id": "files", "path": device.directory, "devices": members });
            device.call("config/folders", Some(folder))?;
        }
        let syncthing = Self(devices);
        let [from, to] = syncthing.directories();
        fs::write(from.join("first"), "first")?;
        wait_until(Duration::from_millis(200), || {
            Ok(syncthing.scan().is_ok() && to.join("first").exists())
        })?;
        Ok(syncthing)
    }

    pub fn directories(&self) -> [PathBuf; 2] {
        self.0.each_ref().map(|device| device.directory.clone())
    }

    /// Spares it the ten seconds that it waits after a notification.
    pub fn scan(&self) -> Result<()> {
        self.0[0].call("db/scan?folder=files", Some(Value::Null)).map(drop)
    }

    /// Files and links, besides the first one.
    pub fn has_received(&self, count: u64) -> Result<bool> {
        let status = self.0[1].call("db/status?folder=files", None)?;
        let number = |field: &str| status[field].as_u64().unwrap_or_default();
        Ok(number("localFiles") + number("localSymlinks") > count && number("needTotalItems") == 0)
    }
}

impl Device {
    fn start(home: &Path) -> Result<Self> {
        let command = |verb: &str| {
            let mut command = Command::new("syncthing");
            command.arg(verb).arg("--home").arg(home.join("settings")).env("HOME", home);
            // Without the process that would start it again once it is killed.
            command.env("STMONITORED", "yes").env("STNOUPGRADE", "1");
            command
        };
        let (directory, file) = (home.join("files"), home.join("settings/config.xml"));
        fs::create_dir_all(&directory)?;
        measure(&mut command("generate"))?;
        let (listen, api) = (TcpListener::bind("127.0.0.1:0")?, TcpListener::bind("127.0.0.1:0")?);
        let [listen, api] = [listen, api].map(|free| free.local_addr());
        let (listen, api, mut config) = (listen?, api?, fs::read_to_string(&file)?);
        let id = config.split("<device id=\"").nth(1).and_then(|rest| rest.split('"').next());
        let (id, address) = (id.context("no device id")?.to_owned(), format!("tcp://{listen}"));
        for (name, value) in SETTINGS.into_iter().chain([("listenAddress", &address[..])]) {
            let (open, close) = (format!("<{name}>"), format!("</{name}>"));
            let span = config
                .find(&open)
                .zip(config.rfind(&close))
                .with_context(|| format!("no {open}"))?;
            config.replace_range(span.0 + open.len()..span.1, value);
        }
        fs::write(file, config)?;
        let mut serve = command("serve");
        serve.args(["--no-browser", "--gui-address", &api.to_string()]);
        let _process = Service::spawn(serve.stdout(Stdio::null()).stderr(Stdio::null()))?;
        let device = Self { _process, id, listen, api, directory };
        wait_until(Duration::from_millis(50), || Ok(device.call("system/ping", None).is_ok()))?;
        Ok(device)
    }

    fn call(&self, path: &str, posted: Option<Value>) -> Result<Value> {
        let mut curl = Command::new("curl");
        curl.args(["-fsS", "--noproxy", "*", "-H", &format!("X-API-Key: {KEY}")]);
        curl.args(posted.iter().flat_map(|body| ["--data".into(), body.to_string()]));
        let answer = measure(curl.arg(format!("http://{}/rest/{path}", self.api)))?.output;
        Ok(serde_json::from_str(&answer).unwrap_or_default())
    }
}
