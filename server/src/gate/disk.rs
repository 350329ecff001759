//! The room left on the data folder's disk, and what may still be written to it.

use std::path::{Path, PathBuf};

use ghostor_proto::Rejection;

const LARGEST_DEFAULT_RESERVE: u64 = 1 << 30;
const HIGHEST_PRESSURE: u8 = 12;

/// The default watches no disk.
#[derive(Clone, Default)]
pub struct Disk {
    folder: Option<PathBuf>,
    reserve: u64,
}

/// What history may still take. Each kind of entry stops before the next, and the last eighth of
/// the reserve is for closing epochs, pruning and collecting.
#[derive(Clone, Copy)]
pub struct Room {
    free: u64,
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

    pub(crate) fn room(&self) -> Room {
        Room { free: self.free_bytes().unwrap_or(u64::MAX), reserve: self.reserve }
    }

    /// New content stops short of the reserve, because reading, revoking and deleting each need
    /// room for an entry.
    pub(crate) fn require_room(&self, bytes: u64) -> Result<(), Rejection> {
        self.room().require_over(self.reserve.saturating_add(bytes))
    }

    /// Stores report a full disk in many ways, or not at all, so the disk is asked.
    pub(crate) fn explain(&self, rejection: Rejection) -> Rejection {
        match rejection {
            Rejection::Unavailable(_) => self.require_room(0).err().unwrap_or(rejection),
            other => other,
        }
    }
}

impl Room {
    /// Rises from 0 at twice the reserve to its highest where reads stop. Each step doubles the work
    /// for an entry, and halves the entries that an object may get in an epoch.
    pub fn pressure(self) -> u8 {
        let (reserve, highest) = (u128::from(self.reserve), u128::from(HIGHEST_PRESSURE));
        let lacking = (2 * reserve).saturating_sub(self.free.into());
        (lacking * highest).div_ceil((reserve * 3 / 2).max(1)).min(highest) as u8
    }

    pub fn require_for_member(self) -> Result<(), Rejection> {
        self.require_over(self.reserve / 2)
    }

    pub fn require_for_owner(self) -> Result<(), Rejection> {
        self.require_over(self.reserve / 4)
    }

    /// For one that takes effect. Nobody can flood with those, since each needs a CREATE first.
    pub fn require_for_deletion(self) -> Result<(), Rejection> {
        self.require_over(self.reserve / 8)
    }

    fn require_over(self, bytes: u64) -> Result<(), Rejection> {
        let is_full = self.free <= bytes;
        if is_full { Err(Rejection::Unavailable("its disk is full".into())) } else { Ok(()) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn work_gets_dearer_before_anything_fails_and_deleting_fails_last() {
        let at = |free| {
            let room = Room { free, reserve: 800 };
            let allowed =
                [room.require_for_member(), room.require_for_owner(), room.require_for_deletion()];
            (room.pressure(), allowed.iter().flatten().count())
        };
        let seen = [u64::MAX, 1600, 1599, 801, 401, 400, 200, 100].map(at);
        assert_eq!(seen, [(0, 3), (0, 3), (1, 3), (8, 3), (12, 3), (12, 2), (12, 1), (12, 0)]);
        assert_eq!(Room { free: 1, reserve: 0 }.pressure(), 0);
    }
}
