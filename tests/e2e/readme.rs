//! The manual's commands, pasted into a shell all at once.

use std::net::TcpListener;
use std::path::Path;

use crate::support::process::{Cluster, Ran, ghostor, wrapped};

const SERVER: &str = "127.0.0.1:7400";
const LEDGER: &str = "127.0.0.1:7401";

/// The blocks of `page` in `language`, joined, but for those that build, install or never end.
fn blocks(page: &str, language: &str) -> String {
    let fence = format!("```{language}\n");
    let blocks = page.split(&fence).skip(1).map(|rest| rest.split_once("```").unwrap().0);
    blocks
        .filter(|block| !["cargo ", "--watch", "systemctl"].iter().any(|word| block.contains(word)))
        .collect()
}

/// Runs `script` in `folder`, on free ports, and stops what it has left running. Returns what a
/// terminal would show, with the manual's ports put back.
fn paste(script: &str, folder: &Path) -> String {
    let [server, ledger] = [(); 2]
        .map(|()| TcpListener::bind("127.0.0.1:0").unwrap())
        .map(|free| free.local_addr().unwrap().to_string());
    let script = format!(
        "exec 2>&1\ntrap 'kill $(jobs -p) 2>/dev/null || true; wait' EXIT\n{}",
        script.replace(LEDGER, &ledger)
    );
    let mut shell = wrapped(&["bash", "-ec", &script], &ghostor());
    let programs = Path::new(env!("CARGO_BIN_EXE_ghostor")).parent().unwrap();
    shell.env("PATH", format!("{}:{}", programs.display(), std::env::var("PATH").unwrap()));
    let ran = Ran::of(shell.env("GHOSTOR_SERVER_LISTEN", &server).current_dir(folder), b"");
    ran.exits(0).text().replace(&server, SERVER).replace(&ledger, LEDGER)
}

/// A line that the manual shortens ends in `…`.
fn is_shown_as(printed: &str, shown: &str) -> bool {
    shown.strip_suffix('…').map_or(printed == shown, |start| printed.starts_with(start))
}

#[test]
fn the_readmes_commands_work() {
    let (readme, folder) = (include_str!("../../README.md"), tempfile::tempdir().unwrap());
    std::fs::write(folder.path().join("README.md"), readme).unwrap();
    let printed = paste(&blocks(readme, "sh"), folder.path());
    assert!(printed.contains("verified"), "{printed}");
    assert_eq!(std::fs::read_to_string(folder.path().join("copy.md")).unwrap(), readme);
    // The server logs to the same terminal, so other lines come in between.
    let shown = blocks(readme, "text");
    assert!(!shown.is_empty());
    for line in shown.lines() {
        assert!(printed.lines().any(|it| is_shown_as(it, line)), "`{line}` is not in:\n{printed}");
    }
}

#[test]
fn getting_started_runs_as_written_and_prints_what_it_says() {
    let page = include_str!("../../docs/getting-started.md");
    let folder = tempfile::tempdir().unwrap();
    let (printed, shown) = (paste(&blocks(page, "sh"), folder.path()), blocks(page, "text"));
    assert!(shown.contains("Everything is verified"));
    assert_eq!(printed.lines().count(), shown.lines().count(), "{printed}");
    for (printed, shown) in printed.lines().zip(shown.lines()) {
        assert!(is_shown_as(printed, shown), "`{printed}` is shown as `{shown}`");
    }
}

#[test]
fn the_page_on_folders_runs_as_written_and_prints_what_it_says() {
    runs_as_written(include_str!("../../docs/folders.md"));
}

#[test]
fn the_page_on_sync_runs_as_written_and_prints_what_it_says() {
    runs_as_written(include_str!("../../docs/sync.md"));
}

/// With a server, Alice's home as the default, and Bob's beside it.
fn runs_as_written(page: &str) {
    let cluster = Cluster::start();
    let (_alice, bob) = (cluster.person("alice"), cluster.person("bob"));
    std::fs::write(cluster.path("bob.id"), bob.ok(&["id"])).unwrap();
    std::fs::write(cluster.path("address"), cluster.address.to_string()).unwrap();
    let script = format!("export GHOSTOR_HOME=alice\n{}", blocks(page, "sh"));
    let (printed, shown) = (paste(&script, cluster.folder.path()), blocks(page, "text"));
    assert_eq!(printed.lines().count(), shown.lines().count(), "{printed}");
    for (printed, shown) in printed.lines().zip(shown.lines()) {
        assert!(is_shown_as(printed, shown), "`{printed}` is shown as `{shown}`");
    }
}
