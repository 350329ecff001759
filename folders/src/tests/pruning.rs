use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use super::memory::Memory;
use super::*;

/// One commit, so that the files share segments.
async fn put_many(folder: &Folder, count: u64, len: usize) {
    let mut change = folder.change();
    for file in 0..count {
        let name = format!("{}/{file}", if file % 4 == 0 { "kept" } else { "doomed" });
        change.put(&path(&name), &noise(file, len)).await.unwrap();
    }
    change.commit().await.unwrap();
}

#[tokio::test]
async fn repacking_frees_room_and_changes_no_snapshot() {
    let (store, folder) = Memory::folder();
    put_many(&folder, 24, 700_000).await;
    remove(&folder, "doomed").await;
    put(&folder, "later", b"later").await;
    let id = async || folder.view(None).await.unwrap().entry(&FolderPath::TOP).await.unwrap().id;
    let before = id().await;

    assert_eq!(folder.prune(PruneOptions::default()).await.unwrap().snapshots_removed, 0);
    let pruned = folder.prune(keeping(2)).await.unwrap();
    store.state().dropped.clear();
    assert_eq!((pruned.snapshots_removed, id().await), (1, before));
    assert_eq!(pruned.stored_bytes, store.state().held_bytes() as u64);
    assert!(pruned.stored_bytes < 6 * 700_000 * 2, "{pruned:?}");
    assert_every_snapshot_reads(&folder).await;

    store.traffic();
    put(&folder, "copy", &noise(4, 700_000)).await;
    assert!(store.traffic().0 < 100_000, "the index follows a piece that has moved");

    remove(&folder, ".").await;
    assert_eq!(folder.prune(keeping(1)).await.unwrap().stored_bytes, 0);
    assert!(store.state().held.is_empty() && store.state().loose.is_empty());
}

#[tokio::test]
async fn a_prune_with_nothing_to_do_changes_nothing() {
    let (store, folder) = Memory::folder();
    put(&folder, "file", b"small").await;
    let root = store.state().root.clone();
    assert_eq!(folder.prune(keeping(1)).await.unwrap().freed_bytes, 0);
    assert_eq!(store.state().root, root);
}

#[tokio::test]
async fn a_piece_that_is_pruned_under_a_writer_is_rescued_or_named() {
    for (len, grace_lasts) in [(1000, true), (3 << 20, true), (1000, false)] {
        let (store, folder) = Memory::folder();
        put(&folder, "old", &noise(1, len)).await;
        let mut change = folder.change();
        change.put(&path("new"), &noise(1, len)).await.unwrap();
        remove(&folder, "old").await;
        folder.prune(keeping(1)).await.unwrap();
        if !grace_lasts {
            store.state().dropped.clear();
            assert!(matches!(change.commit().await, Err(Error::PrunedMeanwhile(_))));
            continue;
        }
        change.commit().await.unwrap();
        store.state().dropped.clear();
        assert!(get(&folder, "new").await.unwrap() == noise(1, len));
    }
}

#[tokio::test]
async fn a_long_upload_commits_as_it_goes_and_is_spared() {
    let (store, folder) = Memory::folder();
    let content = noise(1, 100 << 20);
    let mut change = folder.change();
    change.put(&path("large"), &content).await.unwrap();
    drop(change);
    store.state().loose.clear();
    assert!(list(&folder).await.unwrap().is_empty());
    assert!(folder.prune(keeping(1)).await.unwrap().stored_bytes > 64 << 20);

    store.traffic();
    let mut change = folder.change();
    change.put(&path("large"), &content[..60 << 20]).await.unwrap();
    assert!(store.traffic().0 < 4 << 20, "a second try sends only what the first did not");
    let all = PruneOptions { drops_unfinished: true, ..keeping(1) };
    assert_eq!(folder.prune(all).await.unwrap().stored_bytes, 0);
}

#[tokio::test]
async fn a_full_folder_can_be_emptied() {
    let (store, folder) = Memory::folder();
    put_many(&folder, 40, 300_000).await;
    let held = store.state().held_bytes();
    store.state().credit = Some(held);
    let mut change = folder.change();
    change.put(&path("more"), &noise(99, 1000)).await.unwrap();
    assert!(matches!(change.commit().await, Err(Error::Full(_))));

    let removing = || {
        let mut change = folder.change();
        change.remove(&path("doomed"), true);
        change
    };
    assert!(matches!(removing().commit().await, Err(Error::Full(_))));
    removing().commit_thinning().await.unwrap();
    store.state().dropped.clear();
    assert!(store.state().held_bytes() < held / 2 && store.state().loose.is_empty());
    assert_eq!(folder.stat().await.unwrap().stored_bytes, store.state().held_bytes() as u64);
    assert_every_snapshot_reads(&folder).await;
    put(&folder, "more", &noise(99, 1000)).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn eight_writers_and_two_pruners_lose_nothing() {
    let (store, folder) = Memory::folder();
    let is_over = Arc::new(AtomicBool::new(false));
    let pruners = [1, 3].map(|keep| {
        let (folder, is_over) = (folder.clone(), is_over.clone());
        tokio::spawn(async move {
            let mut removed = 0;
            while !is_over.load(Relaxed) {
                removed += folder.prune(keeping(keep)).await.unwrap().snapshots_removed;
            }
            removed
        })
    });
    let write = |writer: u64| {
        let folder = folder.clone();
        tokio::spawn(async move {
            for round in 0..10 {
                // Everyone writes and removes the same few contents, so they take up dead pieces.
                put(&folder, &format!("{writer}/passing"), &noise(round % 3, 30_000)).await;
                put(&folder, &format!("{writer}/{round}"), &noise(round + writer, 30_000)).await;
                remove(&folder, &format!("{writer}/passing")).await;
            }
        })
    };
    for writer in Vec::from_iter((0..8).map(write)) {
        writer.await.unwrap();
    }
    is_over.store(true, Relaxed);
    let [one, other] = pruners;
    assert!(one.await.unwrap() + other.await.unwrap() > 0);
    store.state().dropped.clear();
    store.state().loose.clear();
    assert_every_snapshot_reads(&folder).await;
    for (writer, round) in (0..8).flat_map(|writer| (0..10).map(move |round| (writer, round))) {
        let content = get(&folder, &format!("{writer}/{round}")).await.unwrap();
        assert!(content == noise(round + writer, 30_000));
    }
    assert_eq!(folder.stat().await.unwrap().stored_bytes, store.state().held_bytes() as u64);
}

#[tokio::test]
async fn a_directory_that_cannot_be_read_stops_a_prune() {
    let (store, folder) = Memory::folder();
    put(&folder, "dir/file", &noise(1, 100_000)).await;
    let first = store.state().held.clone();
    put(&folder, "other", b"2").await;
    let directory = *first.iter().min_by_key(|(_, bytes)| bytes.len()).unwrap().0;
    store.state().held.remove(&directory);
    assert!(matches!(folder.prune(keeping(1)).await, Err(Error::Unreadable { .. })));
    assert!(store.state().dropped.is_empty());
}

/// Yields some megabytes, and then fails.
fn failing_reader() -> impl tokio::io::AsyncRead + Send + Unpin {
    use tokio::io::AsyncReadExt;
    let write_only = std::fs::File::options().write(true).open("/dev/null").unwrap();
    std::io::Cursor::new(noise(7, 7 << 20)).chain(tokio::fs::File::from_std(write_only))
}

#[tokio::test]
async fn a_put_that_failed_leaves_nothing_in_a_rescued_file() {
    let (_, folder) = Memory::folder();
    put(&folder, "old", b"content").await;
    let mut change = folder.change();
    change.put(&path("new"), b"content").await.unwrap();
    let failed = change.put_stream(&path("broken"), failing_reader(), Default::default()).await;
    assert!(matches!(failed, Err(Error::Input(_))));
    remove(&folder, "old").await;
    folder.prune(keeping(1)).await.unwrap();
    change.commit().await.unwrap();
    assert_eq!(get(&folder, "new").await.unwrap(), b"content");
}

#[tokio::test]
async fn a_full_folder_can_be_emptied_one_small_file_at_a_time() {
    let (store, folder) = Memory::folder();
    store.state().credit = Some(600_000);
    put_many(&folder, 40, 5000).await;
    for round in 0.. {
        let mut change = folder.change();
        change.put(&path(&format!("kept/more{round}")), &noise(100 + round, 16_000)).await.unwrap();
        if change.commit().await.is_err() {
            break;
        }
    }
    folder.prune(keeping(1)).await.unwrap();
    let held = store.state().held_bytes();
    store.state().credit = Some(held + (128 << 10));
    for name in list(&folder).await.unwrap().iter().rev() {
        let removing = || {
            let mut change = folder.change();
            change.remove(&path(name), false);
            change
        };
        if removing().commit().await.is_err() {
            removing().commit_thinning().await.unwrap();
        }
    }
    assert!(list(&folder).await.unwrap().is_empty());
}

#[tokio::test]
async fn a_spoiled_piece_stops_no_prune_and_is_mended_by_uploading_afresh() {
    let (store, folder) = Memory::folder();
    put_many(&folder, 4, 100_000).await;
    let spoiled = *store.state().held.iter().max_by_key(|(_, bytes)| bytes.len()).unwrap().0;
    store.state().held.entry(spoiled).and_modify(|bytes| *bytes = vec![0; bytes.len()].into());
    put(&folder, "doomed/large", &noise(9, 1 << 20)).await;
    remove(&folder, "doomed").await;
    assert!(folder.prune(keeping(1)).await.unwrap().freed_bytes > 1 << 20);
    assert!(get(&folder, "kept/0").await.is_err());

    put(&folder.uploading_afresh(), "kept/0", &noise(0, 100_000)).await;
    put(&folder, "copy", &noise(0, 100_000)).await;
    assert!(get(&folder, "kept/0").await.unwrap() == get(&folder, "copy").await.unwrap());
}
