use super::memory::Memory;
use super::*;
use crate::Copied;

const WHOLE: Copied = Copied::Done { damaged_segments: 0 };

async fn copy(from: &Folder, to: &Folder) -> Copied {
    from.copy_to(to, Progress::default()).await.unwrap()
}

#[tokio::test]
async fn a_copy_resumes_comes_back_and_overwrites_no_change() {
    let ((_, old), (new_store, new)) = (Memory::folder(), Memory::folder());
    for file in 0..50 {
        put(&old, &format!("{file}"), &noise(file, 1000)).await;
    }
    new_store.state().swaps_before_loss = Some(0);
    assert!(old.copy_to(&new, Progress::default()).await.is_err());
    assert!(old.has_unfinished_copy_on(&new).await.unwrap());
    let first_try = new_store.traffic().0;
    assert_eq!(copy(&old, &new).await, WHOLE);
    assert!(new_store.traffic().0 < first_try);
    new_store.state().dropped.clear();
    assert_eq!(new.stat().await.unwrap(), old.stat().await.unwrap());
    assert_eq!(new.stat().await.unwrap().stored_bytes, new_store.state().held_bytes() as u64);
    assert_every_snapshot_reads(&new).await;

    assert!(!old.has_unfinished_copy_on(&new).await.unwrap());
    put(&new, "on the new", b"1").await;
    assert_eq!(copy(&old, &new).await, Copied::UpToDate);
    new.prune(keeping(1)).await.unwrap();
    assert_eq!(copy(&new, &old).await, WHOLE);
    assert_eq!(get(&old, "on the new").await.unwrap(), b"1");

    put(&old, "left", b"2").await;
    put(&new, "right", b"3").await;
    assert_eq!(copy(&old, &new).await, Copied::Diverged);
    assert_eq!(get(&new, "right").await.unwrap(), b"3");
}

#[tokio::test]
async fn a_copy_counts_what_the_source_has_spoiled_or_lost() {
    let ((store, old), (_, new)) = (Memory::folder(), Memory::folder());
    put(&old, "file", b"content").await;
    store.state().held.pop_first();
    store.state().held.values_mut().for_each(|bytes| *bytes = vec![0; bytes.len()].into());
    assert_eq!(copy(&old, &new).await, Copied::Done { damaged_segments: 2 });
}

#[tokio::test]
async fn a_second_copy_brings_what_the_source_had_withheld() {
    let ((store, old), (_, new)) = (Memory::folder(), Memory::folder());
    put(&old, "file", b"content").await;
    let withheld = store.state().held.pop_first();
    assert_eq!(copy(&old, &new).await, Copied::Done { damaged_segments: 1 });
    store.state().held.extend(withheld);
    assert_eq!(copy(&old, &new).await, WHOLE);
    assert_eq!(get(&new, "file").await.unwrap(), b"content");
    assert_eq!(copy(&old, &new).await, Copied::UpToDate);
}
