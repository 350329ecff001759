//! What a folder costs, and a folder that is full.

use serde_json::json;

use super::F;
use crate::support::noise;
use crate::support::process::{Cluster, Person, text};

const TOKEN_BYTES: u64 = 4 << 20;

pub fn with_tokens(count: u64) -> (Cluster, Person) {
    let cluster =
        Cluster::with_settings(&format!("payments = ['vouchers']\ntoken_bytes = {TOKEN_BYTES}"));
    let alice = cluster.person("alice");
    let code = cluster.admin("voucher", "data", &["--tokens", &count.to_string()]).text();
    alice.ok(&["tokens", "redeem", &code]);
    (cluster, alice)
}

#[test]
fn tokens_go_by_stored_size_alone() {
    let (cluster, alice) = with_tokens(16);
    let tree = cluster.path("tree");
    std::fs::create_dir(&tree).unwrap();
    for number in 0..300 {
        std::fs::write(tree.join(number.to_string()), noise(1000 + number)).unwrap();
    }
    for (name, content) in
        [("large", noise(21 << 20)), ("same", noise(21 << 20)), ("zeros", vec![0; 30 << 20])]
    {
        std::fs::write(tree.join(name), content).unwrap();
    }
    alice.folder("create", &[]);
    alice.folder("put", &[".", text(&tree)]);
    let worth = alice.stored_bytes().div_ceil(TOKEN_BYTES);
    assert!((6..=7).contains(&worth), "{worth}");
    assert_eq!(alice.folder_json("credit", &[])["credit"], worth);
    assert_eq!(alice.ok(&["tokens", "balance"]), (16 - worth).to_string());
}

#[test]
fn a_full_folder_is_emptied_and_pruned_without_a_token() {
    let (cluster, alice) = with_tokens(1);
    alice.folder("create", &[]);
    alice.store("large", noise(3 << 20));
    // Smaller and smaller files, and then directories, until not even the least change fits.
    let mut stored = Vec::new();
    for size in [400_000, 100_000, 20_000, 1] {
        loop {
            let path = format!("filler/{}", stored.len());
            let ran = alice.pipe(&["folder", "put", F, &path, "-"], &noise(size + stored.len()));
            if ran.code != 0 {
                assert!(!ran.fails_with("is full").stderr.contains("unknown"));
                break;
            }
            stored.push(path);
        }
    }
    assert_eq!(alice.folder_json("stat", &[])["files"], stored.len() + 1);
    let directories = (0..100).map(|number| format!("filler/empty-{number}"));
    stored.extend(directories.take_while(|path| alice.try_folder("mkdir", &[path]).code == 0));

    let removals = stored.iter().map(|path| &**path).chain(["large"]);
    let said: String =
        removals.map(|path| alice.try_folder("rm", &[path]).exits(0).stderr).collect();
    assert!(said.contains("thinning its snapshots"), "{said}");
    alice.folder("prune", &["--keep-last", "1"]);
    assert!(alice.stored_bytes() < 100_000);
    alice.store("again", noise(2 << 20));
    cluster.close_epoch();
    assert_eq!(alice.json(&["verify"])["settled"], json!([]), "no COMMIT was left in doubt");
}
