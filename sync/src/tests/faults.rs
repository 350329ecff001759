//! What goes wrong around a sync: disks, users at the worst moment, other writers, and the store.

use std::io;
use std::os::unix::fs::symlink;

use super::*;
use crate::Stop;

#[tokio::test]
async fn an_unplugged_disk_stops_the_sync_and_a_new_marker_deletes_nothing() {
    let world = World::new();
    let [one, _] = world.pair(&["a", "d/b"]).await;
    let away = one.top.with_extension("away");
    fs::rename(&one.top, &away).unwrap();
    for _mount_point in 0..2 {
        assert!(matches!(one.try_sync().await, Err(Error::Stopped(Stop::MarkerMissing(_)))));
        fs::create_dir_all(&one.top).unwrap();
    }
    for has_base in [false, true] {
        fs::remove_dir_all(&one.top).and(fs::create_dir_all(one.at(".ghostor"))).unwrap();
        if has_base {
            fs::copy(away.join(".ghostor/base.db"), one.at(".ghostor/base.db")).unwrap();
        }
        one.sync().await;
        assert_eq!(one.files(), ["a=a", "d/b=d/b"]);
    }
    one.remove("a");
    one.sync().await;
    assert_eq!(world.paths().await, ["d", "d/b"]);
}

#[tokio::test]
async fn a_damaged_or_newer_base_stops_the_sync_until_it_begins_afresh() {
    let world = World::new();
    let [one, _] = world.pair(&["a"]).await;
    let (file, afresh) = (one.at(".ghostor/base.db"), Options { is_afresh: true, ..one.options });
    let mut newer = fs::read(&file).unwrap();
    let label = b"ghostor/sync-head\0";
    for at in Vec::from_iter((0..newer.len()).filter(|at| newer[*at..].starts_with(label))) {
        newer[at + label.len()] = 2;
    }
    for (bytes, cause) in [(newer, "upgrade Ghostor"), (noise(1, 9000), "--afresh")] {
        fs::write(&file, bytes).unwrap();
        one.remove("a");
        assert!(one.try_sync().await.unwrap_err().to_string().contains(cause));
        Device { options: afresh, ..one.clone() }.sync().await;
        assert_eq!(one.files(), ["a=a"]);
    }
}

#[tokio::test]
async fn names_that_a_file_system_takes_for_one_lose_nothing() {
    let world = World::new();
    let [one, mut folding] = world.pair(&["file", "dir/inner"]).await;
    folding.quirks.folds_case = true;
    one.rename("file", "FILE");
    folding.rename("dir", "Dir");
    converge(&[one.clone(), folding.clone()]).await;
    one.rename("Dir", "DIR");
    converge(&[one.clone(), folding.clone()]).await;
    assert_eq!(folding.files(), ["DIR/inner=dir/inner", "FILE=file"]);

    ["File", "dir/more", ".GHOSTOR/base.db"].iter().for_each(|path| one.write(path, "clash"));
    one.sync().await;
    for _ in 0..2 {
        assert_eq!(folding.left_out().await, [".GHOSTOR", "File", "dir"]);
        assert_eq!(folding.files(), ["DIR/inner=dir/inner", "FILE=file"]);
    }
    assert_eq!(one.try_sync().await.unwrap().steps, []);
}

#[tokio::test]
async fn a_directory_that_moves_again_during_its_upload_ends_at_the_last_path() {
    let world = World::new();
    let [one, other] = world.pair(&["old/1", "old/2"]).await;
    one.rename("old", "in");
    one.write("in/3", "never committed");
    let mover = one.clone();
    one.with(Quirks::before("open", "in/2", move || mover.rename("in", "last"))).sync().await;
    assert_eq!(world.paths().await, ["last", "last/1", "last/2", "last/3"]);
    converge(&[one, other.clone()]).await;
    assert_eq!(other.files(), ["last/1=old/1", "last/2=old/2", "last/3=never committed"]);
}

#[tokio::test]
async fn what_cannot_be_written_or_read_is_no_deletion() {
    let world = World::new();
    let [one, other] = world.pair(&["old", "closed/a", "secret"]).await;
    ["old", "new"].iter().for_each(|path| one.write(path, "2"));
    one.remove("closed");
    one.sync().await;
    other.write("secret", "changed");
    let failing =
        other.with(Quirks::hook(|call, paths| match (call, paths.first().map(|p| p.as_bytes())) {
            ("create", _) => Err(io::ErrorKind::StorageFull.into()),
            ("list", Some(b"closed")) | ("open", Some(b"secret")) => {
                Err(io::ErrorKind::PermissionDenied.into())
            }
            _ => Ok(()),
        }));
    for _ in 0..2 {
        assert_eq!(failing.left_out().await, ["closed", "new", "old", "secret"]);
        assert_eq!(other.files(), ["closed/a=closed/a", "old=old", "secret=changed"]);
        assert_eq!(world.paths().await, ["new", "old", "secret"]);
    }
    converge(&[one, other.clone()]).await;
    assert_eq!(other.files(), ["new=2", "old=2", "secret=changed"]);
}

#[tokio::test]
async fn a_lost_segment_leaves_its_files_out_and_the_rest_goes_on() {
    let world = World::new();
    let [one, other] = world.pair(&["a"]).await;
    one.write("a", noise(1, 200_000));
    one.sync().await;
    world.store.state().held.retain(|_, segment| segment.len() < 200_000);
    world.put("b", "b").await;
    assert_eq!(other.left_out().await, ["a"]);
    assert_eq!(other.files(), ["a=a", "b=b"]);
}

#[tokio::test]
async fn an_edit_at_the_last_moment_is_kept_even_with_its_old_length_and_time() {
    for (call, cannot_exchange, is_deleted) in [
        ("status", false, false),
        ("exchange", false, false),
        ("rename", true, false),
        ("rename", false, true),
    ] {
        let world = World::new();
        let [one, other] = world.pair(&["file"]).await;
        if is_deleted {
            one.remove("file")
        } else {
            one.write("file", "theirs")
        }
        one.sync().await;
        let file = other.at("file");
        let quirks = Quirks::before(call, "file", move || rewrite_unnoticeably(&file, b"mine"));
        other.with(Quirks { cannot_exchange, ..quirks }).sync().await;
        converge(&[other, one.clone()]).await;
        let both = ["file.conflict-XXXXXXXX=mine", "file=theirs"];
        assert_eq!(one.files(), if is_deleted { &["file=mine"][..] } else { &both }, "{call}");
    }
}

#[tokio::test]
async fn an_edit_that_a_kill_has_left_aside_is_kept() {
    let world = World::new();
    let [one, other] = world.pair(&["file.txt"]).await;
    one.write("file.txt", "theirs");
    one.sync().await;
    let (file, mut is_dead) = (other.at("file.txt"), false);
    let killed = other.with(Quirks::hook(move |call, _| match call {
        _ if is_dead => Err(io::Error::other("killed")),
        "exchange" => {
            is_dead = true;
            fs::write(&file, "mine")
        }
        _ => Ok(()),
    }));
    assert!(killed.try_sync().await.is_err());
    converge(&[other, one.clone()]).await;
    assert_eq!(one.files(), ["file.conflict-XXXXXXXX.txt=mine", "file.txt=theirs"]);
}

#[tokio::test]
async fn a_rewrite_with_the_same_length_and_time_is_seen() {
    let world = World::new();
    let devices = world.pair(&["file"]).await;
    for (device, content) in devices.iter().zip(["1111", "2222"]).rev() {
        rewrite_unnoticeably(&device.at("file"), content.as_bytes());
        converge(&devices).await;
        assert_eq!(devices[0].files(), [format!("file={content}")]);
    }
}

#[tokio::test]
async fn the_base_moves_only_after_the_disk_has_synced() {
    let world = World::new();
    let [one, other] = world.pair(&[]).await;
    one.write("sent", "sent");
    other.write("received", "received");
    other.sync().await;
    for lost in ["sent", "received"] {
        let cut = one.with(Quirks::hook(move |call, paths| {
            let is_cut =
                call == "flush" && paths.iter().any(|path| path.as_bytes() == lost.as_bytes());
            if is_cut { Err(io::Error::other("the power is cut")) } else { Ok(()) }
        }));
        assert!(cut.try_sync().await.is_err());
        one.remove(lost);
        assert_eq!(world.paths().await, ["received"]);
    }
    one.sync().await;
    assert_eq!(one.files(), ["received=received"]);
}

#[tokio::test]
async fn a_commit_whose_answer_was_lost_is_no_conflict_with_the_next_edit() {
    let world = World::new();
    let [one, _] = world.pair(&["edited"]).await;
    ["edited", "deleted"].iter().for_each(|path| one.write(path, "1"));
    world.store.state().swaps_before_loss = Some(0);
    assert!(one.try_sync().await.is_err());
    one.write("edited", "2");
    one.remove("deleted");
    one.sync().await;
    assert_eq!(
        (one.files(), world.paths().await),
        (vec!["edited=2".into()], vec!["edited".into()])
    );
}

#[tokio::test]
async fn a_directory_whose_answer_was_lost_is_looked_into() {
    let world = World::new();
    let [one, _] = world.pair(&["file"]).await;
    fs::create_dir_all(one.at("outer/inner")).unwrap();
    world.store.state().swaps_before_loss = Some(0);
    assert!(one.try_sync().await.is_err());
    one.write("outer/inner/new", "new");
    one.sync().await;
    assert_eq!(world.paths().await, ["file", "outer", "outer/inner", "outer/inner/new"]);
}

#[tokio::test]
async fn a_full_folder_still_takes_removals_and_gives_changes() {
    let world = World::new();
    let [one, _] = world.pair(&["gone"]).await;
    world.put("new", "new").await;
    world.store.state().credit = Some(1 << 20);
    one.remove("gone");
    one.write("large", noise(1, 2 << 20));
    assert_eq!(one.left_out().await, ["large"]);
    assert_eq!((world.paths().await, one.read("new")), (vec!["new".into()], "new".into()));
}

#[tokio::test]
async fn a_rollback_a_fork_or_a_new_folder_changes_no_file() {
    let world = World::new();
    let [one, _] = world.pair(&["a"]).await;
    let earlier = world.store.state().clone();
    one.write("b", "b");
    one.sync().await;
    one.write("unsent", "unsent");
    let (files, latest) = (one.files(), world.store.state().clone());
    let is_forked = |result| matches!(result, Err(Error::Folder(ghostor_folders::Error::Forked)));

    *world.store.state() = earlier.clone();
    for _ in 0..4 {
        assert!(is_forked(one.try_sync().await));
        world.put("a", &format!("fork {}", world.store.state().version)).await;
    }
    *world.store.state() = latest;
    let store = world.store.clone();
    let in_mid_round = Quirks::before("open", "unsent", move || *store.state() = earlier);
    assert!(is_forked(one.with(in_mid_round).try_sync().await));
    assert_eq!(world.paths().await, ["a"]);

    let anew = Device { store: World::new().store, ..one.clone() };
    assert!(matches!(anew.try_sync().await, Err(Error::Stopped(Stop::MadeAnew))));
    assert_eq!(one.files(), files);
}

#[tokio::test]
async fn another_writer_reaches_nothing_outside_and_nothing_of_syncs_own() {
    let world = World::new();
    let [one, other] = world.pair(&["d/old"]).await;
    let outside = world.place.path().join("outside");
    fs::create_dir(&outside).and(fs::write(outside.join("private"), "private")).unwrap();
    let deep = "deep/".repeat(2000 / 5);
    for path in
        ["d/new", ".ghostor/base.db", ".ghostorignore", ".ghostor-0123456789abcdef.new", &deep]
    {
        world.put(path, "hostile").await;
    }
    let (swapped, target) = (one.clone(), outside.clone());
    let swap = move || {
        swapped.remove("d");
        symlink(target, swapped.at("d")).unwrap();
    };
    let left_out = one.with(Quirks::before("make_directory", "deep", swap)).left_out().await;
    assert!(matches!(&left_out[..], [path] if path.starts_with("deep/")), "{left_out:?}");
    assert_eq!(found_under(&outside).len(), 1);
    assert_eq!(other.left_out().await, left_out);
    assert_eq!(other.files(), ["d/new=hostile"]);
}

#[tokio::test]
async fn the_home_is_never_synced() {
    let world = World::new();
    let one = world.device("one");
    one.write("data/home/user.key", "secret");
    let inside = Device { home: one.at("data/home"), ..one.clone() };
    assert_eq!(inside.left_out().await, ["data/home"]);
    one.write(".ghostorignore", "home/");
    inside.sync().await;
    assert_eq!(world.paths().await, ["data"]);
    let itself = Device { top: one.at("data/home/part"), ..inside };
    assert!(matches!(itself.try_sync().await, Err(Error::Stopped(Stop::Unfit(_)))));
}

#[tokio::test]
async fn a_moved_file_stays_in_the_folder_until_it_can_be_read_at_its_new_path() {
    let world = World::new();
    let [one, _] = world.pair(&["old"]).await;
    one.rename("old", "new");
    let failing = one.with(Quirks::hook(|call, paths| {
        match call == "open" && paths[0].as_bytes() == b"new" {
            true => Err(io::ErrorKind::PermissionDenied.into()),
            false => Ok(()),
        }
    }));
    assert_eq!(
        (failing.left_out().await, world.paths().await),
        (vec!["new".into(), "old".into()], vec!["old".into()])
    );
}

#[tokio::test]
async fn a_write_to_an_open_file_that_is_being_moved_is_kept() {
    let world = World::new();
    let [one, other] = world.pair(&["log"]).await;
    one.write("d/other", "");
    one.rename("log", "d/log");
    one.sync().await;
    let mut open = fs::File::options().append(true).open(other.at("log")).unwrap();
    let write = move || io::Write::write_all(&mut open, b", more").unwrap();
    assert_eq!(other.with(Quirks::before("make_directory", "d", write)).sync().await, 1);
    assert_eq!(other.files(), ["d/log.conflict-XXXXXXXX=log, more", "d/log=log", "d/other="]);
}

#[tokio::test]
async fn what_could_never_fit_is_not_begun() {
    let world = World::new();
    let [one, other] = world.pair(&["0/a", "0/b"]).await;
    one.write("large", noise(1, 3 << 20));
    one.sync().await;
    let full = other.with(Quirks::hook(|call, _| match call {
        "free_bytes" => Err(io::ErrorKind::StorageFull.into()),
        "create" => panic!("it was begun"),
        _ => Ok(()),
    }));
    assert_eq!(full.left_out().await, ["large"]);

    // Each snapshot has the one before it twice.
    let (top, path) = (FolderPath::parse("0").unwrap(), |text| FolderPath::parse(text).unwrap());
    for _ in 0..18 {
        let (mut change, now) =
            (world.folder.change(), world.folder.tip().await.unwrap().snapshot());
        for half in ["new/a", "new/b"] {
            change.restore(&top, now);
            change.rename(&top, &path(half));
        }
        change.rename(&path("new"), &top);
        change.commit().await.unwrap();
    }
    assert!(one.try_sync().await.unwrap_err().to_string().contains("repeats itself"));
    assert_eq!(one.files().len(), 3);
}
