//! Tahoe-LAFS: one node that is its own storage server, with 1-of-1 encoding.

use std::collections::HashMap;
use std::path::Path;
use std::process::{Command, Stdio};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use async_trait::async_trait;
use bytes::Bytes;
use ghostor_load::Target;
use http_body_util::{BodyExt, Full};
use hyper::{Method, Request};
use hyper_util::rt::TokioIo;
use tempfile::TempDir;
use tokio::net::TcpStream;
use tokio::sync::Mutex;

use crate::process::{Cost, Service, measure};

/// Fixed ports are safe in a namespace of the benchmark's own.
const WEB: &str = "127.0.0.1:3456";
const NODE_FLAGS: &str = "--port=tcp:3457:interface=127.0.0.1 --location=tcp:127.0.0.1:3457 \
    --webport=tcp:3456:interface=127.0.0.1 --shares-needed=1 --shares-happy=1 --shares-total=1";

pub struct Tahoe {
    _node: Service,
    capabilities: Mutex<HashMap<String, String>>,
    _folder: TempDir,
}

impl Tahoe {
    pub async fn start() -> Result<Arc<Self>> {
        // It listens on every interface, so it runs only where there is none but loopback.
        let program = std::env::var_os("GHOSTOR_SANDBOX").and(std::env::var_os("GHOSTOR_TAHOE"));
        let program = program.context("this part needs Tahoe-LAFS; start it with bench/run")?;
        let folder = crate::stage::scratch()?;
        let node = folder.path().join("node");
        measure(Command::new(&program).arg("create-node").args(NODE_FLAGS.split(' ')).arg(&node))?;
        let run = || {
            let mut command = Command::new(&program);
            command.args(["run", "--allow-stdin-close"]).arg(&node);
            Service::spawn(command.stdin(Stdio::null()).stdout(Stdio::null()))
        };

        // Its first start makes the address that it must then be told to store at.
        let (first, address) = (run()?, node.join("private/storage.furl"));
        retry(async || Ok(std::fs::metadata(&address)?)).await?;
        retry(async || request(Method::GET, "/", &[]).await).await?;
        drop(first);
        ghostor_io::files::remove(&node.join("running.process"))?;
        let line = |file: &Path| anyhow::Ok(std::fs::read_to_string(file)?.trim().to_owned());
        let (id, address) = (line(&node.join("node.pubkey"))?.replace("pub-", ""), line(&address)?);
        let servers =
            format!("storage:\n  {id}:\n    ann:\n      anonymous-storage-FURL: {address}\n");
        std::fs::write(node.join("private/servers.yaml"), servers)?;

        let tahoe = Self { _node: run()?, capabilities: Mutex::default(), _folder: folder };
        retry(async || tahoe.put("ready", b"").await).await?;
        Ok(Arc::new(tahoe))
    }

    /// As an immutable file, which Tahoe-LAFS streams; a mutable one it holds in memory. The output
    /// is the capability.
    pub fn upload(&self, file: &Path) -> Result<Cost> {
        measure(curl("?random-key=true").arg("--upload-file").arg(file))
    }

    pub fn download(&self, capability: &str, file: &Path) -> Result<Cost> {
        measure(curl(&format!("/{capability}")).arg("--output").arg(file))
    }
}

#[async_trait]
impl Target for Tahoe {
    async fn put(&self, name: &str, content: &[u8]) -> Result<()> {
        let mut capabilities = self.capabilities.lock().await;
        let place =
            capabilities.get(name).map_or("?format=SDMF".into(), |known| format!("/{known}"));
        let capability = request(Method::PUT, &format!("/uri{place}"), content).await?;
        capabilities.insert(name.into(), String::from_utf8(capability)?);
        Ok(())
    }

    async fn get(&self, name: &str) -> Result<Vec<u8>> {
        let capabilities = self.capabilities.lock().await;
        let capability = capabilities.get(name).context("no such file")?;
        request(Method::GET, &format!("/uri/{capability}"), &[]).await
    }
}

fn curl(rest_of_path: &str) -> Command {
    let mut command = Command::new("curl");
    command.args(["--silent", "--show-error", "--fail", "--noproxy", "*", "--header", "Expect:"]);
    command.arg(format!("http://{WEB}/uri{rest_of_path}"));
    command
}

async fn request(method: Method, path: &str, body: &[u8]) -> Result<Vec<u8>> {
    let stream = TcpStream::connect(WEB).await?;
    stream.set_nodelay(true)?;
    let (mut sender, connection) =
        hyper::client::conn::http1::handshake(TokioIo::new(stream)).await?;
    tokio::spawn(connection);
    let request = Request::builder().method(method).uri(path).header("host", WEB);
    let response =
        sender.send_request(request.body(Full::new(Bytes::copy_from_slice(body)))?).await?;
    ensure!(response.status().is_success(), "Tahoe-LAFS answered {}", response.status());
    Ok(response.into_body().collect().await?.to_bytes().into())
}

async fn retry<T>(attempt: impl AsyncFn() -> Result<T>) -> Result<T> {
    for tries_left in (0..600).rev() {
        match attempt().await {
            Err(_) if tries_left > 0 => tokio::time::sleep(Duration::from_millis(200)).await,
            outcome => return outcome.context("Tahoe-LAFS did not start"),
        }
    }
    bail!("Tahoe-LAFS was not tried")
}
