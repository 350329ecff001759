//! The whole crate on a store in memory.

mod changing;
mod copying;
mod editing;
mod files;
mod formats;
mod hostile;
mod paging;
mod pruning;

use aws_lc_rs::aead::{AES_256_GCM, Aad, LessSafeKey, Nonce, UnboundKey};

use crate::memory;
use crate::{Error, Folder, FolderPath, Progress, PruneOptions, SnapshotId};

fn path(text: &str) -> FolderPath {
    FolderPath::parse(text).unwrap()
}

/// A key stream, since `rand` is slow in an unoptimized build.
pub fn noise(seed: u64, len: usize) -> Vec<u8> {
    let key = UnboundKey::new(&AES_256_GCM, &seed.to_le_bytes().repeat(4)).unwrap();
    let (mut bytes, nonce) = (vec![0; len], Nonce::assume_unique_for_key([0; 12]));
    let _tag = LessSafeKey::new(key).seal_in_place_separate_tag(nonce, Aad::empty(), &mut bytes);
    bytes
}

async fn put(folder: &Folder, name: &str, content: &[u8]) -> SnapshotId {
    let mut change = folder.change();
    change.put(&path(name), content).await.unwrap();
    change.commit().await.unwrap()
}

async fn remove(folder: &Folder, name: &str) {
    let mut change = folder.change();
    change.remove(&path(name), true);
    change.commit().await.unwrap();
}

async fn get(folder: &Folder, name: &str) -> Result<Vec<u8>, Error> {
    let mut reader = folder.view(None).await?.read(&path(name), None).await?;
    let mut content = Vec::new();
    while let Some(bytes) = reader.next().await? {
        content.extend_from_slice(&bytes);
    }
    Ok(content)
}

async fn list(folder: &Folder) -> Result<Vec<String>, Error> {
    let mut listing = folder.view(None).await?.list(&FolderPath::TOP, true).await?;
    let mut paths = Vec::new();
    while let Some(entry) = listing.next().await? {
        paths.push(entry.path.to_string());
    }
    Ok(paths)
}

fn keeping(count: u64) -> PruneOptions {
    PruneOptions { keep_last: count.try_into().ok(), ..PruneOptions::default() }
}

async fn assert_every_snapshot_reads(folder: &Folder) {
    for snapshot in folder.log(&FolderPath::TOP).await.unwrap() {
        let view = folder.view(Some(snapshot.id)).await.unwrap();
        let checked = view.check(&FolderPath::TOP, Progress::default()).await.unwrap();
        assert!(checked.failures.is_empty(), "{:?}", checked.failures);
        assert_eq!((checked.files, checked.bytes), (snapshot.files, snapshot.size));
    }
}
