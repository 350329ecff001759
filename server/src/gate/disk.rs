//! The room left on the data folder's disk.

use std::path::{Path, PathBuf};

use ghostor_proto::Rejection;

const LARGEST_DEFAULT_RESERVE: u64 = 1 << 30;

/// The default watches no disk.
#[derive(Clone, Default)]
pub struct Disk {
    folder: Option<PathBuf>,
    reserve: u64,
}

impl Disk {
    pub(crate) fn of(folder: &Path, reserve: Option<u64>) -> Self {
        let size = rustix::fs::statvfs(folder).map_or(0, |s| s.f_blocks.saturating_mul(s.f_frsize));
        let reserve = reserve.unwrap_or((size / 50).min(LARGEST_DEFAULT_RESERVE));
        Self { folder: Some(folder.into()), reserve }
    }

    pub(crate) fn free_bytes(&self) -> Option<u64> {
        let status = rustix::fs::statvfs(self.folder.as_ref()?).ok()?;
        Some(status.f_bavail.saturating_mul(status.f_frsize))
    }

    /// New content stops short of the last bytes, because reading, revoking and deleting each need
    /// room for an entry.
    pub(crate) fn require_room(&self, bytes: u64) -> Result<(), Rejection> {
        self.require_over(self.reserve.saturating_add(bytes))
    }

    /// Reads stop halfway through those, because pruning and collecting have to write too.
    pub(crate) fn require_room_for_history(&self) -> Result<(), Rejection> {
        self.require_over(self.reserve / 2)
    }

    /// Stores report a full disk in many ways, or not at all, so the disk is asked.
    pub(crate) fn explain(&self, rejection: Rejection) -> Rejection {
        match rejection {
            Rejection::Unavailable(_) => self.require_room(0).err().unwrap_or(rejection),
            other => other,
        }
    }

    fn require_over(&self, bytes: u64) -> Result<(), Rejection> {
        match self.free_bytes() {
            Some(free) if free <= bytes => Err(Rejection::Unavailable("its disk is full".into())),
            _ => Ok(()),
        }
    }
}
