//! The manual's commands, pasted into a shell all at once.

use std::net::TcpListener;
use std::path::Path;

use crate::support::process::{Ran, ghostor, wrapped};

/// The shell blocks of `page` that run `ghostor`, as one script.
fn script_in(page: &str) -> String {
    let blocks = page.split("```sh\n").skip(1).map(|rest| rest.split_once("```").unwrap().0);
    blocks.filter(|block| !block.contains("cargo ")).collect()
}

/// Runs it in `folder`, on free ports, and stops what it has left running.
fn paste(script: &str, folder: &Path) -> Ran {
    let [server, ledger] = [(); 2]
        .map(|()| TcpListener::bind("127.0.0.1:0").unwrap())
        .map(|free| free.local_addr().unwrap().to_string());
    let script =
        format!("trap 'kill $(jobs -p); wait' EXIT\n{}", script.replace("127.0.0.1:7401", &ledger));
    let mut shell = wrapped(&["bash", "-ec", &script], &ghostor());
    let programs = Path::new(env!("CARGO_BIN_EXE_ghostor")).parent().unwrap();
    shell.env("PATH", format!("{}:{}", programs.display(), std::env::var("PATH").unwrap()));
    Ran::of(shell.env("GHOSTOR_SERVER_LISTEN", server).current_dir(folder), b"")
}

#[test]
fn the_readmes_commands_work() {
    let (readme, folder) = (include_str!("../../README.md"), tempfile::tempdir().unwrap());
    std::fs::write(folder.path().join("README.md"), readme).unwrap();
    let ran = paste(&script_in(readme), folder.path()).exits(0);
    assert!(ran.text().contains("verified"), "{}", ran.text());
    assert_eq!(std::fs::read_to_string(folder.path().join("copy.md")).unwrap(), readme);
}
