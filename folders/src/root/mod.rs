//! The root: the content of a folder's object, from which everything else is reached.

mod index;
mod shelf;
mod snapshot;

use borsh::{BorshDeserialize, BorshSerialize};
use bytes::Bytes;
use ghostor_proto::crypto::{Secret, random};
use ghostor_proto::segment::{BLOCK_BYTES, MAX_SEGMENT_BYTES, SegmentName};
use ghostor_proto::{Format, Hash};

use crate::error::{Error, Problem, Result};
use crate::pages::{Item, Pages, Rule, Sink, Sum, require};
use crate::pieces::Packed;
use crate::store::{RootVersion, Store, StoredRoot};
use crate::time::Timestamp;
use crate::tree::Node;
pub use index::{Index, Indexed, Tag};
pub use shelf::Shelf;
pub use snapshot::{Retention, Snapshot, SnapshotId};

/// A store need not fetch a longer one.
pub const MAX_ROOT_BYTES: usize = 4 << 20;
const MAX_UPLOADS: usize = 256;

#[derive(Clone, Debug, BorshSerialize, BorshDeserialize)]
pub struct Root {
    /// Keys the cuts and the index. It opens nothing, so a revocation leaves it as it is.
    pub secret: Secret,
    pub retention: Retention,
    pub current: Snapshot,
    pub earlier: Shelf<Snapshot>,
    pub segments: Shelf<Row>,
    pub index: Index,
    pub ancestors: Shelf<Ancestor>,
    /// Drawn anew whenever segments are dropped. While it stays, all that was held still is.
    pub sweep: [u8; 16],
    pub uploads: Vec<Upload>,
    pub turn: Option<Turn>,
    /// Set while another folder is being copied over this one: its root before that.
    pub before_copy: Option<Ancestor>,
    /// To whole blocks, so that the root's size does not show what it lists.
    pub padding: Vec<u8>,
}

ghostor_proto::formats!(Root = "folder-root");

/// Names one operation of one writer.
pub type WriterId = [u8; 8];

/// A segment that the folder holds.
#[derive(Clone, Copy, Debug, PartialEq, BorshSerialize, BorshDeserialize)]
pub struct Row {
    pub packed: Packed,
    /// The upload that committed it ahead of any snapshot.
    pub upload: Option<WriterId>,
}

/// An upload that has committed segments and is not finished. A prune spares those for a while.
#[derive(Clone, Copy, Debug, PartialEq, BorshSerialize, BorshDeserialize)]
pub struct Upload {
    pub writer: WriterId,
    /// Seconds since 1970 at its last commit.
    pub seen: i64,
}

/// Asks others to let a slow writer go next. It is no lock: any commit ends it.
#[derive(Clone, Copy, Debug, PartialEq, BorshSerialize, BorshDeserialize)]
pub struct Turn {
    pub writer: WriterId,
    pub milliseconds: u32,
}

/// A root, by how many came before it and by its hash.
#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Ancestor {
    pub number: u64,
    pub hash: Hash,
}

impl Root {
    pub fn first() -> Self {
        let now = Timestamp::now();
        let (id, top) = (SnapshotId(0), Node::directory(now, None));
        Self {
            secret: Secret::generate(),
            retention: Retention::default(),
            current: Snapshot { id, made: now.seconds, replaced: now.seconds, top },
            earlier: Shelf::default(),
            segments: Shelf::default(),
            index: Index::default(),
            ancestors: Shelf::default(),
            sweep: random(),
            uploads: Vec::new(),
            turn: None,
            before_copy: None,
            padding: Vec::new(),
        }
    }

    pub fn parse(bytes: &[u8]) -> Result<Self, Problem> {
        require(bytes.len() <= MAX_ROOT_BYTES, "the root is too large")
            .map_err(Problem::Malformed)?;
        let root = Self { padding: Vec::new(), ..Self::decode(bytes)? };
        root.check().map(|()| root).map_err(Problem::Malformed)
    }

    /// Fails rather than give what a reader would refuse.
    pub fn to_bytes(&self) -> Result<Bytes> {
        let bytes = self.padded();
        let fits = require(bytes.len() <= MAX_ROOT_BYTES, "the root is too large");
        fits.and(self.check()).map_err(|rule| Error::Invalid(format!("over a limit: {rule}")))?;
        Ok(bytes)
    }

    pub fn padded(&self) -> Bytes {
        let bare = self.encode().len();
        let padding = vec![0; bare.next_multiple_of(BLOCK_BYTES) - bare];
        Self { padding, ..self.clone() }.encode().into()
    }

    /// Makes `top` current. It gets a snapshot of its own if it holds anything different.
    pub fn set_top(&mut self, top: Node) {
        if top.id() == self.current.top.id() {
            self.current.top = top;
            return;
        }
        let (id, now) = (SnapshotId(self.current.id.0 + 1), Timestamp::now().seconds);
        let new = Snapshot { id, made: now, replaced: now, top };
        let old = std::mem::replace(&mut self.current, new);
        self.earlier.add((old.id.0 > 0).then_some(Snapshot { replaced: now, ..old }));
    }

    pub async fn snapshot(&self, pages: &Pages, id: SnapshotId) -> Result<Snapshot> {
        if id == self.current.id {
            return Ok(self.current.clone());
        }
        self.earlier.get(pages, &id).await?.ok_or(Error::NoSnapshot(id.0))
    }

    pub fn tag(&self, piece: &Hash) -> Tag {
        let derived = self.secret.derive("folder-index-tag", &[&piece.0]);
        std::array::from_fn(|position| derived.expose()[position])
    }

    /// Notes that this writer's upload goes on, or is over.
    pub fn set_upload(&mut self, writer: WriterId, goes_on: bool) {
        self.uploads.retain(|upload| upload.writer != writer);
        if goes_on {
            self.uploads.drain(..(self.uploads.len() + 1).saturating_sub(MAX_UPLOADS));
            self.uploads.push(Upload { writer, seen: Timestamp::now().seconds });
        }
    }

    pub fn stored(&self) -> Stored {
        let add = |all: Stored, more| all.followed_by(more).unwrap_or(all);
        self.segments.sums().fold(Stored::default(), add)
    }

    /// Keeps the root within one block, as a rule.
    pub async fn tidy(&mut self, pages: &Pages, sink: &mut dyn Sink) -> Result<()> {
        self.earlier.tidy(12, pages, sink).await?;
        self.segments.tidy(48, pages, sink).await?;
        self.ancestors.tidy(48, pages, sink).await
    }

    fn check(&self) -> Result<(), Rule> {
        require(self.uploads.len() <= MAX_UPLOADS, "the root is too large")?;
        self.current.check()?;
        self.earlier.check()?;
        self.segments.check()?;
        self.ancestors.check()?;
        self.index.check()
    }
}

/// A root as the store has it.
#[derive(Clone)]
pub struct Base {
    pub version: RootVersion,
    pub root: Root,
    pub bytes: Bytes,
}

impl Base {
    pub async fn read(store: &dyn Store) -> Result<Self> {
        Self::of(store.read_root().await?)
    }

    pub fn of(stored: StoredRoot) -> Result<Self> {
        Ok(Self { version: stored.version, root: Root::parse(&stored.bytes)?, bytes: stored.bytes })
    }

    pub fn as_ancestor(&self) -> Ancestor {
        let hash = Hash::of("folder-ancestor", &[&self.bytes]);
        Ancestor { number: self.root.ancestors.len(), hash }
    }

    /// Whether `other` is this root, or one that it grew from.
    pub async fn descends_from(&self, pages: &Pages, other: Ancestor) -> Result<bool> {
        let listed = self.root.ancestors.get(pages, &other.number).await?;
        Ok(listed.unwrap_or(self.as_ancestor()) == other)
    }

    /// The root that follows this one, with nothing changed yet.
    pub fn successor(&self) -> Root {
        let mut next = Root { turn: None, ..self.root.clone() };
        next.ancestors.add([self.as_ancestor()]);
        next
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, BorshSerialize, BorshDeserialize)]
pub struct Stored {
    pub bytes: u64,
    pub live: u64,
}

impl Sum for Stored {
    fn followed_by(self, next: Self) -> Result<Self, Rule> {
        let bytes = self.bytes.saturating_add(next.bytes);
        Ok(Self { bytes, live: self.live.saturating_add(next.live) })
    }
}

impl Item for Row {
    type Key = SegmentName;
    type Sum = Stored;
    const LABEL: &'static str = "folder-segments";
    const MAX_COUNT: u64 = 1 << 24;

    fn key(&self) -> &SegmentName {
        &self.packed.name
    }

    fn sum(&self) -> Stored {
        Stored { bytes: self.packed.size.into(), live: self.packed.live.into() }
    }

    fn check(&self) -> Result<(), Rule> {
        let size = self.packed.size as usize;
        let fits = (1..=MAX_SEGMENT_BYTES).contains(&size) && size.is_multiple_of(BLOCK_BYTES);
        require(fits, "a segment has an impossible size")
    }
}

impl Item for Ancestor {
    type Key = u64;
    type Sum = ();
    const LABEL: &'static str = "folder-ancestors";
    const MAX_COUNT: u64 = 1 << 40;

    fn key(&self) -> &u64 {
        &self.number
    }

    fn sum(&self) {}
}
