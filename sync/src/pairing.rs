//! Which directory goes with which folder, and the marker that shows that the directory is there.

use std::fs::{self, DirBuilder, File};
use std::io;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use borsh::{BorshDeserialize, BorshSerialize};
use ghostor_folders::Task;
use ghostor_folders::local::Directory;
use ghostor_io::files::{self, at};
use ghostor_proto::{Hash, ObjectId, ServerId};

use crate::base::Base;
use crate::disk::{Disk, UnixDisk, identity};
use crate::error::{Result, Stop};
use crate::names::MARKER;
use crate::replica::{Options, Replica};

const BASE_FILE: &str = "base.db";
/// For another sync of the same directory to end its round.
const PATIENCE: Duration = Duration::from_secs(30);
const TRIES: u32 = 600;

#[derive(Clone, Debug)]
pub struct Pairing {
    home: PathBuf,
    directory: PathBuf,
    folder: [u8; 32],
}

/// In the home, since a disk that is not mounted takes its marker with it.
#[derive(BorshSerialize, BorshDeserialize)]
struct HasBeenSynced(Vec<u8>);

ghostor_proto::formats!(HasBeenSynced = "synced-directory");

impl Pairing {
    pub fn new(
        home: &Path,
        directory: &Path,
        server: ServerId,
        folder: ObjectId,
    ) -> io::Result<Self> {
        let folder = Hash::of("sync-folder", &[server.as_bytes(), folder.as_bytes()]).0;
        let directory = std::path::absolute(directory)?.components().collect();
        Ok(Self { home: home.into(), directory, folder })
    }

    pub fn directory(&self) -> &Path {
        &self.directory
    }

    pub fn is_marked(&self) -> bool {
        self.marker().symlink_metadata().is_ok_and(|marker| marker.is_dir())
    }

    /// Makes the directory and its marker, if it has never been synced.
    pub async fn open(&self, options: Options) -> Result<Replica> {
        let pairing = self.clone();
        Task::blocking(move || pairing.open_with(options, |disk| Arc::new(disk))).await
    }

    pub(crate) fn open_with(
        &self,
        options: Options,
        wrap: impl FnOnce(UnixDisk) -> Arc<dyn Disk>,
    ) -> Result<Replica> {
        let home = self.home.canonicalize().map_err(at(&self.home))?;
        if self.real_path().starts_with(&home) {
            return Err(
                Stop::Unfit("a directory in the Ghostor home cannot be synced".into()).into()
            );
        }
        let (private, is_marked) =
            (identity(&home.metadata().map_err(at(&home))?), self.is_marked());
        if !is_marked && !options.is_afresh && self.notes().iter().any(|note| note.exists()) {
            return Err(Stop::MarkerMissing(self.directory.clone()).into());
        }
        if options.is_dry && (!is_marked || options.is_afresh) {
            return self.open_unmarked(private, options, wrap);
        }
        if !is_marked {
            fs::create_dir_all(&self.directory).map_err(at(&self.directory))?;
            match DirBuilder::new().mode(0o700).create(self.marker()) {
                Err(_) if self.is_marked() => {}
                made => made.map_err(at(&self.marker()))?,
            }
            files::sync_parent(&self.marker())?;
        }
        let top = Directory::open(&self.directory).map_err(at(&self.directory))?;
        let (lock, file) = (self.lock()?, self.marker().join(BASE_FILE));
        let marker = self.marker().symlink_metadata().map_err(at(&self.marker()))?;
        let seen = top.status(MARKER.as_bytes()).ok().map(|status| (status.device, status.inode));
        if seen != Some(identity(&marker)) {
            return Err(Stop::MarkerMissing(self.directory.clone()).into());
        }
        if options.is_afresh {
            // It may be too damaged to open.
            files::remove(&file.with_extension("db-journal")).and(files::remove(&file))?;
        }
        if !options.is_dry {
            self.remember()?;
        }
        // FAT gives it another inode at each mount.
        let born = marker.created().ok().map(Into::into);
        let marker = (if born.is_some() { 0 } else { identity(&marker).1 }, born);
        let base = Base::open(Some((&file, lock)), options.is_dry)?;
        Replica::new(wrap(UnixDisk { top, private }), base, (self.folder, marker), options)
    }

    /// A dry run makes nothing, so an empty directory of its own stands in for one that is missing.
    fn open_unmarked(
        &self,
        private: (u64, u64),
        options: Options,
        wrap: impl FnOnce(UnixDisk) -> Arc<dyn Disk>,
    ) -> Result<Replica> {
        let empty = self.home.join("sync/empty");
        let top = match Directory::open(&self.directory) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => {
                files::create_dir(&empty).and_then(|()| Directory::open(&empty))?
            }
            top => top.map_err(at(&self.directory))?,
        };
        let (disk, base) = (wrap(UnixDisk { top, private }), Base::open(None, true)?);
        Replica::new(disk, base, (self.folder, Default::default()), options)
    }

    fn lock(&self) -> io::Result<File> {
        for _ in 0..TRIES {
            match files::try_lock(&self.marker().join("lock"))? {
                Some(lock) => return Ok(lock),
                None => std::thread::sleep(PATIENCE / TRIES),
            }
        }
        let busy = io::Error::new(io::ErrorKind::ResourceBusy, "another sync is at work on it");
        Err(at(&self.directory)(busy))
    }

    fn remember(&self) -> io::Result<()> {
        let note = HasBeenSynced(self.directory.as_os_str().as_encoded_bytes().into());
        for path in self.notes().iter().filter(|path| !path.exists()) {
            files::create_dir(&self.home.join("sync")).and_then(|()| files::save(path, &note))?;
        }
        Ok(())
    }

    /// By the path as it was given too, since a link on the way may lead nowhere just when it counts.
    fn notes(&self) -> [PathBuf; 2] {
        [self.directory.clone(), self.real_path()].map(|path| {
            let name = Hash::of("synced-directory", &[path.as_os_str().as_encoded_bytes()]);
            self.home.join("sync").join(hex::encode(&name.0[..16]))
        })
    }

    fn real_path(&self) -> PathBuf {
        let real = |above: &Path| {
            let below = self.directory.strip_prefix(above).ok()?;
            Some(above.canonicalize().ok()?.join(below).components().collect())
        };
        self.directory.ancestors().find_map(real).unwrap_or_else(|| self.directory.clone())
    }

    fn marker(&self) -> PathBuf {
        self.directory.join(MARKER)
    }
}
