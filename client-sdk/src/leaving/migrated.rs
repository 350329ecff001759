//! What a migration tells of each object.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;

use ghostor_proto::{Access, Link, UserId};

use crate::Error;
use crate::calls::Standing;

/// What became of one object in a migration.
#[derive(Debug)]
#[non_exhaustive]
pub enum Migrated {
    /// It is on the new server.
    Moved(Moved),
    /// Another device has deleted it on the new server, and that stands.
    Deleted {
        /// Its name.
        name: String,
    },
    /// It could not be moved, and stays on the old server.
    Left {
        /// Its name.
        name: String,
        /// Why.
        cause: Error,
    },
    /// The same of a folder, which may have an object's name.
    Folder(Box<Migrated>),
}

impl Migrated {
    /// The object's name.
    pub fn name(&self) -> &str {
        match self {
            Self::Moved(Moved { name, .. }) | Self::Deleted { name } | Self::Left { name, .. } => {
                name
            }
            Self::Folder(folder) => folder.name(),
        }
    }
}

/// One object on its new server.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Moved {
    /// Its name, which stays.
    pub name: String,
    /// What its members need now.
    pub link: Link,
    /// Who has access to it there.
    pub members: BTreeMap<UserId, Access>,
    /// The old server has been caught lying about it. The content may be out of date,
    /// and the object has been shared with nobody, as the ACL might name someone who was revoked.
    pub is_stale: bool,
    /// How it differs from the object on the old server, say because another device moved first.
    pub differences: Vec<Difference>,
}

/// One way in which an object is not the same on the two servers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Difference {
    /// The content or the metadata. The new server's stands.
    Content,
    /// It is deleted on the old server only.
    DeletedOnOldServer,
    /// This member's access. The new server's stands.
    Access(UserId),
    /// This home had taken access from this member, and has now done so on the new server too.
    CutOff(UserId),
    /// The old server had lost or spoiled a part of this folder, and that is missing from the copy too.
    Damaged,
}

impl Difference {
    pub(super) fn between(old: &Standing, new: &Standing, has_same_content: bool) -> Vec<Self> {
        let members: BTreeSet<_> = old.members.keys().chain(new.members.keys()).collect();
        let differing = members.into_iter().filter(|id| old.members.get(id) != new.members.get(id));
        let content = if old.has_content { Self::Content } else { Self::DeletedOnOldServer };
        let content = Some(content).filter(|_| !has_same_content);
        content.into_iter().chain(differing.map(|member| Self::Access(*member))).collect()
    }
}

impl fmt::Display for Difference {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Content => f.write_str("the content differs, and the new server's stands"),
            Self::DeletedOnOldServer => {
                f.write_str("it is deleted on the old server, but stands on the new one")
            }
            Self::Damaged => {
                f.write_str("the old server had damaged it; run `ghostor folder check`")
            }
            Self::Access(id) => {
                write!(f, "the access of {id} differs, and the new server's stands")
            }
            Self::CutOff(id) => {
                write!(f, "this home had taken access from {id}, and has now on the new server too")
            }
        }
    }
}
