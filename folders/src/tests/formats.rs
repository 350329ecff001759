use std::path::Path;

use bytes::Bytes;
use ghostor_proto::segment::SegmentName;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use super::memory::Memory;
use super::*;
use crate::writing::Step;
use crate::{Body, Kind, Node, Timestamp};

const FIXTURE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../tests/fixtures/v2/folder");

fn large() -> Vec<u8> {
    [b"line\n".repeat(600_000), vec![0; 5 << 20]].concat()
}

fn metadata() -> ghostor_proto::Metadata {
    [("colour".into(), "blue".into())].into()
}

/// Has pages of every kind. `GHOSTOR_NEW_FIXTURE=DIR cargo test` writes it out.
async fn make_fixture(directory: &Path) {
    let (store, folder) = Memory::folder();
    for round in 0..52 {
        put(&folder, &format!("many/{round}"), format!("file {round}").as_bytes()).await;
    }
    let mut change = folder.change();
    change.put(&path("large"), &large()).await.unwrap();
    change.symlink(&path("symlink"), b"large").unwrap();
    change.link(&path("link"), "ghostor://elsewhere").unwrap();
    let content = change.upload(&b"file 7"[..], &Progress::default()).await.unwrap();
    let body = Body::File { content, is_executable: true, stamp: 1, metadata: metadata() };
    let node = Node { modified: Timestamp::default(), body };
    change.add(Step::Put { path: path("described"), node, may_replace_kind: false });
    change.commit().await.unwrap();
    folder.prune(keeping(14)).await.unwrap();
    let state = store.state();
    std::fs::write(directory.join("root"), &state.root).unwrap();
    for (name, bytes) in &state.held {
        std::fs::write(directory.join(name.to_string()), bytes).unwrap();
    }
}

fn fixture() -> (std::sync::Arc<Memory>, Folder) {
    let (store, folder) = Memory::folder();
    for file in Path::new(FIXTURE).read_dir().unwrap().map(Result::unwrap) {
        let bytes = Bytes::from(std::fs::read(file.path()).unwrap());
        match hex::decode(file.file_name().as_encoded_bytes()) {
            Ok(name) => {
                drop(store.state().held.insert(SegmentName(name.try_into().unwrap()), bytes))
            }
            Err(_) => store.state().root = bytes,
        }
    }
    (store, folder)
}

#[tokio::test]
async fn a_folder_of_format_1_opens_and_is_cut_as_it_was() {
    if let Some(directory) = std::env::var_os("GHOSTOR_NEW_FIXTURE") {
        make_fixture(directory.as_ref()).await;
    }
    let (store, folder) = fixture();
    assert_eq!(folder.log(&FolderPath::TOP).await.unwrap().len(), 14);
    assert_every_snapshot_reads(&folder).await;
    assert_eq!(get(&folder, "many/7").await.unwrap(), b"file 7");
    assert!(get(&folder, "large").await.unwrap() == large());
    let symlink = folder.view(None).await.unwrap().entry(&path("symlink")).await.unwrap();
    assert_eq!(symlink.kind, Kind::Symlink(b"large".into()));
    let described = folder.tip().await.unwrap().find(&path("described")).await.unwrap().unwrap();
    assert!(matches!(described.body, Body::File { metadata: kept, .. } if kept == metadata()));

    let before = store.state().held.len();
    put(&folder, "again", b"file 7").await;
    assert_eq!(store.state().held.len(), before + 1, "only a directory is new");
    folder.prune(keeping(1)).await.unwrap();
}

#[tokio::test]
async fn a_newer_root_is_named() {
    let (store, folder) = Memory::folder();
    store.state().root = Bytes::from_static(b"ghostor/folder-root\0\x02");
    assert!(folder.stat().await.unwrap_err().to_string().contains("upgrade Ghostor"));
}

#[tokio::test]
async fn no_change_to_a_root_causes_a_panic() {
    let random = &mut StdRng::seed_from_u64(1);
    let mut refused = 0;
    for _ in 0..300 {
        let (store, folder) = fixture();
        let mut root = store.state().root.to_vec();
        let len = root.iter().rposition(|byte| *byte != 0).unwrap();
        let start = random.random_range(0..len);
        root[start..start + random.random_range(1..9)].fill([0, 0xff][random.random_range(0..2)]);
        store.state().root = root.into();
        let using = async {
            list(&folder).await?;
            let mut change = folder.change();
            change.put(&path("new"), b"file 7").await?;
            change.commit().await?;
            folder.prune(keeping(3)).await
        };
        refused += u32::from(using.await.is_err());
    }
    assert!(refused > 30, "{refused}");
}
