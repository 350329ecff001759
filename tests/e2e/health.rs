//! The example application, and its tutorial.

use std::path::{Path, PathBuf};
use std::process::Command;

use crate::support::process::{Cluster, Person, Ran, ghostor, text, wrapped};
use crate::support::{files_under, samples};

/// `cargo test --workspace` builds it.
fn programs() -> [PathBuf; 2] {
    let built = Path::new(env!("CARGO_BIN_EXE_ghostor")).parent().unwrap();
    assert!(
        built.join("examples/health").exists(),
        "run `cargo build --workspace --examples` first"
    );
    [built.into(), built.join("examples")]
}

fn health(person: &Person, args: &[&str]) -> Ran {
    Ran::of(
        Command::new(programs()[1].join("health")).arg("--home").arg(&person.home).args(args),
        b"",
    )
}

#[test]
fn the_tutorial_runs_as_written_and_prints_what_it_says() {
    let blocks = |language: &str| -> String {
        let starts = include_str!("../../docs/health-records.md")
            .split(&format!("```{language}\n"))
            .map(String::from)
            .collect::<Vec<_>>();
        starts[1..].iter().map(|rest| rest.split("```").next().unwrap()).collect()
    };
    let script = format!("trap 'kill $(jobs -p) 2>/dev/null || true' EXIT\n{}", blocks("sh"));
    let (folder, system) = (tempfile::tempdir().unwrap(), std::env::var_os("PATH").unwrap());
    let path =
        std::env::join_paths(programs().into_iter().chain(std::env::split_paths(&system))).unwrap();
    let mut shell = wrapped(&["bash", "-eo", "pipefail", "-c", &script], &ghostor());
    let ran = Ran::of(shell.env("PATH", path).current_dir(&folder), b"").exits(0);
    assert_eq!(ran.text(), blocks("text").trim_end());
    assert!(ran.stderr.contains('▀'), "a QR code");
}

#[test]
fn files_import_however_they_were_saved_and_a_broken_one_not_at_all() {
    let cluster = Cluster::start();
    let (alice, file) = (cluster.person("alice"), cluster.path("records"));
    let import = |bytes: &[u8]| {
        std::fs::write(&file, bytes).unwrap();
        health(&alice, &["import", text(&file)])
    };
    let [dose, note] = [
        r#"{"resourceType":"Observation","value":1.50}"#,
        r#"{ "resourceType": "Observation", "note": "Zoë" }"#,
    ];
    import(format!("{dose}\n\n{{\"resourceType\":\n{note}\n").as_bytes())
        .fails_with("the record at line 3");
    import(format!("{dose}\n{{}}").as_bytes()).fails_with("--kind");
    import(br#"{"resourceType":"../x"}"#).fails_with("letters, digits and dashes");
    import(b"{\n\"a\":\"Zo\xeb\"}").fails_with("line 2 is not UTF-8");
    assert_eq!(alice.ok(&["folder", "list"]), "");

    let windows = format!("\u{feff}{dose}\r\n\r\n{note}\r\n");
    assert_eq!(import(windows.as_bytes()).text(), "Observation: 2 new of 2");
    let bundle = format!(
        r#"{{"resourceType":"Bundle","entry":[{{"resource":{dose}}},{{}},{{"resource": {note}}}]}}"#
    );
    let utf16 = |unit: fn(u16) -> [u8; 2]| windows.encode_utf16().flat_map(unit).collect();
    for same in [utf16(u16::to_le_bytes), utf16(u16::to_be_bytes), bundle.into_bytes()] {
        assert_eq!(import(&same).text(), "Observation: 0 new of 2");
    }
    assert_eq!(health(&alice, &["show", "Observation"]).text(), format!("{dose}\n{note}"));
}

#[test]
#[ignore = "needs the sample records"]
fn every_sample_record_comes_back_as_it_was_written() {
    let samples = samples();
    let cluster = Cluster::start();
    let alice = cluster.person("alice");
    for file in
        ["fhir", "open-mhealth"].into_iter().flat_map(|folder| files_under(&samples.join(folder)))
    {
        let imported = health(&alice, &["import", text(&file)]).exits(0).text();
        let shown = health(&alice, &["show", imported.split(':').next().unwrap()]).text();
        assert!(shown == std::fs::read_to_string(&file).unwrap().trim(), "{file:?}");
    }
}
