//! Tests that need a real service or a namespace. `tests/services/run` provides those, and runs them.

mod chain;
mod host;
mod mount;
mod s3;
mod stores;
mod tor;

use std::net::{TcpListener, TcpStream};
use std::path::{Path, PathBuf};
use std::process::Command;

use crate::support::eventually;
use crate::support::process::{Cluster, Ran, Running};

/// Keeps a plain `--ignored` from changing the developer's network, or reaching beyond it.
fn require_sandbox() {
    assert!(std::env::var_os("GHOSTOR_SANDBOX").is_some(), "run this with tests/services/run");
}

#[track_caller]
fn shell(script: &str) {
    require_sandbox();
    assert!(Command::new("sh").args(["-ec", script]).status().unwrap().success(), "{script}");
}

/// Returns once `strace` has hold of every thread of the server. It writes to the cluster's `trace`.
fn traced(cluster: &Cluster, options: &[&str]) -> Running {
    let (server, log) = (cluster.server.as_ref().unwrap().0.id(), cluster.path("strace.log"));
    let mut strace = Command::new("strace");
    strace.args(["-f", "-p", &server.to_string(), "-o"]).arg(cluster.path("trace")).args(options);
    let tracer = Running(strace.stderr(std::fs::File::create(&log).unwrap()).spawn().unwrap());
    eventually(|| std::fs::read_to_string(&log).unwrap().contains("attached with"));
    tracer
}

fn free_port() -> u16 {
    TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port()
}

/// Makes `tls.key` and `tls.crt` for `localhost` in `folder`.
fn self_signed(folder: &Path) -> (PathBuf, PathBuf) {
    let request = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=localhost \
        -addext subjectAltName=DNS:localhost -addext basicConstraints=critical,CA:FALSE \
        -keyout tls.key -out tls.crt";
    std::fs::create_dir_all(folder).unwrap();
    Ran::of(Command::new("openssl").args(request.split(' ')).current_dir(folder), b"").exits(0);
    (folder.join("tls.key"), folder.join("tls.crt"))
}

/// TLS for `localhost`, under a certificate that has signed itself.
struct TlsFront {
    port: u16,
    certificate: PathBuf,
    _process: Running,
}

impl TlsFront {
    fn before(place: &str, folder: &Path) -> Self {
        let (_, certificate) = self_signed(folder);
        let (port, mut socat) = (free_port(), Command::new("socat"));
        socat.arg(format!(
            "OPENSSL-LISTEN:{port},bind=127.0.0.1,fork,verify=0,key=tls.key,cert=tls.crt"
        ));
        socat.arg(format!("TCP:{place}")).current_dir(folder).stderr(std::process::Stdio::null());
        let process = Running(socat.spawn().unwrap());
        eventually(|| TcpStream::connect(("127.0.0.1", port)).is_ok());
        Self { port, certificate, _process: process }
    }
}
