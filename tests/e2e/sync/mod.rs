//! `ghostor sync` and the catalog, as a user meets them. The crate's own tests have the rules.

mod catalog;
mod commands;
mod lies;
mod watching;

use std::fs;
use std::path::PathBuf;

use crate::folders::{F, survey};
use crate::support::process::{Cluster, Person, Ran, text};

impl Person {
    /// The directory that this home syncs.
    pub fn directory(&self) -> PathBuf {
        self.home.with_extension("files")
    }

    pub fn try_sync(&self, flags: &[&str]) -> Ran {
        self.run(&[&["sync", F, text(&self.directory())], flags].concat())
    }

    #[track_caller]
    pub fn sync(&self) -> String {
        self.try_sync(&[]).exits(0).text()
    }

    pub fn save(&self, path: &str, content: impl AsRef<[u8]>) {
        let file = self.directory().join(path);
        fs::create_dir_all(file.parent().unwrap()).and(fs::write(file, content)).unwrap();
    }

    pub fn saved(&self, path: &str) -> Option<String> {
        fs::read_to_string(self.directory().join(path)).ok()
    }

    /// All that is in the directory, but for the marker.
    pub fn files(&self) -> Vec<(PathBuf, String)> {
        survey(&self.directory())
            .into_iter()
            .filter(|(path, _)| !path.starts_with(".ghostor"))
            .collect()
    }
}

/// Two devices of one user, which have these files.
fn two_devices(cluster: &Cluster, files: &[&str]) -> [Person; 2] {
    let laptop = cluster.person("laptop");
    laptop.folder("create", &[]);
    files.iter().for_each(|file| laptop.save(file, file));
    let devices = [cluster.device("desktop", &laptop, &cluster.address), laptop];
    devices.iter().rev().for_each(|device| drop(device.sync()));
    devices
}
