//! Files that are private to their owner and appear whole or not at all. Errors name the path.

use std::fs::{DirBuilder, File, OpenOptions, TryLockError};
use std::io::{self, IoSlice, Read, Write};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::Path;

use ghostor_proto::{Format, text};
use tempfile::NamedTempFile;
use zeroize::Zeroizing;

/// Far above any key, setting or proof.
const SMALL_FILE_BYTES: u64 = 1 << 20;

/// Adds the path to an error: `.map_err(at(path))`.
pub fn at(path: &Path) -> impl Fn(io::Error) -> io::Error {
    move |error| io::Error::new(error.kind(), format!("{}: {error}", path.display()))
}

/// Makes a folder and its parents with mode 0700, durably.
pub fn create_dir(path: &Path) -> io::Result<()> {
    if path.is_dir() {
        return Ok(());
    }
    create_dir(parent(path))?;
    DirBuilder::new().recursive(true).mode(0o700).create(path).map_err(at(path))?;
    sync_parent(path)
}

/// Opens for reading and writing, creating the file with mode 0600 if need be.
pub fn open_private(path: &Path) -> io::Result<File> {
    let mut options = OpenOptions::new();
    options.read(true).write(true).create(true).truncate(false).mode(0o600);
    options.open(path).map_err(at(path))
}

/// Takes a lock that lasts until the file is dropped or the process dies. `None` if it is taken.
pub fn try_lock(path: &Path) -> io::Result<Option<File>> {
    let file = open_private(path)?;
    match file.try_lock() {
        Ok(()) => Ok(Some(file)),
        Err(TryLockError::WouldBlock) => Ok(None),
        Err(TryLockError::Error(error)) => Err(at(path)(error)),
    }
}

/// A file with mode 0600 that [`install`] can move to `path`, and that vanishes otherwise.
pub fn draft_for(path: &Path) -> io::Result<NamedTempFile> {
    tempfile::Builder::new().prefix(".ghostor-").tempfile_in(parent(path)).map_err(at(path))
}

pub fn install(draft: NamedTempFile, path: &Path) -> io::Result<()> {
    draft.as_file().sync_all().map_err(at(path))?;
    draft.persist(path).map_err(|failure| at(path)(failure.error))?;
    sync_parent(path)
}

/// Drops from the page cache what is on the disk already, and has the disk begin on the rest, so
/// that a later sync has little left to wait for.
pub fn evict(file: &File) {
    #[cfg(target_os = "linux")]
    let _ = rustix::fs::fadvise(file, 0, None, rustix::fs::Advice::DontNeed);
}

/// Writes `pieces` end to end. The kernel takes one large write for less than many small ones.
pub fn write_pieces(mut file: &File, pieces: &[impl AsRef<[u8]>]) -> io::Result<()> {
    let mut slices: Vec<_> = pieces.iter().map(|piece| IoSlice::new(piece.as_ref())).collect();
    let mut left = &mut slices[..];
    IoSlice::advance_slices(&mut left, 0);
    while !left.is_empty() {
        match file.write_vectored(left) {
            Ok(0) => return Err(io::ErrorKind::WriteZero.into()),
            Ok(written) => IoSlice::advance_slices(&mut left, written),
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            Err(error) => return Err(error),
        }
    }
    Ok(())
}

/// Creates or replaces a file, durably.
pub fn write(path: &Path, bytes: &[u8]) -> io::Result<()> {
    let mut draft = draft_for(path)?;
    draft.write_all(bytes).map_err(at(path))?;
    install(draft, path)
}

/// Writes nothing if the file says so already, which a full disk would not allow.
pub fn ensure_line(path: &Path, line: &str) -> io::Result<()> {
    match read_text(path) {
        Ok(text) if text.trim() == line => Ok(()),
        _ => write(path, format!("{line}\n").as_bytes()),
    }
}

pub fn save(path: &Path, value: &impl Format) -> io::Result<()> {
    write(path, &Zeroizing::new(value.encode()))
}

/// `None` if there is no such file.
pub fn load<T: Format>(path: &Path) -> io::Result<Option<T>> {
    match read_small(path) {
        Ok(bytes) => T::decode(&bytes).map(Some).map_err(|error| invalid(path, error)),
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
        Err(error) => Err(error),
    }
}

/// Reads a small text file, however an editor saved it.
pub fn read_text(path: &Path) -> io::Result<Zeroizing<String>> {
    text::decode(&read_small(path)?).map_err(|error| invalid(path, error))
}

pub fn read_settings(path: &Path) -> io::Result<String> {
    text::decode_settings(&read_small(path)?).map_err(|error| invalid(path, error))
}

pub fn read_small(path: &Path) -> io::Result<Zeroizing<Vec<u8>>> {
    File::open(path).and_then(read_limited).map_err(at(path))
}

pub fn read_limited(reader: impl Read) -> io::Result<Zeroizing<Vec<u8>>> {
    // Room for any secret from the start, so that growing leaves no copy of one behind.
    let mut bytes = Zeroizing::new(Vec::with_capacity(4096));
    match reader.take(SMALL_FILE_BYTES + 1).read_to_end(&mut bytes)? as u64 {
        ..=SMALL_FILE_BYTES => Ok(bytes),
        _ => {
            Err(io::Error::new(io::ErrorKind::InvalidData, "it is over 1 MiB, which is too large"))
        }
    }
}

/// Succeeds if the file is gone already.
pub fn remove(path: &Path) -> io::Result<()> {
    match std::fs::remove_file(path) {
        Err(error) if error.kind() != io::ErrorKind::NotFound => Err(at(path)(error)),
        _ => Ok(()),
    }
}

pub fn invalid(path: &Path, problem: impl ToString) -> io::Error {
    at(path)(io::Error::new(io::ErrorKind::InvalidData, problem.to_string()))
}

/// A new name is durable only once its folder is.
pub fn sync_parent(path: &Path) -> io::Result<()> {
    File::open(parent(path)).and_then(|folder| folder.sync_all()).map_err(at(parent(path)))
}

fn parent(path: &Path) -> &Path {
    path.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."))
}
