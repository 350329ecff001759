//! The user's alarm command.

use std::io;
use std::process::Stdio;
use std::time::Duration;

use serde_json::Value;
use tokio::io::AsyncWriteExt;
use tokio::process::Command;

const TIME_ALLOWED: Duration = Duration::from_secs(120);

/// Returns whether the command took the alarm. Nothing of the alarm goes on the command line,
/// where the shell would read it.
pub async fn deliver(command: &str, alarm: &Value) -> bool {
    let result = tokio::time::timeout(TIME_ALLOWED, run(command, alarm)).await;
    let result = result.unwrap_or_else(|_| Err(io::Error::other("it did not end in two minutes")));
    result.inspect_err(|error| tracing::error!("the alarm command failed: {error}")).is_ok()
}

async fn run(command: &str, alarm: &Value) -> io::Result<()> {
    let mut shell = Command::new("sh");
    shell.args(["-c", command]).stdin(Stdio::piped()).stdout(io::stderr()).kill_on_drop(true);
    let mut child = shell.spawn()?;
    if let Some(mut input) = child.stdin.take() {
        // The command is free not to read it.
        let _ = input.write_all(format!("{alarm}\n").as_bytes()).await;
    }
    match child.wait().await? {
        status if status.success() => Ok(()),
        status => Err(io::Error::other(status.to_string())),
    }
}
