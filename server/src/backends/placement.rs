//! The file in which a data folder remembers its stores. A folder without one keeps both itself.

use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::time::UNIX_EPOCH;

use borsh::{BorshDeserialize, BorshSerialize};
use ghostor_io::files;
use ghostor_proto::Hash;
use ghostor_proto::crypto::random;
use zeroize::{Zeroize, ZeroizeOnDrop};

use crate::config::StoreUrl;
use crate::config::data_dir::PLACEMENT_FILE;
use crate::records::rows::Mark;

#[derive(Clone, PartialEq, Zeroize, ZeroizeOnDrop, BorshSerialize, BorshDeserialize)]
pub struct Placement {
    records: String,
    /// `None` for the data folder's own.
    blobs: Option<String>,
    #[zeroize(skip)]
    pub records_mark: Mark,
    #[zeroize(skip)]
    pub content_mark: Mark,
    /// What the marks of an unfinished copy are made from.
    #[zeroize(skip)]
    pub next_mark: Option<Mark>,
    /// Which folder on which disk the data folder's own content was in, when this was written.
    #[zeroize(skip)]
    pub own_content: Option<FolderId>,
}

ghostor_proto::formats!(Placement = "storage");

impl Placement {
    pub fn new(records: &StoreUrl) -> Self {
        let (records_mark, content_mark) = (Mark::generate(), Mark::generate());
        let records = records.expose().into();
        Self {
            records,
            blobs: None,
            records_mark,
            content_mark,
            next_mark: None,
            own_content: None,
        }
    }

    pub fn load(folder: &Path) -> io::Result<Option<Self>> {
        files::load(&folder.join(PLACEMENT_FILE))
    }

    pub fn save(&self, folder: &Path) -> io::Result<()> {
        files::save(&folder.join(PLACEMENT_FILE), self)
    }

    pub fn records(&self) -> StoreUrl {
        (&self.records).into()
    }

    pub fn blobs(&self) -> Option<StoreUrl> {
        self.blobs.as_ref().map(Into::into)
    }

    pub fn with(&self, records: Option<&StoreUrl>, blobs: Option<&StoreUrl>) -> Self {
        let mut changed = self.clone();
        changed.records = records.map_or(&self.records[..], StoreUrl::expose).into();
        changed.blobs = blobs.map(StoreUrl::expose).or(self.blobs.as_deref()).map(Into::into);
        changed
    }
}

impl Mark {
    pub fn generate() -> Self {
        Self(random())
    }

    pub fn of(self, store: &StoreUrl) -> Self {
        let Hash(hash) = Hash::of("store-mark", &[&self.0, store.expose().as_bytes()]);
        Self(std::array::from_fn(|at| hash[at]))
    }
}

/// What a folder keeps when it is renamed, and a copy of it does not have.
#[derive(Clone, Copy, PartialEq, BorshSerialize, BorshDeserialize)]
pub struct FolderId {
    inode: u64,
    born: Option<u128>,
}

impl FolderId {
    pub fn of(folder: &Path) -> io::Result<Self> {
        let status = folder.metadata().map_err(files::at(folder))?;
        let born = status.created().ok().and_then(|time| time.duration_since(UNIX_EPOCH).ok());
        Ok(Self { inode: status.ino(), born: born.map(|since| since.as_nanos()) })
    }
}
