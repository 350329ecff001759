use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::fs::{self, File, Permissions};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, MetadataExt, PermissionsExt, symlink};
use std::path::{Path, PathBuf};
use std::time::{Duration, UNIX_EPOCH};

use super::memory::Memory;
use super::*;
use crate::{Outcome, Problem};

async fn put_directory(folder: &Folder, name: &str, local: &Path) -> Outcome {
    folder.put_directory(&path(name), local, Progress::default()).await.unwrap().1
}

async fn save(folder: &Folder, name: &str, local: &Path) -> Outcome {
    folder.view(None).await.unwrap().save(&path(name), local, Progress::default()).await.unwrap()
}

fn survey(top: &Path) -> BTreeMap<PathBuf, (Vec<u8>, u32, i64, i64)> {
    let (mut found, mut coming) = (BTreeMap::new(), vec![top.to_owned()]);
    while let Some(path) = coming.pop() {
        let status = path.symlink_metadata().unwrap();
        let content = match status.file_type() {
            kind if kind.is_file() => fs::read(&path).unwrap(),
            kind if kind.is_symlink() => path.read_link().unwrap().as_os_str().as_bytes().into(),
            _ => {
                coming.extend(path.read_dir().unwrap().map(|entry| entry.unwrap().path()));
                Vec::new()
            }
        };
        let facts = (content, status.mode() & 0o170100, status.mtime(), status.mtime_nsec());
        found.insert(path.strip_prefix(top).unwrap().into(), facts);
    }
    found
}

#[tokio::test]
async fn a_tree_comes_out_as_it_went_in() {
    let ((_, folder), scratch) = (Memory::folder(), tempfile::tempdir().unwrap());
    let (source, out) = (scratch.path().join("source"), scratch.path().join("out"));
    fs::create_dir_all(source.join("a/b/empty")).unwrap();
    for name in [&b"caf\xe9"[..], b"a/new\nline", b"a.b", b"a/b/-", &[b'x'; 255]] {
        fs::write(source.join(OsStr::from_bytes(name)), name).unwrap();
    }
    for (name, len) in [("nothing", 0), ("exact", 6 << 20), ("a/large", 7_000_000)] {
        fs::write(source.join(name), noise(1, len)).unwrap();
    }
    fs::write(source.join("zeros"), [0; 5000]).unwrap();
    fs::set_permissions(source.join("a.b"), Permissions::from_mode(0o755)).unwrap();
    let sparse = File::create(source.join("sparse")).unwrap();
    sparse.write_all_at(b"middle", 9 << 20).and_then(|()| sparse.set_len(20 << 20)).unwrap();
    sparse.set_modified(UNIX_EPOCH - Duration::new(86_400, 123)).unwrap();
    symlink("/nowhere", source.join("dangling")).unwrap();
    symlink("..", source.join("a/up")).unwrap();

    assert_eq!(put_directory(&folder, "in/here", &source).await.files, 10);
    let saved = save(&folder, "in/here", &out).await;
    assert_eq!((saved.files, saved.failed), (10, 0));
    assert!(survey(&out) == survey(&source));
    assert!(out.join("sparse").metadata().unwrap().blocks() * 512 < 5 << 20);
}

#[tokio::test]
async fn a_second_put_sees_an_edit_with_the_same_size_and_time_and_removes_nothing() {
    let ((store, folder), scratch) = (Memory::folder(), tempfile::tempdir().unwrap());
    let (file, socket) = (scratch.path().join("file"), scratch.path().join("socket"));
    let _listener = std::os::unix::net::UnixListener::bind(socket).unwrap();
    let write = |content| {
        fs::write(&file, content).unwrap();
        File::open(&file).unwrap().set_modified(UNIX_EPOCH).unwrap();
    };
    put(&folder, "other", b"stays").await;
    write("one");
    assert_eq!(put_directory(&folder, ".", scratch.path()).await.passed_over, 1);
    // Once a file has been still for a tick of the clock, it gets a stamp and is left alone.
    loop {
        store.traffic();
        put_directory(&folder, ".", scratch.path()).await;
        if store.traffic().0 == 0 {
            break;
        }
        tokio::time::sleep(Duration::from_millis(200)).await;
    }
    assert_eq!(folder.stat().await.unwrap().snapshots, 2);
    write("two");
    put_directory(&folder, ".", scratch.path()).await;
    assert_eq!(get(&folder, "file").await.unwrap(), b"two");
    assert_eq!(list(&folder).await.unwrap(), ["file", "other"]);
}

#[tokio::test]
async fn many_directories_take_few_reads_and_a_listing_fetches_no_content() {
    let ((store, folder), scratch) = (Memory::folder(), tempfile::tempdir().unwrap());
    for number in 0..600 {
        let directory = scratch.path().join(format!("{}/{}", number / 30, number % 30));
        fs::create_dir_all(&directory).unwrap();
        fs::write(directory.join("file"), noise(number, 10_000)).unwrap();
    }
    put_directory(&folder, ".", scratch.path()).await;
    store.traffic();
    assert_eq!(list(&folder).await.unwrap().len(), 1220);
    let (_, fetched, reads) = store.traffic();
    assert!(fetched < 600_000 && reads <= 5, "{fetched} bytes in {reads} reads");
    put_directory(&folder, ".", scratch.path()).await;
    assert!(store.traffic().2 < 20);
}

#[tokio::test]
async fn damage_names_its_files_and_leaves_none_of_them_short() {
    let ((store, folder), scratch) = (Memory::folder(), tempfile::tempdir().unwrap());
    put(&folder, "sound", b"sound").await;
    for (name, len, is_withheld) in [("spoiled", 100_000, false), ("withheld", 9 << 20, true)] {
        let before = store.state().held.clone();
        put(&folder, name, &noise(len as u64, len)).await;
        let held = &mut store.state().held;
        let new = held.iter().filter(|(name, _)| !before.contains_key(name));
        let largest = *new.max_by_key(|(_, bytes)| bytes.len()).unwrap().0;
        let mut bytes = held.remove(&largest).unwrap().to_vec();
        bytes[5] ^= 1;
        held.extend((!is_withheld).then_some((largest, bytes.into())));
    }
    let saved = save(&folder, ".", scratch.path()).await;
    let [
        Error::Unreadable { path: Some(one), problem: Problem::Spoiled(_) },
        Error::Unreadable { path: Some(other), problem: Problem::Withheld(_) },
    ] = &saved.failures[..]
    else {
        panic!("{saved:?}")
    };
    assert_eq!([one, other], [&path("spoiled"), &path("withheld")]);
    assert_eq!(
        Vec::from_iter(survey(scratch.path()).into_keys()),
        ["", "sound"].map(PathBuf::from)
    );

    let mut reader = folder.view(None).await.unwrap().read(&path("spoiled"), None).await.unwrap();
    assert!(reader.next().await.is_err() && reader.next().await.is_err());
}

#[tokio::test]
async fn a_link_that_an_earlier_get_left_is_not_followed() {
    let ((_, folder), scratch) = (Memory::folder(), tempfile::tempdir().unwrap());
    let (out, outside) = (scratch.path().join("out"), scratch.path().join("outside"));
    fs::create_dir(&outside).and_then(|()| fs::write(outside.join("file"), "mine")).unwrap();
    let before = survey(&outside);
    let mut change = folder.change();
    change.symlink(&path("dir"), outside.as_os_str().as_bytes()).unwrap();
    change.symlink(&path("file"), outside.join("file").as_os_str().as_bytes()).unwrap();
    change.commit().await.unwrap();
    save(&folder, ".", &out).await;

    remove(&folder, ".").await;
    put(&folder, "dir/file", b"theirs").await;
    put(&folder, "file", b"theirs").await;
    assert_eq!(save(&folder, ".", &out).await.failed, 2);
    assert_eq!(survey(&outside), before);
    assert_eq!(fs::read(out.join("file")).unwrap(), b"theirs");
}

#[tokio::test]
async fn a_file_that_is_replaced_stays_private() {
    let ((_, folder), scratch) = (Memory::folder(), tempfile::tempdir().unwrap());
    let file = scratch.path().join("file");
    fs::write(&file, "old").unwrap();
    fs::set_permissions(&file, Permissions::from_mode(0o600)).unwrap();
    put(&folder, "dir/name", b"new").await;
    save(&folder, "dir/name", &file).await;
    assert_eq!(
        (fs::read(&file).unwrap(), file.metadata().unwrap().mode() & 0o777),
        (b"new".into(), 0o600)
    );
}
