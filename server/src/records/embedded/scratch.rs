//! Both engines repair their files as they open them, by cutting off whatever they cannot read. So a
//! store is first opened as a copy, which nobody will miss.

use std::fs::File;
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use ghostor_io::files;
use tempfile::TempDir;

/// For what the engine writes as it opens the copy.
const SPARE_BYTES: u64 = 16 << 20;
const SUFFIX: &str = ".trial";

/// How a file gets into the copy.
pub enum Take {
    /// Its first so many bytes.
    Copy(u64),
    /// For a file that the engine never changes. Removing the link does no harm.
    Link,
}

/// The files of a copy, by their paths within the store.
pub type Plan = Vec<(PathBuf, Take)>;

/// Where a copy goes if there is room. Otherwise it goes to the other place.
#[derive(Clone, Copy)]
pub enum Place {
    BesideTheStore,
    Temporary,
}

/// The copy is removed when the result is dropped.
pub fn copy(store: &Path, plan: &Plan, place: Place) -> io::Result<TempDir> {
    let store = std::path::absolute(store)?;
    let beside = || {
        let (parent, name) = (store.parent().unwrap_or(&store), store.file_name());
        let mut folder = tempfile::Builder::new();
        folder.prefix(name.unwrap_or_default()).rand_bytes(0).suffix(SUFFIX);
        // One that a killed process left.
        let _ = std::fs::remove_dir_all(store.with_added_extension(&SUFFIX[1..]));
        fill(&store, plan, &mut folder, parent)
    };
    let temporary =
        || fill(&store, plan, tempfile::Builder::new().prefix("ghostor-"), &std::env::temp_dir());
    match place {
        Place::BesideTheStore => beside().or_else(|error| temporary().map_err(|_| error)),
        Place::Temporary => temporary().or_else(|error| beside().map_err(|_| error)),
    }
}

fn fill(
    store: &Path,
    plan: &Plan,
    folder: &mut tempfile::Builder,
    parent: &Path,
) -> io::Result<TempDir> {
    let copied = plan.iter().map(|(_, take)| if let Take::Copy(len) = take { *len } else { 0 });
    let (needed, disk) = (copied.sum::<u64>() + SPARE_BYTES, rustix::fs::statvfs(parent)?);
    if disk.f_bavail.saturating_mul(disk.f_frsize) < needed {
        let why = format!("no room for a trial copy of the records, of {} MiB", needed >> 20);
        return Err(files::at(parent)(io::Error::new(io::ErrorKind::StorageFull, why)));
    }
    let private = std::os::unix::fs::PermissionsExt::from_mode(0o700);
    let scratch = folder.permissions(private).tempdir_in(parent)?;
    for (name, take) in plan {
        let (from, to) = (store.join(name), scratch.path().join(name));
        std::fs::create_dir_all(to.parent().unwrap_or(scratch.path()))?;
        match take {
            Take::Link => std::os::unix::fs::symlink(from, to)?,
            Take::Copy(0) => drop(File::create(to)?),
            Take::Copy(len) => {
                let mut original = File::open(&from).map_err(files::at(&from))?.take(*len);
                io::copy(&mut original, &mut File::create(to)?)?;
            }
        }
    }
    Ok(scratch)
}

/// The plan for all files of a store, of which those in folders named `unchanging` are linked.
pub fn plan(store: &Path, unchanging: &[&str]) -> io::Result<Plan> {
    let (mut plan, mut ahead) = (Plan::new(), vec![PathBuf::new()]);
    while let Some(folder) = ahead.pop() {
        let is_unchanging = unchanging.iter().any(|name| folder.ends_with(name));
        for name in names_in(&store.join(&folder))? {
            let path = folder.join(name);
            let status = store.join(&path).metadata().map_err(files::at(&store.join(&path)))?;
            match status.is_dir() {
                true => ahead.push(path),
                false if is_unchanging => plan.push((path, Take::Link)),
                false => plan.push((path, Take::Copy(status.len()))),
            }
        }
    }
    Ok(plan)
}

/// None if there is no such folder.
pub fn names_in(folder: &Path) -> io::Result<Vec<String>> {
    match folder.read_dir() {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(Vec::new()),
        entries => entries
            .map_err(files::at(folder))?
            .map(|entry| Ok(entry?.file_name().to_string_lossy().into()))
            .collect(),
    }
}
