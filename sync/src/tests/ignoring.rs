//! `.ghostorignore`

use super::*;
use crate::Stop;

#[tokio::test]
async fn the_rules_are_gits_in_every_directory() {
    let world = World::new();
    let one = world.device("one");
    one.write(
        ".ghostorignore",
        "# comment\n*.tmp\n!keep.tmp\n/top\nbuild/\ndocs/**/draft\n\\#hash\n{a,b}\n",
    );
    one.write("sub/.ghostorignore", "!*.tmp\n/local\n");
    let ignored =
        ["x.tmp", "top", "build/keep.tmp", "docs/1/2/draft", "#hash", "{a,b}", "sub/local"];
    let synced = ["a", "docs/1/2/final", "keep.tmp", "local", "sub/build", "sub/top", "sub/y.tmp"];
    ignored.iter().chain(&synced).for_each(|path| one.write(path, ""));
    one.sync().await;
    assert_eq!(
        Vec::from_iter(world.paths().await.iter().filter(|path| one.at(path).is_file())),
        synced
    );
}

#[tokio::test]
async fn what_is_ignored_is_left_alone_on_both_sides_until_the_rule_goes() {
    let world = World::new();
    let [one, other] = world.pair(&["d/a.log", "d/b", "e/c.log"]).await;
    one.write(".ghostorignore", "*.log");
    one.write("d/mine.log", "mine");
    one.remove("e");
    other.remove("d");
    other.write("far/down/theirs.log", "theirs");
    for device in [&one, &other, &one, &other] {
        device.sync().await;
    }
    assert_eq!(one.files(), [".ghostorignore=*.log", "d/a.log=d/a.log", "d/mine.log=mine"]);
    assert_eq!(other.files(), ["e/c.log=e/c.log", "far/down/theirs.log=theirs"]);
    assert!(!other.at("d").exists() && !one.at("e").exists());

    one.remove(".ghostorignore");
    converge(&[one, other.clone()]).await;
    assert_eq!(other.files().len(), 4);
}

#[tokio::test]
async fn another_writer_cannot_move_a_file_out_from_under_its_rule() {
    let world = World::new();
    let [one, other] = world.pair(&["conf/public"]).await;
    one.write(".ghostorignore", "/conf/secret");
    ["conf/secret", "conf/new"].iter().for_each(|path| one.write(path, "mine"));
    other.remove("conf");
    other.write("conf", "a file");
    other.sync().await;
    assert_eq!(one.left_out().await, ["conf"]);
    assert_eq!(
        (world.paths().await, one.read("conf/secret")),
        (vec!["conf".into()], "mine".into())
    );
}

#[tokio::test]
async fn rules_are_read_however_they_were_saved_or_stop_the_sync() {
    let utf16 = Vec::from_iter("\u{feff}*.kéy\r\n".encode_utf16().flat_map(u16::to_le_bytes));
    for (bytes, problem) in [
        (&utf16[..], None),
        ("\u{feff}*.kéy  \r\n\u{1a}".as_bytes(), None),
        (b"# caf\xe9\r*.k\xc3\xa9y", None),
        (b"\n*.k\xe9y", Some("line 2 is not UTF-8")),
        (b"[z-a]\n*.k\xc3\xa9y", Some("line 1")),
    ] {
        let world = World::new();
        let one = world.device("one");
        one.write(".ghostorignore", bytes);
        one.write("a.kéy", "secret");
        match (one.try_sync().await, problem) {
            (Err(Error::Stopped(Stop::BadRules { problem, .. })), Some(cause)) => {
                assert!(problem.contains(cause), "{problem}")
            }
            (result, problem) => assert!(result.is_ok() && problem.is_none(), "{result:?}"),
        }
        assert_eq!(world.paths().await, [""; 0]);
    }
}

#[tokio::test]
async fn a_rule_that_is_written_in_mid_round_holds_for_the_file_that_follows_it() {
    for has_rules in [false, true] {
        let world = World::new();
        let [one, _] = world.pair(&["d/a"]).await;
        has_rules.then(|| one.write(".ghostorignore", "other"));
        one.write("d/a", "changed");
        let mut user = Some(one.clone());
        let quirks = Quirks::hook(move |call, _| {
            if let Some(user) = user.take_if(|_| call == "clock") {
                user.write(".ghostorignore", ".env");
                user.write("d/.env", "secret");
            }
            Ok(())
        });
        assert_eq!(one.with(quirks).try_sync().await.unwrap().steps.len(), 1);
        assert_eq!(world.paths().await, ["d", "d/a"]);
    }
}

#[tokio::test]
async fn a_file_comes_once_the_ignored_directory_of_its_name_has_gone() {
    let world = World::new();
    let one = world.device("one");
    one.write(".ghostorignore", "build/");
    one.write("build/output", "");
    for path in ["build", ".GhostorIgnore"] {
        world.put(path, "theirs").await;
    }
    converge(std::slice::from_ref(&one)).await;
    one.remove("build");
    one.sync().await;
    assert_eq!(one.files(), [".ghostorignore=build/", "build=theirs"]);
}
