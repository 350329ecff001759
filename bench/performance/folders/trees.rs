//! Local trees: making them, weighing them, and holding one against another.

use std::fs::{self, File, Metadata};
use std::io::{BufRead, BufReader};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Result, ensure};
use rand::RngExt;

use crate::plan::MIB;
use crate::process::measure;

/// Small files of text, no two of them alike.
pub fn make(top: &Path, files: usize, per_directory: usize) -> Result<()> {
    let (mut random, mut directory) = (rand::rng(), PathBuf::new());
    for number in 0..files {
        if number % per_directory == 0 {
            let count = number / per_directory;
            directory = top.join(format!("{}/{}", count / 100, count % 100));
            fs::create_dir_all(&directory)?;
        }
        let line = |_| format!("reading {} of file {number}\n", random.random::<u32>());
        fs::write(directory.join(format!("{number}.txt")), String::from_iter((0..30).map(line)))?;
    }
    Ok(())
}

/// What the disk holds for it.
pub fn megabytes(top: &Path) -> Result<f64> {
    let mut blocks = 0;
    walk(top, &mut |_, status| {
        blocks += status.blocks();
        Ok(())
    })?;
    Ok(blocks as f64 * 512.0 / 1e6)
}

/// In names, kinds, content, links' targets, execute bits and times.
pub fn require_same(original: &Path, copy: &Path) -> Result<()> {
    let mut unmatched = 0i64;
    walk(original, &mut |path, status| {
        let other = copy.join(path.strip_prefix(original)?);
        let facts = |s: &Metadata| (s.mode() & 0o170100, s.mtime(), s.mtime_nsec());
        let is_same = facts(status) == facts(&other.symlink_metadata()?)
            && (!status.is_symlink() || path.read_link()? == other.read_link()?)
            && (!status.is_file() || has_same_bytes(path, &other)?);
        unmatched += 1;
        ensure!(is_same, "{} came back changed", path.display());
        Ok(())
    })?;
    walk(copy, &mut |_, _| {
        unmatched -= 1;
        Ok(())
    })?;
    ensure!(unmatched == 0, "more came back than went in");
    Ok(())
}

/// So that the next measurement does not pay for it.
pub fn remove_and_sync(top: &Path) -> Result<()> {
    fs::remove_dir_all(top)?;
    sync()
}

pub fn sync() -> Result<()> {
    measure(&mut Command::new("sync")).map(drop)
}

fn has_same_bytes(one: &Path, other: &Path) -> Result<bool> {
    let len = one.metadata()?.len();
    let open =
        |path| File::open(path).map(|f| BufReader::with_capacity(MIB.min(len as usize + 1), f));
    let (mut one, mut other) = (open(one)?, open(other)?);
    loop {
        let (ours, theirs) = (one.fill_buf()?, other.fill_buf()?);
        let len = ours.len().min(theirs.len());
        if len == 0 || ours[..len] != theirs[..len] {
            return Ok(ours.is_empty() && theirs.is_empty());
        }
        one.consume(len);
        other.consume(len);
    }
}

fn walk(path: &Path, visit: &mut dyn FnMut(&Path, &Metadata) -> Result<()>) -> Result<()> {
    let status = path.symlink_metadata()?;
    visit(path, &status)?;
    if status.is_dir() {
        path.read_dir()?.try_for_each(|entry| walk(&entry?.path(), visit))?;
    }
    Ok(())
}
