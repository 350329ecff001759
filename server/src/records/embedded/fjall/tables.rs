//! Checks the files of fjall's trees against the checksums that it writes and does not read.
//!
//! A tree's file `current` names its version file, and that lists its tables and its blob files.

use std::fs::File;
use std::io::{self, BufReader, Cursor};
use std::path::{Path, PathBuf};

use ghostor_io::files;
use xxhash_rust::xxh3::{Xxh3, xxh3_128};

use super::super::scratch::names_in;
use super::{hash_next, next};

/// The tree that lists the others.
const CATALOG: &str = "0";

#[derive(Clone, Copy, PartialEq)]
pub enum Depth {
    /// What opening acts on. Each block of the rest is checked when it is read.
    Lists,
    Everything,
}

/// Names the files that are damaged. It may be called while the store runs.
pub fn check(store: &Path, depth: Depth) -> io::Result<Vec<String>> {
    let mut damage = Vec::new();
    for name in names_in(&store.join("keyspaces"))? {
        let tree = store.join("keyspaces").join(&name);
        if !tree.is_dir() || name.parse::<u64>().is_err() {
            continue;
        }
        let current = match std::fs::read(tree.join("current")) {
            Ok(current) => current,
            // A crash came as it was being made.
            Err(_) if !tree.join("current").exists() && is_empty(&tree)? => continue,
            Err(error) => {
                damage.push(files::at(&tree.join("current"))(error).to_string());
                continue;
            }
        };
        let has_moved_on = || std::fs::read(tree.join("current")).is_ok_and(|now| now != current);
        let faults = match listed_files(&tree, &current) {
            Ok(_) if depth == Depth::Lists && name != CATALOG => Vec::new(),
            Ok(listed) => {
                listed.iter().filter_map(|(path, sum)| verify(path, *sum).err()).collect()
            }
            Err(fault) => vec![fault],
        };
        let is_real =
            |fault: &io::Error| fault.kind() != io::ErrorKind::NotFound || !has_moved_on();
        damage.extend(faults.into_iter().filter(is_real).map(|fault| fault.to_string()));
    }
    Ok(damage)
}

fn is_empty(tree: &Path) -> io::Result<bool> {
    Ok(names_in(&tree.join("tables"))?.is_empty())
}

fn listed_files(tree: &Path, mut current: &[u8]) -> io::Result<Vec<(PathBuf, u128)>> {
    let head = next(&mut current).and_then(|number| Ok((number, next(&mut current)?)));
    let (number, checksum) = head.map_err(files::at(&tree.join("current")))?;
    let path = tree.join(format!("v{}", u64::from_le_bytes(number)));
    let version = std::fs::read(&path).map_err(files::at(&path))?;
    if xxh3_128(&version) != u128::from_le_bytes(checksum) {
        return Err(mismatch(&path));
    }
    files_in(&version, tree).map_err(files::at(&path))
}

fn files_in(version: &[u8], tree: &Path) -> io::Result<Vec<(PathBuf, u128)>> {
    let archive = sfa::Reader::from_reader(&mut Cursor::new(version));
    let archive = archive.map_err(|error| io::Error::other(format!("{error:?}")))?;
    let section = |name: &[u8]| {
        let start = archive.toc().section(name).map(|section| section.pos() as usize);
        start.and_then(|start| version.get(start..)).ok_or(io::ErrorKind::InvalidData)
    };
    let mut listed = Vec::new();
    let mut list = |folder: &str, bytes: &mut &[u8], unused: usize| {
        for _ in 0..u32::from_le_bytes(next(bytes)?) {
            let (number, [_algorithm]) = (u64::from_le_bytes(next(bytes)?), next(bytes)?);
            let path = tree.join(folder).join(number.to_string());
            listed.push((path, u128::from_le_bytes(next(bytes)?)));
            *bytes = bytes.get(unused..).unwrap_or_default();
        }
        io::Result::Ok(())
    };
    let tables = &mut section(b"tables")?;
    for _level in 0..u8::from_le_bytes(next(tables)?) {
        for _run in 0..u8::from_le_bytes(next(tables)?) {
            list("tables", tables, size_of::<u64>())?;
        }
    }
    list("blobs", &mut section(b"blob_files")?, 0)?;
    Ok(listed)
}

fn verify(path: &Path, checksum: u128) -> io::Result<()> {
    let hash = || {
        let (file, mut hasher) = (File::open(path)?, Xxh3::new());
        files::evict(&file);
        let len = file.metadata()?.len();
        hash_next(&mut BufReader::with_capacity(1 << 16, file), len, &mut hasher)?;
        Ok(hasher.digest128())
    };
    if hash().map_err(files::at(path))? == checksum { Ok(()) } else { Err(mismatch(path)) }
}

fn mismatch(path: &Path) -> io::Error {
    files::invalid(path, "it does not match its checksum")
}
