//! The user's alarm command.

use std::io;
use std::process::Stdio;
use std::time::Duration;

use rustix::process::{
    Pid, Signal, WaitOptions, kill_process_group, test_kill_process_group, waitpgid,
};
use serde_json::Value;
use tokio::io::AsyncWriteExt;
use tokio::process::{Child, Command};
use tokio::time::{Instant, timeout_at};

const TIME_ALLOWED: Duration = Duration::from_secs(120);
const POLL: Duration = Duration::from_millis(20);

/// Returns whether the command took the alarm. Nothing of the alarm goes on the command line,
/// where the shell would read it.
pub async fn deliver(command: &str, alarm: &Value) -> bool {
    let result = run(command, alarm, Instant::now() + TIME_ALLOWED).await;
    result.inspect_err(|error| tracing::error!("the alarm command failed: {error}")).is_ok()
}

async fn run(command: &str, alarm: &Value, deadline: Instant) -> io::Result<()> {
    #[cfg(target_os = "linux")]
    let _adoption = Adoption::begin();
    let mut shell = Command::new("sh");
    shell.args(["-c", command]).stdin(Stdio::piped()).stdout(io::stderr());
    let mut child = shell.process_group(0).kill_on_drop(true).spawn()?;
    let group = child.id().and_then(|id| Pid::from_raw(id.try_into().ok()?));
    let group = group.ok_or_else(|| io::Error::other("it has no process id"))?;

    let Ok(ended) = timeout_at(deadline, feed(&mut child, alarm)).await else {
        // The shell has not been waited for, so the group's id is still its own.
        let _ = kill_process_group(group, Signal::KILL);
        let _ = child.wait().await;
        let _ = timeout_at(Instant::now() + 50 * POLL, wait_for_rest(group)).await;
        return Err(io::Error::other("it did not end in two minutes"));
    };
    // `mail` may have forked its sender, and what ends this process may end that one too.
    let rest = timeout_at(deadline, wait_for_rest(group)).await.unwrap_or_else(|_| {
        // Such as a window that shows the alarm. Another try would only open a second one.
        tracing::warn!("the alarm command has left a process running");
        Ok(())
    });
    ended.and(rest)
}

async fn feed(child: &mut Child, alarm: &Value) -> io::Result<()> {
    if let Some(mut input) = child.stdin.take() {
        // The command is free not to read it.
        let _ = input.write_all(format!("{alarm}\n").as_bytes()).await;
    }
    match child.wait().await? {
        status if status.success() => Ok(()),
        status => Err(io::Error::other(status.to_string())),
    }
}

/// Waits until the group is empty. Only those that this process has adopted can be seen to fail.
async fn wait_for_rest(group: Pid) -> io::Result<()> {
    let mut outcome = Ok(());
    // A setuid sender is there all the same, though it may not be signalled.
    while test_kill_process_group(group) != Err(rustix::io::Errno::SRCH) {
        match waitpgid(group, WaitOptions::NOHANG) {
            // Anything higher comes of a signal, as when `ssh` dismisses its proxy.
            Ok(Some((_, status))) => {
                if let Some(code @ 1..128) = status.exit_status() {
                    outcome = Err(io::Error::other(format!("a child of it exited with {code}")));
                }
            }
            Ok(None) | Err(_) => tokio::time::sleep(POLL).await,
        }
    }
    outcome
}

/// While it lives, orphans become this process's children, and not those of `init`.
#[cfg(target_os = "linux")]
struct Adoption {
    before: Option<Pid>,
}

#[cfg(target_os = "linux")]
impl Adoption {
    fn begin() -> Option<Self> {
        let before = rustix::process::child_subreaper().ok()?;
        rustix::process::set_child_subreaper(Some(rustix::process::getpid())).ok()?;
        Some(Self { before })
    }
}

#[cfg(target_os = "linux")]
impl Drop for Adoption {
    fn drop(&mut self) {
        let _ = rustix::process::set_child_subreaper(self.before);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn only_the_command_itself_fails_by_taking_too_long_or_by_a_signal() {
        let within = async |seconds, command| {
            run(command, &Value::Null, Instant::now() + Duration::from_secs(seconds)).await
        };
        assert!(within(0, "sleep 600").await.is_err());
        assert!(within(600, "kill $$").await.is_err());
        assert!(within(600, "sleep 600 & kill $!").await.is_ok());
        // It ends once this process has.
        let lingers = "while kill -0 $PPID; do sleep 1; done >/dev/null 2>&1 &";
        assert!(within(2, lingers).await.is_ok());
    }
}
