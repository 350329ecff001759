//! The real binary: a ledger and a server as processes, and users at the command line.

use std::ffi::OsStr;
use std::fs::File;
use std::io::{BufRead, BufReader};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};

use ghostor_sdk::Address;
use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;
use tempfile::TempDir;

pub use super::ran::Ran;
use super::stores;

pub const EASY_WORK: &str = "work_bits = 4\ntoken_work_bits = 8\n";

/// In a data folder, names the records that a test has given it.
const RECORDS_FILE: &str = "records-for-the-test";

pub const NO_TOR: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/e2e/support/no-tor.toml");

pub fn ghostor() -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_ghostor"));
    // Never the developer's own home, or the public Tor network.
    command.env("GHOSTOR_HOME", "/dev/null/no-home").env("GHOSTOR_TOR_CONFIG", NO_TOR);
    command
        .env("GHOSTOR_SERVER_TOR_CONFIG", NO_TOR)
        .env_remove("GHOSTOR_LINKABILITY")
        .stdin(Stdio::null());
    command
}

/// The settings for the private network, if the service tests have one running.
pub fn private_tor() -> Option<PathBuf> {
    Some(Path::new(&std::env::var_os("GHOSTOR_TOR_NETWORK")?).join("arti.toml"))
}

/// `command` as the arguments of another program, such as `strace`.
pub fn wrapped(wrapper: &[&str], command: &Command) -> Command {
    let mut outer = Command::new(wrapper[0]);
    outer.args(&wrapper[1..]).arg(command.get_program()).args(command.get_args());
    outer.envs(command.get_envs().filter_map(|(key, value)| Some((key, value?))));
    outer
}

/// A process that is killed when this is dropped.
pub struct Running(pub Child);

impl Running {
    /// Returns once it has printed its first line, and that line; or its log if it ended instead.
    pub fn start(command: &mut Command, log: &Path) -> Result<(Self, String), String> {
        let log_file = File::options().create(true).append(true).open(log).unwrap();
        let mut running = Self(command.stdout(Stdio::piped()).stderr(log_file).spawn().unwrap());
        let mut line = String::new();
        BufReader::new(running.0.stdout.as_mut().unwrap()).read_line(&mut line).unwrap();
        if line.is_empty() {
            assert_eq!(running.0.wait().unwrap().code(), Some(1));
            return Err(std::fs::read_to_string(log).unwrap());
        }
        Ok((running, line.trim().into()))
    }

    pub fn peak_bytes(&self) -> u64 {
        let status = std::fs::read_to_string(format!("/proc/{}/status", self.0.id())).unwrap();
        let after = status.split_once("VmHWM:").unwrap().1;
        after.split_whitespace().next().unwrap().parse::<u64>().unwrap() << 10
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.0), signal).unwrap();
    }

    /// Sends SIGTERM, and returns the exit code.
    pub fn terminate(mut self) -> Option<i32> {
        self.signal(Signal::TERM);
        self.0.wait().unwrap().code()
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

pub struct Cluster {
    pub server: Option<Running>,
    pub ledger: Option<Running>,
    pub ledger_url: Option<String>,
    pub address: Address,
    pub folder: TempDir,
}

impl Cluster {
    pub fn start() -> Self {
        Self::with_settings("")
    }

    /// With its records and content in its data folder, wherever those of other tests are.
    pub fn embedded(settings: &str) -> Self {
        Self::with_settings(&format!("records = 'fjall'\n{settings}"))
    }

    pub fn with_settings(settings: &str) -> Self {
        Self::at("127.0.0.1:0", Some("127.0.0.1:0"), settings)
    }

    /// A server that hosts its own ledger.
    pub fn hosted() -> Self {
        Self::at("127.0.0.1:0", None, "")
    }

    pub fn at(listen: &str, ledger: Option<&str>, settings: &str) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let (ledger, url) = ledger.map(|listen| start_ledger(folder.path(), listen)).unzip();
        Self { ledger, ..Self::in_folder(folder, listen, url, settings) }
    }

    /// With a ledger that someone else runs.
    pub fn in_folder(folder: TempDir, listen: &str, url: Option<String>, settings: &str) -> Self {
        std::fs::write(folder.path().join("server.toml"), format!("{EASY_WORK}{settings}"))
            .unwrap();
        let (server, address) =
            start_server(folder.path(), "data", listen, url.as_deref()).unwrap();
        Self { server: Some(server), ledger: None, ledger_url: url, address, folder }
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    pub fn stop(&mut self) {
        assert_eq!(self.server.take().unwrap().terminate(), Some(0));
    }

    /// Starts the server again where it was. It must remember its ledger.
    pub fn try_restart(&mut self) -> Result<(), String> {
        self.server = None;
        let listen = self.address.endpoint.to_string();
        let (server, address) = start_server(self.folder.path(), "data", &listen, None)?;
        assert_eq!(address, self.address);
        self.server = Some(server);
        Ok(())
    }

    /// With SIGKILL, unless it was stopped before.
    pub fn restart(&mut self) {
        self.try_restart().unwrap();
    }

    pub fn restart_ledger(&mut self) {
        self.ledger = None;
        let listen = self.ledger_url.as_ref().unwrap().trim_start_matches("http://");
        self.ledger = Some(start_ledger(self.folder.path(), listen).0);
    }

    pub fn copy_data(&mut self, to: &str) {
        self.stop();
        super::copy_folder(&self.path("data"), &self.path(to));
        let file = self.path(to).join(RECORDS_FILE);
        if let Ok(shared) = std::fs::read_to_string(&file) {
            std::fs::write(file, stores::copy_of_records(&shared)).unwrap();
        }
        self.restart();
    }

    /// Stops the server and puts a copy in its folder's place.
    pub fn put_back(&mut self, copy: &str) {
        self.stop();
        std::fs::remove_dir_all(self.path("data")).unwrap();
        std::fs::rename(self.path(copy), self.path("data")).unwrap();
    }

    /// Runs `ghostor server COMMAND` on one of this cluster's folders.
    pub fn admin(&self, command: &str, data: &str, args: &[&str]) -> Ran {
        let words = ["server"].into_iter().chain(command.split(' ')).chain(["--data"]);
        Ran::of(ghostor().args(words).arg(self.path(data)).args(args), b"")
    }

    pub fn status(&self) -> Value {
        self.admin("status", "data", &["--json"]).json()
    }

    pub fn log(&self) -> String {
        std::fs::read_to_string(self.path("data.log")).unwrap()
    }

    pub fn close_epoch_of(&self, data: &str) -> Ran {
        self.admin("close-epoch", data, &["--json"])
    }

    pub fn close_epoch(&self) -> u64 {
        self.close_epoch_of("data").exits(0).json()["epoch"].as_u64().unwrap()
    }

    /// A home that has not been set up.
    pub fn home(&self, name: &str) -> Person {
        Person { home: self.path(name) }
    }

    pub fn person(&self, name: &str) -> Person {
        self.person_at(name, &self.address)
    }

    /// One who reaches the server through something in front of it.
    pub fn person_at(&self, name: &str, address: &Address) -> Person {
        let person = self.home(name);
        person.ok(&["init", &address.to_string()]);
        person
    }

    /// Another home with `first`'s phrase.
    pub fn device(&self, name: &str, first: &Person, address: &Address) -> Person {
        let (device, phrase) = (self.home(name), first.ok(&["phrase"]));
        device.pipe(&["init", &address.to_string(), "--recover", "-"], phrase.as_bytes()).exits(0);
        device
    }
}

fn start_ledger(folder: &Path, listen: &str) -> (Running, String) {
    let mut command = ghostor();
    command.args(["ledger-mock", "--listen", listen, "--data"]).arg(folder.join("ledger"));
    Running::start(&mut command, &folder.join("ledger.log")).unwrap()
}

pub fn start_server(
    folder: &Path,
    data: &str,
    listen: &str,
    ledger: Option<&str>,
) -> Result<(Running, Address), String> {
    let mut command = ghostor();
    command.args(["server", "run", "--listen", listen, "--data"]).arg(folder.join(data));
    command.arg("--config").arg(folder.join("server.toml"));
    if stores::are_the_default() {
        put_on_stores(&mut command, folder, &folder.join(data));
    }
    command.args(ledger.iter().flat_map(|url| ["--ledger", url]));
    command.envs(private_tor().map(|config| ("GHOSTOR_SERVER_TOR_CONFIG", config)));
    let (server, printed) = Running::start(&mut command, &folder.join(format!("{data}.log")))?;
    let written = std::fs::read_to_string(folder.join(data).join("address")).unwrap();
    assert_eq!(written.trim(), printed);
    Ok((server, printed.parse().unwrap()))
}

/// Leaves a server alone that has stores of its own, or whose settings name some.
fn put_on_stores(command: &mut Command, folder: &Path, data: &Path) {
    let settings = std::fs::read(folder.join("server.toml")).unwrap();
    if !data.exists() && !String::from_utf8_lossy(&settings).contains("records =") {
        std::fs::DirBuilder::new().mode(0o700).create(data).unwrap();
        std::fs::write(data.join(RECORDS_FILE), stores::new_records()).unwrap();
        command.args(["--blobs", &stores::new_prefix()]);
    }
    if let Ok(records) = std::fs::read_to_string(data.join(RECORDS_FILE)) {
        command.args(["--records", &records]).env("GHOSTOR_SERVER_TAKEOVER", "1s");
    }
}

#[derive(Clone)]
pub struct Person {
    pub home: PathBuf,
}

impl Person {
    pub fn command(&self, args: &[impl AsRef<OsStr>]) -> Command {
        let mut command = ghostor();
        command.env("GHOSTOR_HOME", &self.home).args(args);
        command
    }

    pub fn pipe(&self, args: &[&str], input: &[u8]) -> Ran {
        Ran::of(&mut self.command(args), input)
    }

    pub fn run(&self, args: &[&str]) -> Ran {
        self.pipe(args, b"")
    }

    #[track_caller]
    pub fn ok(&self, args: &[&str]) -> String {
        self.run(args).exits(0).text()
    }

    #[track_caller]
    pub fn json(&self, args: &[&str]) -> Value {
        self.run(&[args, &["--json"]].concat()).exits(0).json()
    }

    #[track_caller]
    pub fn put(&self, name: &str, content: impl AsRef<[u8]>) {
        self.pipe(&["put", name, "-"], content.as_ref()).exits(0);
    }

    /// Edits the home's settings, as a user would when the server moves.
    pub fn repoint(&self, from: &str, to: &str) {
        let file = self.home.join("settings.toml");
        std::fs::write(&file, std::fs::read_to_string(&file).unwrap().replace(from, to)).unwrap();
    }

    /// Shares `name`, and has `other` add it under the same name.
    pub fn share(&self, name: &str, other: &Self, flags: &[&str]) -> String {
        let link = self.ok(&[&["share", name, &other.ok(&["id"])], flags].concat());
        other.ok(&["add", name, &link]);
        link
    }
}

/// Runs `proof check` with no home, and returns the offence.
#[track_caller]
pub fn confirm_proof(proof: &Path, server: ghostor_sdk::ServerId) -> String {
    let finding =
        Ran::of(ghostor().args(["proof", "check", "--json"]).arg(proof), b"").exits(3).json();
    assert_eq!(finding["server_id"], server.to_string());
    finding["offence"].as_str().unwrap().into()
}

pub fn text(path: &Path) -> &str {
    path.to_str().unwrap()
}
