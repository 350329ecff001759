//! Local trees: making them, weighing them, and holding one against another.

use std::fs::{self, File, Metadata};
use std::io::{BufRead, BufReader};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};
use rand::RngExt;

use crate::plan::{MIB, Plan};
use crate::process::measure;

/// Debian's `linux-source`, or a stand-in for a tiny run.
pub fn real(plan: &Plan, work: &Path) -> Result<PathBuf> {
    let tree = work.join("tree");
    if plan.is_tiny {
        return make(&tree, plan.tree_files, 40).map(|()| tree);
    }
    let archive = std::env::var_os("GHOSTOR_LINUX_SOURCE").context("use `bench/run`")?;
    fs::create_dir(&tree)?;
    let mut tar = Command::new("tar");
    measure(tar.args(["--strip-components=1", "-xf"]).arg(archive).arg("-C").arg(&tree))?;
    Ok(tree)
}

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

/// With times, and on the disk when it returns.
pub fn copy(from: &Path, to: &Path) -> Result<()> {
    measure(Command::new("cp").arg("-a").arg(from).arg(to)).and_then(|_| sync())
}

/// So many plain files, in the order of their paths.
pub fn copy_first(from: &Path, to: &Path, count: usize) -> Result<()> {
    let mut files = Vec::new();
    walk(from, &mut |path, status| {
        files.extend(status.is_file().then(|| path.to_owned()));
        Ok(())
    })?;
    files.sort();
    for file in files.iter().take(count) {
        let copy = to.join(file.strip_prefix(from)?);
        fs::create_dir_all(copy.parent().unwrap_or(to)).and_then(|()| fs::copy(file, &copy))?;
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
    compare(original, copy, |_| true)
}

/// Likewise, but for the times of directories and links.
pub fn require_same_files(original: &Path, copy: &Path) -> Result<()> {
    compare(original, copy, Metadata::is_file)
}

fn compare(original: &Path, copy: &Path, has_time: fn(&Metadata) -> bool) -> Result<()> {
    let mut unmatched = 0i64;
    walk(original, &mut |path, status| {
        let other = copy.join(path.strip_prefix(original)?);
        let facts =
            |s: &Metadata| (s.mode() & 0o170100, has_time(s).then(|| (s.mtime(), s.mtime_nsec())));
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

pub fn walk(path: &Path, visit: &mut dyn FnMut(&Path, &Metadata) -> Result<()>) -> Result<()> {
    let status = path.symlink_metadata()?;
    visit(path, &status)?;
    if status.is_dir() {
        path.read_dir()?.try_for_each(|entry| walk(&entry?.path(), visit))?;
    }
    Ok(())
}
