//! The values in the record store. `keys` says where each one lives.

use borsh::{BorshDeserialize, BorshSerialize};
use ghostor_proto::content::ContentId;
use ghostor_proto::crypto::Signed;
use ghostor_proto::map::Map;
use ghostor_proto::wire::{Credit, UploadId};
use ghostor_proto::{Checkpoint, Epoch, Header, Installed, ObjectId, Receipt, Seq, Version};

use crate::blobs::BlobId;

ghostor_proto::formats! {
    Calendar = "row/calendar",
    Sealed = "row/sealed",
    MapNode = "row/node",
    Tip = "row/tip",
    StoredEntry = "row/entry",
    Position = "row/position",
    OpenPrepare = "row/prepare",
    StoredHeader = "row/header",
    StoredManifest = "row/manifest",
    Content = "row/content",
    Part = "row/part",
    Account = "row/account",
    SpentOn = "row/spent",
    Garbage = "row/garbage",
}

#[derive(Clone, Copy, Debug, BorshSerialize, BorshDeserialize)]
pub struct Calendar {
    pub open: Epoch,
    pub opened_at: u64,
    /// The last epoch with a durable checkpoint.
    pub sealed: Epoch,
}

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
}
