//! Anvil, a front for it that can meddle, and a server on it.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::Arc;

use serde_json::{Value, json};

use crate::services::free_port;
use crate::support::eventually;
use crate::support::process::{Cluster, Ran, Running, ghostor};
use crate::support::tap::listen;

/// Two of the accounts that Anvil funds and unlocks. Their keys are public.
pub const OPERATOR_KEY: &str = "0xac0974bec39a17e36ba4a6b4d238ff944bacb478cbed5efcae784d7bf4f2ff80";
pub const OPERATOR: &str = "0xf39Fd6e51aad88F6F4ce6aB8827279cffFb92266";
pub const STRANGER: &str = "0x70997970C51812dc3A010C7d01b50e0d17dc79C8";
/// What the operator's first transaction makes.
pub const CONTRACT: &str = "0x5FbDB2315678afecb367f032d93F642f64180aa3";

pub fn tool(path: &str) -> PathBuf {
    crate::services::require_sandbox();
    Path::new(&std::env::var_os("GHOSTOR_CHAIN_TOOLS").unwrap()).join("node_modules").join(path)
}

/// It mines each transaction at once, and a block is final two blocks later.
pub struct Anvil {
    _process: Running,
    pub place: String,
}

impl Anvil {
    pub fn start() -> Self {
        Self::with(&[])
    }

    pub fn with(flags: &[&str]) -> Self {
        let machine = if cfg!(target_arch = "aarch64") { "arm64" } else { "amd64" };
        let mut anvil = Command::new(tool(&format!("@foundry-rs/anvil-linux-{machine}/bin/anvil")));
        let port = free_port().to_string();
        anvil.args([
            "--host",
            "127.0.0.1",
            "--port",
            &port,
            "--slots-in-an-epoch",
            "1",
            "--silent",
        ]);
        let (process, place) =
            (Running(anvil.args(flags).spawn().unwrap()), format!("127.0.0.1:{port}"));
        eventually(|| TcpStream::connect(&place).is_ok());
        Self { _process: process, place }
    }

    pub fn url(&self) -> String {
        format!("http://{}", self.place)
    }

    pub fn try_ask(&self, method: &str, params: Value) -> Value {
        post(&self.place, &json!({ "jsonrpc": "2.0", "id": 1, "method": method, "params": params }))
    }

    #[track_caller]
    pub fn ask(&self, method: &str, params: Value) -> Value {
        let mut answer = self.try_ask(method, params);
        assert!(answer["error"].is_null(), "{method}: {answer}");
        answer["result"].take()
    }

    pub fn mine(&self, blocks: u64) {
        self.ask("anvil_mine", json!([blocks]));
    }

    pub fn finalize(&self) {
        self.mine(2);
    }

    pub fn pay(&self, to: &Value, wei: u128) {
        let transfer = json!([{ "from": STRANGER, "to": to, "value": format!("{wei:#x}") }]);
        let hash = self.ask("eth_sendTransaction", transfer);
        eventually(|| !self.ask("eth_getTransactionReceipt", json!([hash])).is_null());
    }

    /// Returns the URL of a front. `meddle` gives a status and an answer, or `None` to pass a request on.
    pub fn front(
        &self,
        meddle: impl Fn(&Value) -> Option<(u16, Value)> + Send + Sync + 'static,
    ) -> String {
        let (node, meddle) = (self.place.clone(), Arc::new(meddle));
        let place = listen(move |client| {
            let (node, meddle, mut client) = (node.clone(), meddle.clone(), BufReader::new(client));
            std::thread::spawn(move || {
                while let Some(request) = read_message(&mut client) {
                    let (status, body) =
                        meddle(&request).unwrap_or_else(|| (200, post(&node, &request)));
                    let _ = write_message(client.get_mut(), &format!("HTTP/1.1 {status} -"), &body);
                }
            });
        });
        format!("http://{place}")
    }
}

pub fn post(place: &str, request: &Value) -> Value {
    let mut node = TcpStream::connect(place).unwrap();
    write_message(&mut node, "POST / HTTP/1.1\r\nhost: node", request).unwrap();
    read_message(&mut BufReader::new(node)).unwrap()
}

fn write_message(to: &mut TcpStream, start: &str, body: &Value) -> std::io::Result<()> {
    let body = body.to_string();
    let head =
        format!("{start}\r\ncontent-type: application/json\r\ncontent-length: {}", body.len());
    to.write_all(format!("{head}\r\n\r\n{body}").as_bytes())
}

fn read_message(from: &mut BufReader<TcpStream>) -> Option<Value> {
    let head: Vec<_> =
        from.lines().map_while(Result::ok).take_while(|line| !line.is_empty()).collect();
    let len = head.iter().find_map(|line| line.strip_prefix("content-length: "))?;
    serde_json::from_reader(from.take(len.parse().ok()?)).ok()
}

pub fn deployment(folder: &Path, url: &str) -> Command {
    std::fs::write(folder.join("key.txt"), format!("{OPERATOR_KEY}\r\n")).unwrap();
    let mut deploy = ghostor();
    deploy.args(["ledger", "deploy", "--rpc", url, "--key"]).arg(folder.join("key.txt"));
    deploy.arg("--data").arg(folder.join("data"));
    deploy
}

pub fn deploy(folder: &Path, url: &str) -> Ran {
    Ran::of(&mut deployment(folder, url), b"")
}

pub fn cluster_on(url: &str, settings: &str) -> Cluster {
    let folder = tempfile::tempdir().unwrap();
    let printed = deploy(folder.path(), url).exits(0).text();
    Cluster::in_folder(folder, "127.0.0.1:0", Some(printed), settings)
}

/// Runs `ghostor ledger COMMAND` on the cluster's server.
pub fn ledger(cluster: &Cluster, command: &str) -> Value {
    let mut ledger = ghostor();
    Ran::of(ledger.args(["ledger", command, "--json", "--data"]).arg(cluster.path("data")), b"")
        .exits(0)
        .json()
}

/// The input of `publish(epoch, checkpoint)`.
pub fn publish_input(epoch: u64, checkpoint: &[u8]) -> String {
    let selector = hex::encode(&alloy_primitives::keccak256("publish(uint64,bytes)")[..4]);
    let (len, width) = (checkpoint.len(), checkpoint.len().next_multiple_of(32) * 2);
    format!("0x{selector}{epoch:064x}{:064x}{len:064x}{:0<width$}", 64, hex::encode(checkpoint))
}
