//! Where in the home a mount keeps its state. Each mount of a folder that runs has a slot to itself.

use std::fs::File;
use std::io;
use std::path::{Path, PathBuf};

use ghostor_io::files;
use ghostor_proto::crypto::Secret;

#[derive(Clone)]
pub struct Place {
    directory: PathBuf,
    /// Seals all in it that is not ciphertext already.
    pub(crate) secret: Secret,
}

pub struct Slot {
    pub directory: PathBuf,
    /// `None` if a running mount has it.
    pub lock: Option<File>,
}

impl Place {
    /// `secret` is for one folder on one server, and names its directory too.
    pub fn within(mounts: &Path, secret: Secret) -> Self {
        let name = hex::encode(&secret.derive("mount-directory", &[]).expose()[..16]);
        Self { directory: mounts.join(name), secret }
    }

    pub(crate) fn slots(&self) -> io::Result<Vec<Slot>> {
        self.directories().into_iter().map(Slot::at).collect()
    }

    pub(crate) fn directories(&self) -> Vec<PathBuf> {
        let all =
            self.directory.read_dir().into_iter().flatten().flatten().map(|entry| entry.path());
        let mut all = Vec::from_iter(all.filter(|slot| slot.is_dir()));
        all.sort();
        all
    }

    pub(crate) fn new_slot(&self) -> io::Result<Slot> {
        for directory in (0..).map(|number| self.slot(number)).filter(|slot| !slot.is_dir()) {
            files::create_dir(&directory)?;
            if let slot @ Slot { lock: Some(_), .. } = Slot::at(directory)? {
                return Ok(slot);
            }
        }
        Err(io::ErrorKind::ResourceBusy.into())
    }

    fn slot(&self, number: u32) -> PathBuf {
        self.directory.join(number.to_string())
    }
}

impl Slot {
    fn at(directory: PathBuf) -> io::Result<Self> {
        Ok(Self { lock: files::try_lock(&directory.join("lock"))?, directory })
    }
}
