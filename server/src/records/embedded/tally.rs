//! How many commits a store has had. Each commit writes the count among its rows, and then to a file
//! beside the store, before anyone hears of it. A store that shows less than that file is behind.
//!
//! No commit waits for the file to reach the disk. After a power cut it may be a second behind, which
//! raises no false alarm. Nor does a release that knows neither count, since it leaves both alone.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::mpsc::{self, SyncSender};
use std::time::Duration;

use borsh::{BorshDeserialize, BorshSerialize};
use ghostor_io::files;
use ghostor_proto::{Format, Hash};

use crate::error::{StoreError, log_seldom};
use crate::records::Records;

/// Past the end of every scan, so backups and copies leave it behind.
pub const KEY: &[u8] = b"\xff\xff\xff\xff\xff\xff\xff\xff\xff\xfftally";
const SYNC_EVERY: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, Default, PartialEq, PartialOrd, BorshSerialize, BorshDeserialize)]
pub struct Tally(pub u64);

/// What the file says.
#[derive(Clone, Copy, Default, BorshSerialize, BorshDeserialize)]
pub struct Released {
    pub tally: Tally,
    /// Whether the store was closed with no commit under way.
    pub is_closed: bool,
}

ghostor_proto::formats!(Tally = "tally", Released = "released");

impl Tally {
    pub fn of(records: &dyn Records) -> Result<Self, StoreError> {
        records.get(KEY)?.map_or(Ok(Self(0)), |row| Self::decode(&row).map_err(StoreError::new))
    }

    pub fn next(self) -> Self {
        Self(self.0.saturating_add(1))
    }

    pub fn require_all(self, released: Option<Released>) -> Result<(), StoreError> {
        match released {
            Some(Released { tally, .. }) if self < tally => Err(StoreError::damaged(format_args!(
                "they end at commit {}, and the server has answered up to commit {}",
                self.0, tally.0
            ))),
            _ => Ok(()),
        }
    }
}

impl Released {
    pub fn path(store: &Path) -> PathBuf {
        store.with_added_extension("tally")
    }

    /// `None` for a store that has kept no count so far.
    pub fn load(store: &Path) -> Result<Option<Self>, StoreError> {
        let path = Self::path(store);
        let bytes = match files::read_small(&path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
            read => read.map_err(StoreError::new)?,
        };
        let (first, second) = bytes.split_at(bytes.len() / 2);
        let whole = [first, second].into_iter().find_map(|copy| {
            let (body, check) = copy.split_last_chunk()?;
            (checksum(body) == *check).then_some(body)
        });
        let lost = || {
            StoreError::damaged(format_args!(
                "{} cannot be read; without that file, nothing shows whether they are complete",
                path.display()
            ))
        };
        Self::decode(whole.ok_or_else(lost)?).map(Some).map_err(StoreError::new)
    }

    /// Twice, within one sector.
    fn bytes(self) -> Vec<u8> {
        let body = self.encode();
        [&body[..], &checksum(&body)].concat().repeat(2)
    }
}

fn checksum(body: &[u8]) -> [u8; 32] {
    Hash::of("released", &[body]).0
}

/// Keeps the file current.
pub struct Witness {
    file: File,
    tally: Tally,
    is_committing: bool,
    to_sync: SyncSender<()>,
}

impl Witness {
    pub fn start(store: &Path, tally: Tally) -> io::Result<Self> {
        let (path, bytes) = (Released::path(store), Released { tally, is_closed: false }.bytes());
        // Otherwise it is written in place, which needs no room on the disk.
        if !path.try_exists()? {
            files::write(&path, &bytes)?;
        }
        let file = files::open_private(&path)?;
        file.write_all_at(&bytes, 0)?;
        file.sync_data()?;
        let ((to_sync, changes), same_file) = (mpsc::sync_channel(1), file.try_clone()?);
        std::thread::Builder::new().name("tally".into()).spawn(move || {
            for () in changes {
                if let Err(error) = same_file.sync_data() {
                    log_seldom(files::at(&path)(error));
                }
                std::thread::sleep(SYNC_EVERY);
            }
        })?;
        Ok(Self { file, tally, is_committing: false, to_sync })
    }

    /// Counts `commit`, which must store the tally that it is given, durably.
    pub fn count(
        &mut self,
        commit: impl FnOnce(Tally) -> Result<(), StoreError>,
    ) -> Result<(), StoreError> {
        self.is_committing = true;
        commit(self.tally.next())?;
        (self.tally, self.is_committing) = (self.tally.next(), false);
        self.write(false).map_err(StoreError::new)?;
        let _ = self.to_sync.try_send(());
        Ok(())
    }

    fn write(&self, is_closed: bool) -> io::Result<()> {
        self.file.write_all_at(&Released { tally: self.tally, is_closed }.bytes(), 0)
    }
}

impl Drop for Witness {
    fn drop(&mut self) {
        let _ = self.write(!self.is_committing).and_then(|()| self.file.sync_data());
    }
}
