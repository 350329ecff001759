//! The verifier of format 1, as a process on a rig's home. `GHOSTOR_RELEASED` names its binary.

use std::process::Command;
use std::sync::Arc;

use ghostor_verifier::Verdict;

use super::rig::Rig;

pub fn binary() -> Option<String> {
    std::env::var("GHOSTOR_RELEASED").ok()
}

pub async fn verify(rig: &Arc<Rig>, client: usize) -> Verdict {
    let (home, door) = (rig.home(client), rig.socket(client).await);
    let settings = std::fs::read_to_string(home.join("settings.toml")).unwrap();
    let (before, rest) = settings.split_once("ghostor://").unwrap();
    let moved = format!("{before}ghostor://{door}/{}", rest.split_once('/').unwrap().1);
    ghostor_io::files::write(&home.join("settings.toml"), moved.as_bytes()).unwrap();
    let busy = rig.busy();
    let run = move || {
        (
            Command::new(binary().unwrap())
                .arg("--home")
                .arg(home)
                .args(["--json", "verify"])
                .output(),
            busy,
        )
            .0
    };
    let output = tokio::task::spawn_blocking(run).await.unwrap().unwrap();
    let report: serde_json::Value =
        serde_json::from_slice(&output.stdout).unwrap_or_else(|_| panic!("{output:?}"));
    let verdicts =
        [Verdict::Verified, Verdict::Pending, Verdict::Unverifiable, Verdict::Misbehaved];
    verdicts.into_iter().find(|verdict| report["verdict"] == verdict.to_string()).unwrap()
}
