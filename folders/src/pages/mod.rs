//! The one structure behind directories, lists of pieces and the root's tables: a tree of pages,
//! each of them a piece.
//!
//! Pages end where their items say, and not where the history of edits left them. So equal items
//! give an equal shape and an equal id, and one edit rewrites one page on each level.

mod build;
mod cursor;
mod loader;

use std::fmt::Debug;

use borsh::{BorshDeserialize, BorshSerialize};
use ghostor_proto::{Format, Hash};

use crate::pieces::Reference;
pub use build::{Builder, Packing, Sink, edit};
pub use cursor::Cursor;
pub use loader::Pages;

pub const MAX_PAGE_ITEMS: usize = 1024;
pub const MAX_PAGE_BYTES: u32 = 256 << 10;
const MAX_HEIGHT: u8 = 16;

/// What rule a writer broke.
pub type Rule = &'static str;

pub trait Value:
    Clone + Debug + PartialEq + BorshSerialize + BorshDeserialize + Send + Sync + 'static
{
}

impl<T> Value for T where
    T: Clone + Debug + PartialEq + BorshSerialize + BorshDeserialize + Send + Sync + 'static
{
}

pub trait Item: Value {
    type Key: Value + Ord;
    type Sum: Sum;
    const LABEL: &'static str;
    /// Whether keys rise. If not, the items are a sequence, and their keys mean nothing.
    const IS_SORTED: bool = true;
    const MAX_COUNT: u64;

    fn key(&self) -> &Self::Key;

    fn sum(&self) -> Self::Sum;

    /// What the item is, apart from where anything is stored.
    fn identity(&self) -> Vec<u8> {
        encoded(self)
    }

    fn check(&self) -> Result<(), Rule> {
        Ok(())
    }
}

/// What a link says of all the items under it.
pub trait Sum: Value + Copy + Default {
    /// Fails over a limit.
    fn followed_by(self, next: Self) -> Result<Self, Rule>;
}

impl Sum for () {
    fn followed_by(self, (): Self) -> Result<Self, Rule> {
        Ok(())
    }
}

/// A page, with claims about it that are checked when it is loaded.
#[derive(Clone, Debug, PartialEq, BorshSerialize, BorshDeserialize)]
pub struct Link<T: Item> {
    pub page: Reference,
    #[borsh(bound(serialize = "", deserialize = ""))]
    pub span: Span<T>,
}

#[derive(Clone, Debug, PartialEq, BorshSerialize, BorshDeserialize)]
pub struct Span<T: Item> {
    pub height: u8,
    pub count: u64,
    pub first: T::Key,
    pub last: T::Key,
    pub sum: T::Sum,
    pub id: Hash,
}

#[derive(Clone, Debug, PartialEq, BorshSerialize, BorshDeserialize)]
pub enum Page<T: Item> {
    Leaf(Vec<T>),
    Inner(Vec<Link<T>>),
}

impl<T: Item> Format for Page<T> {
    const LABEL: &'static str = T::LABEL;
}

impl<T: Item> Link<T> {
    /// What can be said before the page is fetched.
    pub fn check(&self) -> Result<(), Rule> {
        self.page.check()?;
        require(self.page.len <= MAX_PAGE_BYTES, "a page is too large")?;
        require(self.span.height < MAX_HEIGHT, "a tree of pages is too high")?;
        require((1..=T::MAX_COUNT).contains(&self.span.count), "a list is too long")?;
        T::Sum::default().followed_by(self.span.sum).map(drop)
    }
}

impl<T: Item> Page<T> {
    pub fn len(&self) -> usize {
        match self {
            Self::Leaf(items) => items.len(),
            Self::Inner(links) => links.len(),
        }
    }

    /// Checks the page, and gives the span that a link to it must have.
    pub fn span(&self) -> Result<Span<T>, Rule> {
        require(self.len() <= MAX_PAGE_ITEMS, "a page has too many items")?;
        let mut tally = Tally::<T>::new();
        let (height, id) = match self {
            Self::Leaf(items) => {
                let mut identities = Vec::new();
                for item in items {
                    item.check()?;
                    tally.add(item.key(), item.key(), 1, item.sum())?;
                    identities.extend(item.identity());
                }
                (0, Hash::of(T::LABEL, &[&[0], &identities]))
            }
            Self::Inner(links) => {
                let below = links.first().map_or(0, |link| link.span.height);
                for link @ Link { span, .. } in links {
                    link.check()?;
                    require(span.height == below, "a tree of pages is uneven")?;
                    tally.add(&span.first, &span.last, span.count, span.sum)?;
                }
                let ids: Vec<u8> = links.iter().flat_map(|link| link.span.id.0).collect();
                match &links[..] {
                    // Removals can leave such pages on top, and they must not change the id.
                    [only] => (below + 1, only.span.id),
                    _ => (below + 1, Hash::of(T::LABEL, &[&[1], &ids])),
                }
            }
        };
        let (first, last) = tally.ends.ok_or("a page is empty")?;
        let Tally { count, sum, .. } = tally;
        Ok(Span { height, count, first: first.clone(), last: last.clone(), sum, id })
    }
}

struct Tally<'a, T: Item> {
    ends: Option<(&'a T::Key, &'a T::Key)>,
    count: u64,
    sum: T::Sum,
}

impl<'a, T: Item> Tally<'a, T> {
    fn new() -> Self {
        Self { ends: None, count: 0, sum: T::Sum::default() }
    }

    fn add(
        &mut self,
        from: &'a T::Key,
        to: &'a T::Key,
        count: u64,
        sum: T::Sum,
    ) -> Result<(), Rule> {
        let rises = from <= to && self.ends.is_none_or(|(_, last)| last < from);
        require(rises || !T::IS_SORTED, "a name is repeated or out of order")?;
        self.ends = Some((self.ends.map_or(from, |(first, _)| first), to));
        self.count = self.count.saturating_add(count);
        self.sum = self.sum.followed_by(sum)?;
        require(self.count <= T::MAX_COUNT, "a list is too long")
    }
}

pub fn require(holds: bool, rule: Rule) -> Result<(), Rule> {
    holds.then_some(()).ok_or(rule)
}

pub fn encoded(value: &impl BorshSerialize) -> Vec<u8> {
    #[expect(clippy::expect_used, reason = "only a list of 2^32 items fails, and none is built")]
    borsh::to_vec(value).expect("encoding into memory")
}
