//! A file's content, as a sequence of extents.

use std::ops::Range;

use borsh::{BorshDeserialize, BorshSerialize};
use ghostor_proto::Hash;

use crate::error::Result;
use crate::pages::{Builder, Cursor, Item, Link, Page, Pages, Rule, Sink, Sum, encoded, require};
use crate::pieces::{MAX_PIECE_BYTES, Reference};

/// Of one file, and of all the files in one snapshot.
pub const MAX_BYTES: u64 = 1 << 48;
/// Of every piece but a file's last. Pages may repeat, so without this a few of them could list
/// more extents than anyone can go through, for a file that seems small.
const MIN_PIECE_BYTES: u64 = 4096;

#[derive(Clone, Debug, PartialEq, BorshSerialize, BorshDeserialize)]
pub enum Content {
    Empty,
    One(Extent),
    Many(Box<Link<Extent>>),
}

#[derive(Clone, Copy, Debug, PartialEq, BorshSerialize, BorshDeserialize)]
pub enum Extent {
    Piece(Reference),
    Zeros(u32),
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Size {
    pub bytes: u64,
    /// Those among them that take no room, here or in a sparse file.
    pub zeros: u64,
}

impl Content {
    pub async fn of(list: Builder<Extent>, sink: &mut dyn Sink) -> Result<Self> {
        if let Some(extent) = list.only_item() {
            return Ok(Self::One(*extent));
        }
        Ok(list.finish(sink).await?.map_or(Self::Empty, |link| Self::Many(Box::new(link))))
    }

    pub fn size(&self) -> Size {
        match self {
            Self::Empty => Size::default(),
            Self::One(extent) => extent.sum().size,
            Self::Many(list) => list.span.sum.size,
        }
    }

    /// Equal for equal bytes, within one folder.
    pub fn id(&self) -> Hash {
        match self {
            Self::Empty => Hash::ZERO,
            Self::One(extent) => Hash::of("folder-extent", &[&extent.identity()]),
            Self::Many(list) => list.span.id,
        }
    }

    pub fn extents(&self, pages: &Pages) -> Cursor<Extent> {
        match self {
            Self::Empty => Cursor::new(pages, None),
            Self::One(extent) => Cursor::over(pages, Page::Leaf(vec![*extent])),
            Self::Many(list) => Cursor::new(pages, Some(list)),
        }
    }

    /// Those that hold a part of the range, each with where it starts. The caller bounds the range.
    pub(crate) async fn extents_in(
        &self,
        pages: &Pages,
        range: Range<u64>,
    ) -> Result<Vec<(u64, Extent)>> {
        let (mut extents, mut position, mut found) = (self.extents(pages), 0, Vec::new());
        while position < range.end && !range.is_empty() {
            let Some(extent) = extents.next_reaching(range.start, &mut position).await? else {
                break;
            };
            found.push((position, extent));
            position += u64::from(extent.len());
        }
        Ok(found)
    }

    pub(super) fn check(&self) -> Result<(), Rule> {
        match self {
            Self::Empty => Ok(()),
            Self::One(extent) => extent.check(),
            Self::Many(list) => list.check(),
        }
    }
}

impl Cursor<Extent> {
    /// The next extent that ends after `start`. What is passed over is added to `position`.
    pub(crate) async fn next_reaching(
        &mut self,
        start: u64,
        position: &mut u64,
    ) -> Result<Option<Extent>> {
        self.next_unless(|stretch| {
            let is_before = *position + stretch.size.bytes <= start;
            *position += if is_before { stretch.size.bytes } else { 0 };
            is_before
        })
        .await
    }
}

impl Extent {
    #[expect(clippy::len_without_is_empty, reason = "none is empty")]
    pub fn len(&self) -> u32 {
        match self {
            Self::Piece(reference) => reference.len,
            Self::Zeros(len) => *len,
        }
    }

    pub fn piece(&self) -> Option<Reference> {
        match self {
            Self::Piece(reference) => Some(*reference),
            Self::Zeros(_) => None,
        }
    }
}

impl Item for Extent {
    type Key = ();
    type Sum = Stretch;
    const LABEL: &'static str = "folder-extents";
    const IS_SORTED: bool = false;
    const MAX_COUNT: u64 = MAX_BYTES / MIN_PIECE_BYTES;

    fn key(&self) -> &() {
        &()
    }

    fn sum(&self) -> Stretch {
        let bytes = self.len().into();
        let zeros = if self.piece().is_none() { bytes } else { 0 };
        let least = if zeros > 0 { MAX_PIECE_BYTES as u64 } else { MIN_PIECE_BYTES };
        Stretch { size: Size { bytes, zeros }, ends_short: bytes < least }
    }

    fn identity(&self) -> Vec<u8> {
        encoded(&(self.len(), self.piece().map(|reference| reference.hash)))
    }

    fn check(&self) -> Result<(), Rule> {
        let fits = (1..=MAX_PIECE_BYTES).contains(&(self.len() as usize));
        require(fits, "a piece has an impossible size or place")?;
        self.piece().map_or(Ok(()), |reference| reference.check())
    }
}

impl Size {
    pub(super) fn plus(self, other: Self) -> Result<Self, Rule> {
        let bytes = self.bytes.saturating_add(other.bytes);
        let zeros = self.zeros.saturating_add(other.zeros);
        require(bytes <= MAX_BYTES && zeros <= bytes, "files may have 256 TiB in all")?;
        Ok(Self { bytes, zeros })
    }
}

/// Some extents in a row.
#[derive(Clone, Copy, Debug, Default, PartialEq, BorshSerialize, BorshDeserialize)]
pub struct Stretch {
    pub size: Size,
    pub ends_short: bool,
}

impl Sum for Stretch {
    fn followed_by(self, next: Self) -> Result<Self, Rule> {
        require(!self.ends_short, "a file is cut into crumbs")?;
        Ok(Self { size: self.size.plus(next.size)?, ends_short: next.ends_short })
    }
}
