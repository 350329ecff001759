//! A server that rolls a folder back, forks it, or loses and spoils its segments.

use super::F;
use crate::copied_folders::proven;
use crate::support::process::{Cluster, start_server, text};
use crate::support::{files_under, noise};

#[test]
fn a_rollback_fails_the_next_command_and_is_proven() {
    let mut cluster = Cluster::start();
    let alice = cluster.person("alice");
    alice.folder("create", &[]);
    alice.store("note", "old");
    cluster.copy_data("copy");
    alice.store("note", "new");
    cluster.put_back("copy");
    cluster.restart();

    assert!(alice.try_folder("get", &["note"]).contradicted().stdout.is_empty());
    cluster.close_epoch();
    assert!(["fork", "dropped"].contains(&&*proven(&cluster, &alice)));
    alice.try_folder("ls", &[]).exits(3);
    assert_eq!(alice.folder("get", &["note", "--salvage"]), "old");
}

#[test]
fn a_fork_is_proven_by_the_member_on_the_losing_side() {
    let mut cluster = Cluster::start();
    let (alice, bob) = (cluster.person("alice"), cluster.person("bob"));
    alice.folder("create", &[]);
    alice.share_folder(&bob, &["--write"]);
    cluster.copy_data("twin");
    let (_twin, twin) = start_server(cluster.folder.path(), "twin", "127.0.0.1:0", None).unwrap();
    bob.repoint(&cluster.address.to_string(), &twin.to_string());
    alice.store("hers", "1");
    bob.store("his", "2");
    assert_eq!([alice.folder("ls", &[]), bob.folder("ls", &[])], ["hers", "his"]);

    cluster.close_epoch();
    alice.ok(&["verify"]);
    bob.repoint(&twin.to_string(), &cluster.address.to_string());
    assert_eq!(proven(&cluster, &bob), "fork");
}

#[test]
fn a_lost_or_spoiled_segment_names_its_files_and_the_rest_reads() {
    let cluster = Cluster::embedded("");
    let alice = cluster.person("alice");
    alice.folder("create", &[]);
    let contents =
        [("lost", noise(300_000)), ("sound", noise(300_001)), ("spoiled", noise(300_002))];
    for (name, content) in &contents {
        let before = files_under(&cluster.path("data/content"));
        alice.store(&format!("files/{name}"), content);
        let new = files_under(&cluster.path("data/content"))
            .into_iter()
            .filter(|file| !before.contains(file));
        let segment = new.max_by_key(|file| file.metadata().unwrap().len()).unwrap();
        let mut bytes = std::fs::read(&segment).unwrap();
        bytes[100_000] ^= 1;
        match *name {
            "lost" => std::fs::remove_file(segment).unwrap(),
            "spoiled" => std::fs::write(segment, bytes).unwrap(),
            _ => {}
        }
    }

    let copy = cluster.path("copy");
    for name in ["files/lost", "files/spoiled"] {
        alice.try_folder("get", &[name, text(&copy)]).fails_with(name);
        assert!(!copy.exists());
    }
    assert_eq!(alice.try_folder("check", &[]).exits(4).text(), "files/lost\nfiles/spoiled");
    let got = alice.try_folder("get", &["files", text(&copy)]).fails_with("files/lost");
    assert!(
        got.stderr.contains("files/spoiled") && !got.stderr.contains("sound"),
        "{}",
        got.stderr
    );
    assert_eq!(files_under(&copy), [copy.join("sound")]);
    assert!(std::fs::read(copy.join("sound")).unwrap() == contents[1].1);
    alice.folder("rm", &["files/lost"]);
    alice.store("files/more", "the folder still takes changes");

    alice.pipe(&["folder", "put", F, "files/spoiled", "-", "--afresh"], &contents[2].1).exits(0);
    assert!(alice.try_folder("get", &["files/spoiled"]).exits(0).stdout == contents[2].1);
    alice.folder("check", &[]);
}
