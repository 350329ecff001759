//! Text as people save, type and mistype it, and text from others.

use crate::support::process::{Cluster, text};

/// The ways in which editors save `text`.
fn saved_forms(text: &str) -> Vec<Vec<u8>> {
    let windows = format!("\u{feff}  {} \r\n\r\n", text.replace('\n', "\r\n"));
    let utf16 = |order: fn(u16) -> [u8; 2]| windows.encode_utf16().flat_map(order).collect();
    vec![windows.clone().into(), utf16(u16::to_le_bytes), utf16(u16::to_be_bytes)]
}

fn with_slip(word: &str) -> String {
    let (start, end) = word.split_at(word.len() - 20);
    format!("{start}{}{}", if end.starts_with('q') { 'p' } else { 'q' }, &end[1..])
}

#[test]
fn saved_phrases_ids_and_links_read_like_clean_ones() {
    let cluster = Cluster::start();
    let (alice, bob, file) =
        (cluster.person("alice"), cluster.person("bob"), cluster.path("saved"));
    let (address, from_file) = (cluster.address.to_string(), format!("@{}", text(&file)));
    alice.put("chart", "x");

    let phrase = alice.ok(&["phrase"]).to_uppercase().replace(' ', "\n");
    for (saved, n) in saved_forms(&phrase).into_iter().zip(0..) {
        std::fs::write(&file, saved).unwrap();
        let restored = cluster.home(&format!("restored-{n}"));
        assert_eq!(restored.ok(&["init", &address, "--recover", text(&file)]), alice.ok(&["id"]));
    }
    let link = alice.ok(&["share", "chart", &format!("\u{feff} {}\r", bob.ok(&["id"]))]);
    for saved in saved_forms(&link) {
        std::fs::write(&file, saved).unwrap();
        bob.ok(&["add", "chart", &from_file]);
        assert_eq!(bob.ok(&["get", "chart"]), "x");
    }
}

#[test]
fn saved_settings_read_like_clean_ones_and_slips_are_named() {
    let mut cluster = Cluster::start();
    let (alice, config) = (cluster.person("alice"), cluster.path("server.toml"));
    for saved in saved_forms("work_bits = 4\ntoken_work_bits = 8\nmax_object_bytes = 1000") {
        std::fs::write(&config, saved).unwrap();
        cluster.restart();
        alice.pipe(&["put", "chart", "-"], &[0; 2000]).fails_with("limit of 1000 bytes");
    }
    for (wrong, cause) in [
        ("work_bit = 4", "unknown field `work_bit`"),
        ("epoch = '1 fortnight'", "fortnight"),
        ("work_bits = 99", "32 or less"),
    ] {
        std::fs::write(&config, wrong).unwrap();
        let log = cluster.try_restart().unwrap_err();
        assert!(log.contains(cause), "{log}");
    }
}

#[test]
fn one_wrong_character_is_refused_with_its_cause() {
    let cluster = Cluster::start();
    let (alice, bob, address) =
        (cluster.person("alice"), cluster.person("bob"), cluster.address.to_string());
    alice.put("chart", "x");
    alice
        .run(&["share", "chart", &with_slip(&bob.ok(&["id"]))])
        .fails_with("user id: its checksum fails");
    let link = alice.ok(&["share", "chart", &bob.ok(&["id"])]);
    bob.run(&["add", "chart", &with_slip(&link)]).fails_with("object id: its checksum fails");

    let new = cluster.home("new");
    new.run(&["init", &with_slip(&address)]).fails_with("server id: its checksum fails");
    let phrase = format!("x{}x", alice.ok(&["phrase"]));
    new.pipe(&["init", &address, "--recover", "-"], phrase.as_bytes())
        .fails_with("word 1 is misspelt");
    assert!(!new.home.exists());
}

#[test]
fn names_are_nfc_and_case_matters_and_length_is_limited() {
    let cluster = Cluster::start();
    let alice = cluster.person("alice");
    alice.put("\u{e4}", "umlaut");
    assert_eq!(
        (alice.ok(&["get", "a\u{308}"]), alice.ok(&["ls", "a\u{308}"])),
        ("umlaut".into(), "\u{e4}".into())
    );
    alice.run(&["get", "\u{c4}"]).fails_with("no object");

    for name in ["n".repeat(255), "n".repeat(1024), "../x".into(), "/x".into()] {
        alice.put(&name, &name);
        assert_eq!(alice.ok(&["get", &name]), name);
    }
    alice
        .run(&["put", &"n".repeat(1025), "-"])
        .fails_with("1025 bytes long, and the limit is 1024");
    alice.run(&["put", "", "-"]).fails_with("it is empty");
}

#[test]
fn terminal_escapes_are_shown_inert() {
    let cluster = Cluster::start();
    let (alice, evil) = (cluster.person("alice"), "x\x1b[2J\u{9b}\u{202e}\nverified");
    let put = alice.pipe(&["put", evil, "-", "--meta", &format!("{evil}={evil}")], b"").exits(0);
    let commands: [&[&str]; 5] =
        [&["ls"], &["ls", "--json"], &["stat", evil], &["verify"], &["get", &evil[1..]]];
    for ran in commands.map(|command| alice.run(command)).into_iter().chain([put]) {
        let shown = ran.text() + &ran.stderr;
        assert!(
            shown.contains("[2J") && !shown.contains(['\x1b', '\u{9b}', '\u{202e}']),
            "{shown}"
        );
        assert!(!shown.contains("\nverified"), "{shown}");
    }
    assert_eq!(alice.json(&["ls"])[0]["name"], evil);
}
