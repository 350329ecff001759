//! The values in the record store. `keys` says where each one lives.

mod segments;

use borsh::{BorshDeserialize, BorshSerialize};
use ghostor_proto::content::{ContentId, SEALED_PART_BYTES};
use ghostor_proto::crypto::Signed;
use ghostor_proto::map::Map;
use ghostor_proto::segment::SegmentName;
use ghostor_proto::wire::{Credit, UploadId};
use ghostor_proto::{
    Checkpoint, Epoch, Extensible, FolderMark, Format, Hash, Header, Installed, ObjectId, Receipt,
    Seq, Version,
};

pub use segments::{Dropped, Folder, FolderId, Segment, Standing};

use crate::blobs::BlobId;

ghostor_proto::formats! {
    Retained = "row/retained",
    StaleNodes = "row/stale",
    Sealed = "row/sealed",
    MapNode = "row/node",
    Tip = "row/tip",
    StoredEntry = "row/entry",
    Position = "row/position",
    OpenPrepare = "row/prepare",
    StoredHeader = "row/header",
    Content = "row/content",
    Part = "row/part",
    Account = "row/account",
    SpentOn = "row/spent",
    Garbage = "row/garbage",
    PaidOrder = "row/paid",
    MintedVoucher = "row/voucher",
    Allowance = "row/allowance",
    Enrolled = "row/enrolled",
    Uncollected = "row/uncollected",
    Lease = "row/lease",
    UsedWork = "row/work",
    WorkStock = "row/stock",
    Keeper = "row/keeper",
    Pauses = "row/pauses",
    Marks = "row/marks",
    Folder = "row/folder",
    Segment = "row/segment",
    Dropped = "row/dropped",
}

ghostor_proto::extensible_formats!(Calendar = "row/calendar", StoredManifest = "row/manifest");

/// A random name that ties a data folder to a store.
#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Mark(pub [u8; 16]);

/// A folder may open these records if it holds one of the marks.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Marks(pub Vec<Mark>);

/// Who seals, publishes and collects.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Keeper {
    /// Rises with each change of keeper.
    pub term: u64,
    /// Rises while the keeper lives. It is 0 if there is none.
    pub beat: u64,
}

/// The backups and scrubs under way, each with the time by which it is taken for dead.
#[derive(Clone, Debug, Default, BorshSerialize, BorshDeserialize)]
pub struct Pauses(pub Vec<(Mark, u64)>);

#[derive(Clone, Copy, Debug, BorshSerialize, BorshDeserialize)]
pub struct Lease {
    pub granted_at: u64,
}

#[derive(Clone, Copy, Debug, BorshSerialize, BorshDeserialize)]
pub struct UsedWork;

/// The tokens on hand for work, in 3,600ths, and the second at which they were counted.
#[derive(Clone, Copy, Debug, BorshSerialize, BorshDeserialize)]
pub struct WorkStock {
    pub shares: u64,
    pub counted_at: u64,
}

#[derive(Clone, Copy, Debug, BorshSerialize, BorshDeserialize)]
pub struct Calendar {
    pub open: Epoch,
    pub opened_at: u64,
    /// The last epoch with a durable checkpoint.
    pub sealed: Epoch,
    /// Raises this row's version. A build without folders would take segments for orphans, and it
    /// reads this row before it starts, signs or sweeps.
    #[borsh(skip)]
    pub has_folders: bool,
}

impl Extensible for Calendar {
    type Extension = ();

    fn extension(&self) -> Option<()> {
        self.has_folders.then_some(())
    }

    fn extended(self, (): ()) -> Option<Self> {
        Some(Self { has_folders: true, ..self })
    }
}

#[derive(Clone, Copy, Debug, Default, BorshSerialize, BorshDeserialize)]
pub struct Retained {
    /// The last epoch whose history is no longer served.
    pub floor: Epoch,
    /// The last epoch whose rows are all gone.
    pub cleared: Epoch,
}

#[derive(Clone, Debug, BorshSerialize, BorshDeserialize)]
pub struct StaleNodes(pub Vec<Vec<u8>>);

#[derive(Clone, Debug, BorshSerialize, BorshDeserialize)]
pub struct Sealed {
    pub checkpoint: Signed<Checkpoint>,
    pub map: Map,
}

#[derive(Clone, Debug, BorshSerialize, BorshDeserialize)]
pub struct MapNode(pub Vec<u8>);

#[derive(Clone, Copy, Debug, BorshSerialize, BorshDeserialize)]
pub struct Tip {
    pub last: Seq,
    /// How many entries the last entry's epoch has.
    pub in_epoch: u64,
}

#[derive(Clone, Debug, BorshSerialize, BorshDeserialize)]
pub struct StoredEntry(pub Receipt);

#[derive(Clone, Copy, Debug, BorshSerialize, BorshDeserialize)]
pub struct Position(pub Seq);

#[derive(Clone, Copy, Debug, BorshSerialize, BorshDeserialize)]
pub struct OpenPrepare;

#[derive(Clone, Debug, BorshSerialize, BorshDeserialize)]
pub struct StoredHeader(pub Signed<Header>);

#[derive(Clone, Debug, BorshSerialize, BorshDeserialize)]
pub struct StoredManifest(pub Installed);

impl Extensible for StoredManifest {
    type Extension = FolderMark;

    fn extension(&self) -> Option<FolderMark> {
        self.0.manifest.folder
    }

    fn extended(mut self, mark: FolderMark) -> Option<Self> {
        self.0.manifest.folder = Some(mark);
        Some(self)
    }
}

#[derive(Clone, Debug, BorshSerialize, BorshDeserialize)]
pub enum Content {
    /// The ciphertext of content with a single chunk.
    Inline(Vec<u8>),
    Parts(Vec<Part>),
}

/// Its blob holds the part's leaves and then its ciphertext.
#[derive(Clone, Copy, Debug, BorshSerialize, BorshDeserialize)]
pub struct Part {
    pub id: ContentId,
    pub blob: BlobId,
}

impl Part {
    pub(crate) fn is_possible(&self) -> bool {
        self.id.is_possible() && self.id.len <= SEALED_PART_BYTES as u64
    }

    /// Where in the blob a chunk starts.
    pub(crate) fn offset_of(&self, chunk: u64) -> usize {
        self.id.chunk_count() as usize * 32 + self.id.sealed_len(0..chunk)
    }

    pub(crate) fn blob_len(&self) -> usize {
        self.offset_of(self.id.chunk_count())
    }
}

/// The parts that an encoded row of any kind holds.
pub(crate) fn parts_in(row: &[u8]) -> Vec<Part> {
    match Content::decode(row) {
        Ok(Content::Parts(parts)) => parts,
        _ => Part::decode(row).into_iter().collect(),
    }
}

/// Kept for an object id whether or not the object exists.
#[derive(Clone, Debug, Default, BorshSerialize, BorshDeserialize)]
pub struct Account {
    pub credit: Credit,
    pub uploads: Vec<Upload>,
    /// Replaced content in its grace period, the oldest first.
    pub retired: Vec<Retired>,
}

#[derive(Clone, Copy, Debug, BorshSerialize, BorshDeserialize)]
pub struct Retired {
    pub version: Version,
    pub bytes: u64,
    pub due: u64,
}

#[derive(Clone, Copy, Debug, BorshSerialize, BorshDeserialize)]
pub struct Upload {
    pub id: UploadId,
    pub parts: u64,
    pub padded_bytes: u64,
    pub touched_at: u64,
}

#[derive(Clone, Copy, Debug, BorshSerialize, BorshDeserialize)]
pub struct SpentOn(pub ObjectId);

#[derive(Clone, Copy, Debug, BorshSerialize, BorshDeserialize)]
pub struct PaidOrder;

#[derive(Clone, Copy, Debug, BorshSerialize, BorshDeserialize)]
pub struct MintedVoucher {
    pub is_spent: bool,
}

#[derive(Clone, Copy, Debug, BorshSerialize, BorshDeserialize)]
pub struct Allowance {
    pub tokens: u64,
    pub period_millis: u64,
    pub period_began: u64,
    pub left: u64,
}

#[derive(Clone, Debug, BorshSerialize, BorshDeserialize)]
pub struct Enrolled {
    pub name: String,
    /// The hash of the member's code.
    pub code: Hash,
}

/// The hash of an order whose payment may still lie at its address.
#[derive(Clone, Copy, Debug, BorshSerialize, BorshDeserialize)]
pub struct Uncollected(pub Hash);

/// Something to clear away when its time comes.
#[derive(Clone, Debug, BorshSerialize, BorshDeserialize)]
pub enum Garbage {
    Manifest {
        object: ObjectId,
        version: Version,
        generation: u64,
    },
    Content {
        object: ObjectId,
        version: Version,
    },
    /// Unless it has been touched since.
    Upload {
        object: ObjectId,
        upload: UploadId,
    },
    /// A blob that is being written. Whatever comes to use it takes this row away.
    Unclaimed(BlobId),
    /// Blobs that nothing refers to, or ever will.
    Blobs(Vec<BlobId>),
    /// Unless it has been added, or uploaded again.
    Loose {
        folder: FolderId,
        name: SegmentName,
    },
    /// Those of the folder's dropped segments that are due, or over its cap.
    Dropped(FolderId),
    /// All of a deleted folder.
    Folder(FolderId),
}

/// The kinds of row that keep a blob from being an orphan.
pub(crate) trait Referring {
    fn blobs(&self) -> Vec<BlobId>;
}

impl Referring for Part {
    fn blobs(&self) -> Vec<BlobId> {
        vec![self.blob]
    }
}

impl Referring for Content {
    fn blobs(&self) -> Vec<BlobId> {
        match self {
            Self::Inline(_) => Vec::new(),
            Self::Parts(parts) => parts.iter().map(|part| part.blob).collect(),
        }
    }
}

impl Referring for Garbage {
    fn blobs(&self) -> Vec<BlobId> {
        match self {
            Self::Unclaimed(blob) => vec![*blob],
            Self::Blobs(blobs) => blobs.clone(),
            Self::Manifest { .. } | Self::Content { .. } | Self::Upload { .. } => Vec::new(),
            Self::Loose { .. } | Self::Dropped(_) | Self::Folder(_) => Vec::new(),
        }
    }
}
