//! What calls return.

use std::fmt;
use std::ops::Deref;

use borsh::{BorshDeserialize, BorshSerialize};
use ghostor_proto::{Access, Entry, Epoch, Metadata, ObjectId, Version};

/// Says which check will confirm a result: that of this object, in this epoch.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Stamp {
    /// The object.
    pub object: ObjectId,
    /// The epoch whose checkpoint covers the result.
    pub epoch: Epoch,
}

impl Stamp {
    /// Makes a stamp again from its parts, for an application that has stored them.
    pub fn new(object: ObjectId, epoch: Epoch) -> Self {
        Self { object, epoch }
    }
}

/// A result that the server signed for. It dereferences to the result itself.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Stamped<T> {
    value: T,
    stamp: Stamp,
}

impl<T> Stamped<T> {
    pub(crate) fn new(value: T, entry: &Entry) -> Self {
        Self { value, stamp: Stamp { object: entry.object(), epoch: entry.epoch } }
    }

    pub(crate) fn with_stamp(value: T, stamp: Stamp) -> Self {
        Self { value, stamp }
    }

    /// For [`User::verdict`](crate::User::verdict).
    pub fn stamp(&self) -> Stamp {
        self.stamp
    }

    /// The result without its stamp.
    pub fn into_inner(self) -> T {
        self.value
    }
}

impl<T> Deref for Stamped<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.value
    }
}

impl<T: fmt::Display> fmt::Display for Stamped<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.value.fmt(f)
    }
}

/// What is known about the server's honesty, from best to worst.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Verdict {
    /// Every check holds.
    Verified,
    /// The epoch is not final on the ledger, or has not been checked yet.
    Pending,
    /// An alarm without a proof: history was withheld or did not match, or a deadline passed.
    Unverifiable,
    /// There is a proof against the server.
    Misbehaved,
}

impl fmt::Display for Verdict {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Verified => "verified",
            Self::Pending => "pending",
            Self::Unverifiable => "unverifiable",
            Self::Misbehaved => "misbehaved",
        })
    }
}

/// A write that took effect.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Written {
    /// The content's new version. `None` if a concurrent write has already replaced it, which can
    /// happen only to a write without a condition.
    pub version: Option<Version>,
    /// The content's length.
    pub size: u64,
}

/// All about an object but its content.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct ObjectInfo {
    /// The name by which the server knows the object.
    pub object_id: ObjectId,
    /// Rises with each write, though not one by one.
    pub version: Version,
    /// The length of the whole content.
    pub size: u64,
    /// What the last writer stored with the content.
    pub metadata: Metadata,
    /// What this user may do.
    pub access: Access,
}

/// Content that has been read into memory.
#[derive(Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Object {
    /// The content, or the range that was asked for.
    pub bytes: Vec<u8>,
    /// The object that it came from.
    pub info: ObjectInfo,
}

impl fmt::Debug for Object {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Object").field("info", &self.info).finish_non_exhaustive()
    }
}

/// A name in this home's catalog.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Listing {
    /// The name, in NFC.
    pub name: String,
    /// The object that it stands for.
    pub object_id: ObjectId,
    /// False if someone else shared the object.
    pub owned: bool,
    /// As of this home's last call on the object, if that showed it. Others may have written since.
    pub last_seen: Option<Summary>,
}

/// One version of an object, without its content.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
#[non_exhaustive]
pub struct Summary {
    /// Which version.
    pub version: Version,
    /// The length of its content.
    pub size: u64,
    /// What its writer stored with it.
    pub metadata: Metadata,
}

ghostor_proto::formats!(Summary = "summary");

impl From<&ObjectInfo> for Summary {
    fn from(info: &ObjectInfo) -> Self {
        Self { version: info.version, size: info.size, metadata: info.metadata.clone() }
    }
}
