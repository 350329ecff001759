//! Tests that need a real service or a namespace. `tests/services/run` provides those, and runs them.

mod chain;
mod host;
mod tor;

use std::process::Command;

use crate::support::eventually;
use crate::support::process::{Cluster, Running};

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
