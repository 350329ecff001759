//! A file that must not change while it is read, or the object would be half old and half new.

use std::fs::{File, Metadata};
use std::io::{self, Read};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use ghostor_io::files;
use ghostor_proto::Hash;

/// The kernel may give the same time to all changes within this long.
const CLOCK_TICK: Duration = Duration::from_millis(11);

pub struct SteadyFile {
    file: File,
    path: PathBuf,
    at_first: Metadata,
}

impl SteadyFile {
    pub async fn of(file: tokio::fs::File, path: &Path) -> io::Result<Arc<Self>> {
        let at_first = file.metadata().await?;
        // Once the tick of the last change is over, the next one is sure to show.
        let (seconds, nanos) = changed_at(&at_first);
        let changed = Duration::new(seconds.try_into().unwrap_or(0), nanos as u32);
        let now = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default();
        if let Some(rest) = now.checked_sub(changed).and_then(|age| CLOCK_TICK.checked_sub(age)) {
            tokio::time::sleep(rest).await;
        }
        Ok(Arc::new(Self { file: file.into_std().await, path: path.into(), at_first }))
    }

    /// The same in a later process, unless the file has been touched.
    pub fn fingerprint(&self) -> Hash {
        let status = &self.at_first;
        let place = [status.dev(), status.ino(), status.size()].map(u64::to_le_bytes);
        let times = [status.mtime(), status.mtime_nsec(), status.ctime(), status.ctime_nsec()];
        let times = times.map(i64::to_le_bytes);
        Hash::of("source-file", &[place.as_flattened(), times.as_flattened()])
    }

    /// Appends up to `most` bytes from `offset`, and fails if the file has changed by then.
    pub fn read_onto(&self, buffer: &mut Vec<u8>, offset: u64, most: u64) -> io::Result<usize> {
        buffer.reserve_exact(self.at_first.size().saturating_sub(offset).min(most) as usize);
        let read = FileFrom(&self.file, offset).take(most).read_to_end(buffer);
        let read = read.map_err(files::at(&self.path))?;
        if is_rewritten(&self.at_first, &self.file.metadata()?) {
            let problem = "it changed while it was being read, so nothing was stored; try again";
            return Err(files::invalid(&self.path, problem));
        }
        Ok(read)
    }
}

/// A writer can set the time of modification back, but not the time of the last change. That one
/// also moves when an editor puts another file in this one's place, which leaves this one whole.
fn is_rewritten(before: &Metadata, now: &Metadata) -> bool {
    let content = |status: &Metadata| (status.size(), status.mtime(), status.mtime_nsec());
    content(before) != content(now) || changed_at(before) != changed_at(now) && now.nlink() > 0
}

fn changed_at(status: &Metadata) -> (i64, i64) {
    (status.ctime(), status.ctime_nsec())
}

/// Keeps its own place, so that a read which was given up cannot move the next one's.
struct FileFrom<'a>(&'a File, u64);

impl Read for FileFrom<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.0.read_at(buffer, self.1).inspect(|read| self.1 += *read as u64)
    }
}
