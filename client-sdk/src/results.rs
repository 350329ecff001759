//! What calls return.

use std::fmt;
use std::ops::Deref;
use std::time::SystemTime;

use borsh::{BorshDeserialize, BorshSerialize};
use ghostor_proto::{
    Access, DecodeError, Entry, Epoch, Format, Metadata, ObjectId, Version, WriteTime,
};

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

    pub(crate) fn map<U>(self, change: impl FnOnce(T) -> U) -> Stamped<U> {
        Stamped { value: change(self.value), stamp: self.stamp }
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
    /// When the content was written, to the second, by its writer's clock. `None` if the writer's
    /// client, or the owner's at a later change of access, was too old to keep it.
    pub modified: Option<SystemTime>,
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
    /// As [`ObjectInfo::modified`].
    #[borsh(skip)]
    pub modified: Option<SystemTime>,
}

#[derive(BorshSerialize, BorshDeserialize)]
struct UndatedSummary(Summary);

#[derive(BorshSerialize, BorshDeserialize)]
struct DatedSummary(Summary, Option<WriteTime>);

ghostor_proto::formats!(UndatedSummary = "summary");

impl Format for DatedSummary {
    const LABEL: &'static str = UndatedSummary::LABEL;
    const VERSION: u8 = 2;
}

/// A home may hold either version.
impl Format for Summary {
    const LABEL: &'static str = DatedSummary::LABEL;
    const VERSION: u8 = DatedSummary::VERSION;

    fn encode(&self) -> Vec<u8> {
        DatedSummary(self.clone(), self.modified.and_then(WriteTime::new)).encode()
    }

    fn decode(bytes: &[u8]) -> Result<Self, DecodeError> {
        if let Ok(UndatedSummary(summary)) = UndatedSummary::decode(bytes) {
            return Ok(summary);
        }
        let DatedSummary(summary, written) = DatedSummary::decode(bytes)?;
        Ok(Self { modified: written.and_then(WriteTime::time), ..summary })
    }
}

impl From<&ObjectInfo> for Summary {
    fn from(info: &ObjectInfo) -> Self {
        let ObjectInfo { version, size, modified, .. } = *info;
        Self { version, size, metadata: info.metadata.clone(), modified }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_summary_of_the_first_version_still_opens_and_a_newer_one_is_named() {
        let body = borsh::to_vec(&(Version(7), 3_u64, Metadata::new())).unwrap();
        let decode =
            |version| Summary::decode(&[&b"ghostor/summary\0"[..], &[version], &body].concat());
        assert_eq!(decode(1).map(|seen| (seen.size, seen.modified)), Ok((3, None)));
        assert!(matches!(decode(3), Err(DecodeError::Newer { found: 3, supported: 2, .. })));
    }
}
