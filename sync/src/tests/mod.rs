//! The whole crate on real directories, a store in memory, and a disk that can be hostile.

mod cases;
mod faults;
mod hostile;
mod ignoring;
mod simulation;

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::SystemTime;

use ghostor_folders::memory::Memory;
use ghostor_folders::{Folder, FolderPath, Progress, Store};
use ghostor_proto::Hash;
use ghostor_proto::crypto::VerifyingKey;
use tempfile::TempDir;

use crate::{Error, Options, Pairing, Report, Scope};
use hostile::{HostileDisk, Quirks};

struct World {
    store: Arc<Memory>,
    folder: Folder,
    place: TempDir,
}

#[derive(Clone)]
struct Device {
    top: PathBuf,
    home: PathBuf,
    store: Arc<dyn Store>,
    /// Stands for the folder's id.
    object: u8,
    may_write: bool,
    options: Options,
    quirks: Quirks,
}

impl World {
    fn new() -> Self {
        let (store, folder) = Memory::folder();
        let place = tempfile::tempdir_in("/dev/shm").or_else(|_| tempfile::tempdir()).unwrap();
        Self { store, folder, place }
    }

    fn device(&self, name: &str) -> Device {
        let (top, home) =
            (self.place.path().join(name), self.place.path().join(format!("{name}-home")));
        fs::create_dir(&top).and(fs::create_dir(&home)).unwrap();
        let (store, (options, quirks)) = (self.store.clone(), Default::default());
        Device { top, home, store, object: 0, may_write: true, options, quirks }
    }

    /// Two devices that have these files, each with its name for content.
    async fn pair(&self, files: &[&str]) -> [Device; 2] {
        let devices = ["one", "other"].map(|name| self.device(name));
        files.iter().for_each(|file| devices[0].write(file, file));
        for device in &devices {
            device.sync().await;
        }
        devices
    }

    async fn paths(&self) -> Vec<String> {
        let view = self.folder.view(None).await.unwrap();
        let (mut listing, mut paths) =
            (view.list(&FolderPath::TOP, true).await.unwrap(), Vec::new());
        while let Some(entry) = listing.next().await.unwrap() {
            paths.push(entry.path.to_string());
        }
        paths
    }

    async fn put(&self, path: &str, content: &str) {
        let mut change = self.folder.change();
        change.put(&FolderPath::parse(path).unwrap(), content.as_bytes()).await.unwrap();
        change.commit().await.unwrap();
    }
}

impl Device {
    fn with(&self, quirks: Quirks) -> Self {
        Self { quirks, ..self.clone() }
    }

    async fn try_sync(&self) -> Result<Report, Error> {
        let object = VerifyingKey([self.object; 32]).into();
        let pairing = Pairing::new(&self.home, &self.top, Hash::ZERO.into(), object)?;
        let quirks = self.quirks.clone();
        let replica =
            pairing.open_with(self.options, |disk| Arc::new(HostileDisk::new(disk, quirks)))?;
        let focus = replica.scan(Scope::everything()).await?;
        let tip = (Folder::new(self.store.clone()).tip().await?, self.may_write);
        Ok(replica.round(tip, focus, BTreeSet::new(), Progress::default()).await?.0)
    }

    /// Expects nothing to be left out. Returns the number of conflicts.
    async fn sync(&self) -> usize {
        let report = self.try_sync().await.unwrap();
        assert_eq!(report.left_out, []);
        report.conflicts.len()
    }

    async fn left_out(&self) -> Vec<String> {
        self.try_sync().await.unwrap().left_out.iter().map(|left| left.path.to_string()).collect()
    }

    fn at(&self, path: &str) -> PathBuf {
        self.top.join(path)
    }

    fn write(&self, path: &str, content: impl AsRef<[u8]>) {
        fs::create_dir_all(self.at(path).parent().unwrap()).unwrap();
        fs::write(self.at(path), content).unwrap();
    }

    fn read(&self, path: &str) -> String {
        fs::read_to_string(self.at(path)).unwrap()
    }

    fn remove(&self, path: &str) {
        fs::remove_file(self.at(path)).or_else(|_| fs::remove_dir_all(self.at(path))).unwrap();
    }

    fn rename(&self, from: &str, to: &str) {
        fs::rename(self.at(from), self.at(to)).unwrap();
    }

    /// Each as `path=content`, with `XXXXXXXX` for a conflict's mark.
    fn files(&self) -> Vec<String> {
        let plain = |path: &Path| match path.to_str().unwrap().split_once(".conflict-") {
            Some((stem, rest)) => format!("{stem}.conflict-XXXXXXXX{}", &rest[8..]),
            None => path.to_str().unwrap().into(),
        };
        let file = |(path, found): (PathBuf, Found)| match found {
            Found::File(bytes, ..) => {
                Some(format!("{}={}", plain(&path), String::from_utf8_lossy(&bytes)))
            }
            _ => None,
        };
        let mut files: Vec<_> = found_under(&self.top).into_iter().filter_map(file).collect();
        files.sort();
        files
    }
}

#[derive(Clone, Debug, PartialEq)]
enum Found {
    /// With its time and execute bit.
    File(Vec<u8>, SystemTime, bool),
    Link(PathBuf),
    Directory,
}

/// All but the marker.
fn found_under(top: &Path) -> BTreeMap<PathBuf, Found> {
    let (mut all, mut directories) = (BTreeMap::new(), vec![top.to_owned()]);
    while let Some(directory) = directories.pop() {
        for path in directory.read_dir().unwrap().map(|entry| entry.unwrap().path()) {
            let status = path.symlink_metadata().unwrap();
            let found = if path.ends_with(".ghostor") {
                continue;
            } else if status.is_dir() {
                directories.push(path.clone());
                Found::Directory
            } else if status.is_symlink() {
                Found::Link(path.read_link().unwrap())
            } else {
                Found::File(
                    fs::read(&path).unwrap(),
                    status.modified().unwrap(),
                    status.mode() & 0o100 != 0,
                )
            };
            all.insert(path.strip_prefix(top).unwrap().into(), found);
        }
    }
    all
}

fn set_time(path: &Path, time: SystemTime) {
    fs::File::open(path).unwrap().set_modified(time).unwrap();
}

/// With the time that the file had.
fn rewrite_unnoticeably(path: &Path, content: &[u8]) {
    let time = path.metadata().unwrap().modified().unwrap();
    fs::write(path, content).unwrap();
    set_time(path, time);
}

/// Syncs until all have heard of each other, and expects them to be the same.
async fn converge(devices: &[Device]) {
    for device in devices.iter().chain(devices) {
        device.sync().await;
    }
    for device in devices {
        assert_eq!(device.try_sync().await.unwrap().steps, []);
        assert_eq!(found_under(&device.top), found_under(&devices[0].top));
    }
}

fn noise(seed: u64, len: usize) -> Vec<u8> {
    let block = |number: usize| Hash::of("noise", &[&seed.to_le_bytes(), &number.to_le_bytes()]).0;
    (0..len.div_ceil(32)).flat_map(block).take(len).collect()
}
