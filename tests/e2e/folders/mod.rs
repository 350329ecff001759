//! Folders, as a user meets them.

mod commands;
mod costs;
pub mod crowd;
mod leaving;
mod lies;
pub mod room;
mod secrecy;
mod trouble;

use std::collections::BTreeMap;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use crate::support::process::{Person, Ran};
pub use costs::Meter;

/// The folder that most tests use.
pub const F: &str = "files";

impl Person {
    /// Runs `ghostor folder COMMAND files ARGS`.
    pub fn try_folder(&self, command: &str, args: &[&str]) -> Ran {
        self.run(&[&["folder", command, F], args].concat())
    }

    #[track_caller]
    pub fn folder(&self, command: &str, args: &[&str]) -> String {
        self.try_folder(command, args).exits(0).text()
    }

    #[track_caller]
    pub fn folder_json(&self, command: &str, args: &[&str]) -> serde_json::Value {
        self.json(&[&["folder", command, F], args].concat())
    }

    #[track_caller]
    pub fn store(&self, path: &str, content: impl AsRef<[u8]>) {
        self.pipe(&["folder", "put", F, path, "-"], content.as_ref()).exits(0);
    }

    #[track_caller]
    pub fn share_folder(&self, other: &Self, flags: &[&str]) -> String {
        let link = self.folder("share", &[&[&*other.ok(&["id"])], flags].concat());
        other.folder("add", &[&link]);
        link
    }

    #[track_caller]
    pub fn snapshots(&self, args: &[&str]) -> Vec<String> {
        let log = self.folder_json("log", args);
        log["snapshots"]
            .as_array()
            .unwrap()
            .iter()
            .map(|s| s["id"].as_str().unwrap().into())
            .collect()
    }

    #[track_caller]
    pub fn stored_bytes(&self) -> u64 {
        self.folder_json("stat", &[])["stored_bytes"].as_u64().unwrap()
    }
}

/// All that a folder keeps of what is under `top`.
pub fn survey(top: &Path) -> BTreeMap<PathBuf, String> {
    let (mut found, mut directories) = (BTreeMap::new(), vec![top.to_owned()]);
    while let Some(directory) = directories.pop() {
        for path in directory.read_dir().unwrap().map(|entry| entry.unwrap().path()) {
            let status = path.symlink_metadata().unwrap();
            let what = if status.is_dir() {
                directories.push(path.clone());
                "directory".into()
            } else if status.is_symlink() {
                format!("link to {:?}", path.read_link().unwrap())
            } else {
                let content = ghostor_proto::Hash::of("file", &[&std::fs::read(&path).unwrap()]);
                let (time, runs) = (status.modified().unwrap(), status.mode() & 0o100 != 0);
                format!("{content} {time:?} {runs}")
            };
            found.insert(path.strip_prefix(top).unwrap().into(), what);
        }
    }
    found
}
