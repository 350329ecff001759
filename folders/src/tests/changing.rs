use super::memory::Memory;
use super::*;
use crate::{Condition, Kind};

#[tokio::test]
async fn steps_see_each_other_and_make_one_snapshot() {
    let (_, folder) = Memory::folder();
    put(&folder, "inbox/scan.pdf", b"scan").await;
    let mut change = folder.change();
    change.put(&path("labs/new"), b"new").await.unwrap();
    change.rename(&path("inbox/scan.pdf"), &path("labs/scan.pdf"));
    change.remove(&path("inbox"), false);
    change.rename(&path("labs"), &path("2026/labs"));
    change.link(&path("shared"), "ghostor://elsewhere").unwrap();
    assert_eq!(change.commit().await.unwrap(), SnapshotId(2));
    let expected = ["2026", "2026/labs", "2026/labs/new", "2026/labs/scan.pdf", "shared"];
    assert_eq!(list(&folder).await.unwrap(), expected);
    assert_eq!(get(&folder, "2026/labs/scan.pdf").await.unwrap(), b"scan");
    let shared = folder.view(None).await.unwrap().entry(&path("shared")).await.unwrap();
    assert_eq!(shared.kind, Kind::Link("ghostor://elsewhere".into()));
}

#[tokio::test]
async fn a_step_that_cannot_be_taken_undoes_the_others_and_takes_no_room() {
    let (store, folder) = Memory::folder();
    put(&folder, "dir/file", b"1").await;
    put(&folder, "other/file", b"2").await;
    type Wrong = fn(&mut crate::Change);
    let cases: [(Wrong, &str); 7] = [
        (|c| c.remove(&path("dir"), false), "the directory `dir` is not empty"),
        (|c| c.remove(&path("dir/none"), true), "there is no `dir/none` in the folder"),
        (|c| c.rename(&path("dir"), &path("dir/in")), "`dir` cannot be moved into itself"),
        (|c| c.rename(&path("dir"), &path("other")), "`other` exists already"),
        (|c| c.make_directory(&path("dir/file/x")), "`dir/file` is not a directory"),
        (|c| c.symlink(&path("dir"), b"x").unwrap(), "`dir` is a directory"),
        (|c| c.require(&path("dir"), Condition::Absent), "`dir` is not as the change expected"),
    ];
    for (wrong, message) in cases {
        let mut change = folder.change();
        change.put(&path("new"), b"content").await.unwrap();
        wrong(&mut change);
        let error = change.commit().await.unwrap_err().to_string();
        assert!(error.starts_with(message), "{error}");
        assert_eq!(list(&folder).await.unwrap(), ["dir", "dir/file", "other", "other/file"]);
        assert!(store.state().loose.is_empty());
    }
}

#[tokio::test]
async fn of_two_exclusive_creates_one_fails() {
    let (_, folder) = Memory::folder();
    let (mut first, mut second) = (folder.change(), folder.change());
    for (change, content) in [(&mut first, b"1"), (&mut second, b"2")] {
        change.require(&path("lock"), Condition::Absent);
        change.put(&path("lock"), content).await.unwrap();
    }
    let (winner, loser) = match tokio::join!(first.commit(), second.commit()) {
        (Ok(_), loser) => (b"1", loser),
        (loser, _) => (b"2", loser),
    };
    assert!(matches!(loser, Err(Error::ConditionFailed(_))));
    assert_eq!(get(&folder, "lock").await.unwrap(), winner);
}

#[tokio::test]
async fn a_range_is_exact_across_pieces_and_zeros() {
    let (store, folder) = Memory::folder();
    let content = [noise(1, 3 << 20), vec![0; 9 << 20], noise(2, 9 << 20)].concat();
    put(&folder, "file", &content).await;
    assert!(store.traffic().0 < 14 << 20);
    let view = folder.view(None).await.unwrap();
    let len = content.len() as u64;
    for range in [0..1, 5..5, (3 << 20) - 9..(12 << 20) + 9, 7 << 20..8 << 20, len - 1..len + 50] {
        let mut reader = view.read(&path("file"), Some(range.clone())).await.unwrap();
        let mut read = Vec::new();
        while let Some(bytes) = reader.next().await.unwrap() {
            read.extend_from_slice(&bytes);
        }
        assert!(read == content[range.start as usize..range.end.min(len) as usize], "{range:?}");
        assert!(store.traffic().1 < 5 << 20);
    }
    let past = view.read(&path("file"), Some(len..len + 1)).await;
    assert!(matches!(past, Err(Error::RangePastEnd { .. })));
}

#[tokio::test]
async fn equal_pieces_are_stored_once_in_a_folder_and_never_across_folders() {
    let ((store, folder), (other_store, other)) = (Memory::folder(), Memory::folder());
    let mut content = noise(1, 40 << 20);
    put(&folder, "file", &content).await;
    store.traffic();
    put(&folder, "copy", &content).await;
    assert!(store.traffic().0 < 100_000);
    content.insert(20 << 20, 7);
    put(&folder, "file", &content).await;
    assert!(store.traffic().0 < 5 << 20);
    assert!(get(&folder, "file").await.unwrap() == content);
    put(&other, "file", &content[..1 << 20]).await;
    assert!(other_store.traffic().0 > 1 << 20);
}

#[tokio::test]
async fn the_index_finds_pieces_of_many_commits_and_the_root_stays_one_block() {
    let (store, folder) = Memory::folder();
    let put_round = async |round: u64, directory: &str| {
        let mut change = folder.change();
        for file in 0..40 {
            let content = noise(round * 100 + file, 2000);
            change.put(&path(&format!("{directory}/{round}/{file}")), &content).await.unwrap();
        }
        change.commit().await.unwrap();
        assert_eq!(store.state().root.len(), 16 << 10);
    };
    for round in 0..60 {
        put_round(round, "first").await;
    }
    for round in [0, 17, 59] {
        store.traffic();
        put_round(round, "again").await;
        assert!(store.traffic().0 < 40 * 2000, "{round}");
    }
    assert_eq!(folder.log(&FolderPath::TOP).await.unwrap().len(), 63);
    assert_eq!(folder.stat().await.unwrap().stored_bytes, store.state().held_bytes() as u64);
}

#[tokio::test]
async fn history_lists_versions_and_restores_them() {
    let (_, folder) = Memory::folder();
    let first = put(&folder, "dir/a", b"1").await;
    put(&folder, "b", b"other").await;
    let second = put(&folder, "dir/a", b"2").await;
    remove(&folder, "dir").await;
    let log = folder.log(&path("dir/a")).await.unwrap();
    assert_eq!(log.iter().map(|snapshot| snapshot.id).collect::<Vec<_>>(), [second, first]);
    let mut change = folder.change();
    change.restore(&path("dir"), first);
    change.commit().await.unwrap();
    assert_eq!(get(&folder, "dir/a").await.unwrap(), b"1");
    assert!(matches!(folder.view(Some(SnapshotId(99))).await, Err(Error::NoSnapshot(99))));
}

#[tokio::test]
async fn a_commit_whose_answer_is_lost_keeps_its_segments() {
    let (store, folder) = Memory::folder();
    store.state().swaps_before_loss = Some(0);
    let mut change = folder.change();
    change.put(&path("file"), b"content").await.unwrap();
    assert!(matches!(change.commit().await, Err(Error::Store(_))));
    assert!(store.state().dropped.is_empty());
    assert_eq!(get(&folder, "file").await.unwrap(), b"content");
}

#[tokio::test]
async fn a_change_does_not_land_in_a_folder_that_was_made_anew() {
    let (store, folder) = Memory::folder();
    let mut change = folder.change();
    change.put(&path("file"), b"for the old members").await.unwrap();
    store.state().root = Folder::first_root();
    assert!(matches!(change.commit().await, Err(Error::Replaced)));
}

#[tokio::test]
async fn a_path_that_would_grow_too_long_is_refused() {
    let (_, folder) = Memory::folder();
    let deep = "d/".repeat(2040) + "file";
    put(&folder, &deep, b"deep").await;
    assert_eq!(list(&folder).await.unwrap().len(), 2041);
    let mut change = folder.change();
    change.rename(&path("d"), &path("a-longer-name-for-it"));
    assert!(change.commit().await.unwrap_err().to_string().contains("4,096"));
    assert_eq!(get(&folder, &deep).await.unwrap(), b"deep");
}
