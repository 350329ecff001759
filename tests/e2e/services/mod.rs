//! Tests that need a real service or a namespace. `tests/services/run` provides those, and runs them.

mod host;
mod tor;

use std::process::Command;

/// Keeps a plain `--ignored` from changing the developer's network, or reaching beyond it.
fn require_sandbox() {
    assert!(std::env::var_os("GHOSTOR_SANDBOX").is_some(), "run this with tests/services/run");
}

#[track_caller]
fn shell(script: &str) {
    require_sandbox();
    assert!(Command::new("sh").args(["-ec", script]).status().unwrap().success(), "{script}");
}
