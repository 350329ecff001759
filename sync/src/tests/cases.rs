//! The rules of the merge, one by one.

use std::os::unix::fs::{PermissionsExt, symlink};
use std::time::Duration;

use super::*;
use crate::{Action, Stop};

#[tokio::test]
async fn a_change_on_one_side_wins_and_the_same_bytes_are_no_conflict() {
    let world = World::new();
    let [one, other] = world.pair(&["a", "d/b", "d/c", "gone"]).await;
    one.write("a", "new");
    one.remove("gone");
    other.write("d/b", "newer");
    [&one, &other].iter().for_each(|device| device.write("d/c", "same"));
    assert_eq!([one.sync().await, other.sync().await], [0, 0]);
    converge(&[one, other.clone()]).await;
    assert_eq!(other.files(), ["a=new", "d/b=newer", "d/c=same"]);
}

#[tokio::test]
async fn the_first_to_commit_keeps_the_name_and_copies_make_no_chain() {
    let (world, name) = (World::new(), format!("{}.txt", "n".repeat(251)));
    let [one, other] = world.pair(&[&name]).await;
    one.write(&name, "first");
    other.write(&name, "second");
    one.sync().await;
    let copy = other.try_sync().await.unwrap().conflicts.remove(0).copy.to_string();
    converge(&[one.clone(), other.clone()]).await;
    assert_eq!([one.read(&name), one.read(&copy)], ["first", "second"]);

    one.write(&copy, "third");
    other.write(&copy, "fourth");
    converge(&[one.clone(), other]).await;
    let copy = |content| format!("{}.conflict-XXXXXXXX.txt={content}", "n".repeat(233));
    assert_eq!(one.files(), [copy("fourth"), copy("third"), format!("{name}=first")]);
}

#[tokio::test]
async fn a_change_outlives_a_deletion_and_a_file_and_a_directory_both_stay() {
    for is_first in [true, false] {
        let world = World::new();
        let [one, other] = world.pair(&["edited", "d/old"]).await;
        ["edited", "d"].iter().for_each(|path| one.remove(path));
        one.write("x", "file");
        ["edited", "d/new", "x/y"].iter().for_each(|path| other.write(path, "kept"));
        converge(&if is_first { [one.clone(), other] } else { [other, one.clone()] }).await;
        let both = if is_first {
            ["x.conflict-XXXXXXXX/y=kept", "x=file"]
        } else {
            ["x.conflict-XXXXXXXX=file", "x/y=kept"]
        };
        assert_eq!(one.files(), [&["d/new=kept", "edited=kept"], &both[..]].concat());
    }
}

#[tokio::test]
async fn a_rename_or_a_copy_moves_no_content() {
    let (world, content) = (World::new(), noise(1, 3 << 20));
    let [one, other] = world.pair(&[]).await;
    ["d/large", "twin"].iter().for_each(|path| one.write(path, &content));
    one.write("log", noise(2, 1 << 20));
    one.sync().await;
    other.sync().await;
    assert!(world.store.traffic().1 < 5 << 20, "twins are downloaded once");
    let inode = other.at("d/large").metadata().unwrap().ino();

    one.rename("d", "e");
    one.rename("log", "log.1");
    one.write("log", "new");
    converge(&[one.clone(), other.clone()]).await;
    assert_eq!(other.at("e/large").metadata().unwrap().ino(), inode);
    one.write("copy", &content);
    converge(&[one, other]).await;
    let (uploaded, fetched, _) = world.store.traffic();
    assert!(uploaded < 300_000 && fetched < 900_000, "{uploaded} {fetched}");
}

#[tokio::test]
async fn a_copy_is_not_taken_from_a_file_that_has_changed() {
    let world = World::new();
    let [one, other] = world.pair(&["source"]).await;
    one.write("copy", "source");
    one.sync().await;
    let source = other.at("source");
    other
        .with(Quirks::before("open", "source", move || fs::write(source, "edited").unwrap()))
        .sync()
        .await;
    assert_eq!(other.files(), ["copy=source", "source=edited"]);
}

#[tokio::test]
async fn a_first_sync_is_the_union_also_with_a_new_folder() {
    let world = World::new();
    let [one, _] = world.pair(&["a", "both"]).await;
    let late = world.device("late");
    ["b", "both"].iter().for_each(|path| late.write(path, path));
    assert_eq!(late.sync().await, 0);
    assert_eq!(late.files(), ["a=a", "b=b", "both=both"]);

    let elsewhere = World::new();
    elsewhere.put("c", "c").await;
    Device { store: elsewhere.store.clone(), object: 1, ..one.clone() }.sync().await;
    assert_eq!(one.files(), ["a=a", "both=both", "c=c"]);
    assert_eq!(elsewhere.paths().await, ["a", "both", "c"]);
}

#[tokio::test]
async fn a_readers_change_stays_until_it_is_a_conflict_and_its_deletions_come_back() {
    let world = World::new();
    let [writer, reader] = world.pair(&["edited", "d/deleted"]).await;
    let reader = Device { may_write: false, ..reader };
    reader.write("edited", "mine");
    reader.remove("d");
    writer.write("new", "new");
    writer.sync().await;
    assert_eq!(reader.left_out().await, ["edited"]);
    assert_eq!(reader.files(), ["d/deleted=d/deleted", "edited=mine", "new=new"]);

    writer.write("edited", "theirs");
    writer.sync().await;
    assert!(matches!(&reader.left_out().await[..], [copy] if copy.starts_with("edited.conflict-")));
    assert_eq!(reader.files()[1..3], ["edited.conflict-XXXXXXXX=mine", "edited=theirs"]);
    assert_eq!(world.paths().await, ["d", "d/deleted", "edited", "new"]);
}

#[tokio::test]
async fn times_execute_bits_links_and_empty_things_arrive_and_privacy_stays() {
    let world = World::new();
    let [one, other] = world.pair(&["zero", "past", "future", "private", "script"]).await;
    let (epoch, years) = (SystemTime::UNIX_EPOCH, Duration::new(60 * 365 * 86_400, 7));
    for (path, time) in [("zero", epoch), ("past", epoch - years), ("future", epoch + years * 3)] {
        set_time(&one.at(path), time);
    }
    let chmod =
        |path: PathBuf, mode| fs::set_permissions(path, fs::Permissions::from_mode(mode)).unwrap();
    chmod(other.at("private"), 0o600);
    chmod(other.at("script"), 0o755);
    ["private", "script"].iter().for_each(|path| one.write(path, "new"));
    one.write("empty", "");
    one.write("holes", [vec![0; 5 << 20], vec![1]].concat());
    fs::create_dir(one.at("nothing")).and(symlink("/etc", one.at("link"))).unwrap();
    converge(&[one.clone(), other.clone()]).await;
    assert_eq!(other.at("past").metadata().unwrap().modified().unwrap(), epoch - years);
    assert_eq!(other.at("private").metadata().unwrap().mode() & 0o777, 0o600);
    assert!(
        one.at("script").metadata().unwrap().mode() & 0o100 != 0 && one.read("script") == "new"
    );
    assert!(
        other.at("link").is_symlink()
            && !world.paths().await.iter().any(|p| p.starts_with("link/"))
    );
}

#[tokio::test]
async fn deleting_most_files_needs_consent_and_moving_them_does_not() {
    let (world, names) =
        (World::new(), Vec::from_iter((0..20).map(|number| format!("d/{number}"))));
    let [mut one, sleeper] = world.pair(&Vec::from_iter(names.iter().map(|name| &**name))).await;
    one.rename("d", "e");
    converge(&[one.clone(), sleeper.clone()]).await;
    (0..11).for_each(|number| one.remove(&format!("e/{number}")));
    let stopped = one.try_sync().await.unwrap_err();
    assert!(
        matches!(stopped, Error::Stopped(Stop::MassDelete { gone: 11, files: 20 })),
        "{stopped}"
    );
    assert_eq!(world.paths().await.len(), 21);

    one.options.allows_mass_delete = true;
    one.sync().await;
    sleeper.write("e/0", "edited");
    converge(&[sleeper, one.clone()]).await;
    assert_eq!((one.files().len(), one.read("e/0")), (10, "edited".into()));
}

#[tokio::test]
async fn a_dry_run_tells_what_a_round_does_and_changes_nothing() {
    let world = World::new();
    let [one, other] = world.pair(&["theirs", "ours", "both"]).await;
    one.remove("theirs");
    ["new", "both"].iter().for_each(|path| one.write(path, "one's"));
    one.sync().await;
    other.remove("ours");
    ["d/mine", "both"].iter().for_each(|path| other.write(path, "other's"));
    let (before, base) = (other.files(), fs::read(other.at(".ghostor/base.db")).unwrap());
    let dry = Device { options: Options { is_dry: true, ..other.options }, ..other.clone() };
    let report = dry.try_sync().await.unwrap();
    let steps =
        Vec::from_iter(report.steps.iter().map(|step| format!("{:?} {}", step.action, step.path)));
    assert_eq!(
        steps,
        [
            "Send d",
            "Send d/mine",
            "RemoveFromFolder ours",
            "Receive new",
            "RemoveFromDirectory theirs"
        ]
    );
    assert_eq!((other.files(), fs::read(other.at(".ghostor/base.db")).unwrap()), (before, base));
    assert_eq!(world.paths().await, ["both", "new", "ours"]);
    let real = other.try_sync().await.unwrap();
    assert!(
        report.steps.iter().all(|step| real.steps.contains(step))
            && real.conflicts == report.conflicts
    );

    let nowhere = Device { top: other.top.with_extension("new"), ..dry };
    let steps = nowhere.try_sync().await.unwrap().steps;
    assert!(steps.len() == 5 && steps.iter().all(|step| step.action == Action::Receive));
    assert!(!nowhere.top.exists());
}

#[tokio::test]
async fn a_round_with_nothing_changed_reads_no_file_and_no_segment() {
    let world = World::new();
    let [one, other] = world.pair(&[]).await;
    for path in ["a", "d/e/f"] {
        one.write(path, path);
        set_time(&one.at(path), SystemTime::UNIX_EPOCH);
    }
    converge(&[one.clone(), other.clone()]).await;
    one.write("d/new", "new");
    set_time(&one.at("d/new"), SystemTime::UNIX_EPOCH);
    let strict = Quirks::hook(|call, _| match call {
        "list" | "clock" => Ok(()),
        other => panic!("{other}"),
    });
    one.sync().await;
    for device in [other, one] {
        device.sync().await;
        world.store.traffic();
        device.with(strict.clone()).sync().await;
        assert_eq!(world.store.traffic(), (0, 0, 0));
    }
}

#[tokio::test]
async fn a_directory_that_loses_its_name_keeps_only_its_changes_and_a_link_is_never_executable() {
    let world = World::new();
    let [one, other] = world.pair(&["d/old", "d/sub/old", "f"]).await;
    one.remove("d");
    one.write("d", "file");
    fs::set_permissions(one.at("f"), fs::Permissions::from_mode(0o755)).unwrap();
    other.write("d/new", "new");
    other.remove("f");
    symlink("target", other.at("f")).unwrap();
    converge(&[one.clone(), other]).await;
    assert_eq!(one.files(), ["d.conflict-XXXXXXXX/new=new", "d=file"]);
    assert!(one.at("f").is_symlink() && world.paths().await.len() == 4);
}

#[tokio::test]
async fn a_conflict_name_that_is_used_again_gives_no_file_anothers_content() {
    let world = World::new();
    let [one, other] = world.pair(&["d"]).await;
    one.write("d", "first");
    other.write("d", "loser");
    one.sync().await;
    let copy = other.try_sync().await.unwrap().conflicts.remove(0).copy.to_string();
    one.sync().await;

    one.remove(&copy);
    ["d", "x", "y"].iter().for_each(|path| one.write(path, path));
    one.sync().await;
    other.rename(&copy, "d");
    other.sync().await;
    assert_eq!(other.files(), ["d.conflict-XXXXXXXX=loser", "d=d", "x=x", "y=y"]);
    converge(&[one, other]).await;
}
