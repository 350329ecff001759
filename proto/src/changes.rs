//! An epoch's change list: a tag for each object that got an entry.
//!
//! The list is cut into runs, each of which speaks for a range of tags. They are the leaves of a
//! Merkle tree, so one run shows that a tag is missing, however long the list is.

use borsh::{BorshDeserialize, BorshSerialize};

use crate::crypto::VerifyingKey;
use crate::{Epoch, Format, Hash, ObjectId, Policy, ServerId};

/// Every object is checked against the map once in so many epochs.
pub const SEASON_EPOCHS: u64 = 1024;
/// A busier epoch has no list.
pub const MAX_TAGS: usize = 1 << 22;
pub const TAGS_PER_PAGE: usize = 2048;
pub const PAGES_PER_REPLY: usize = 32;
const SEASONS_KEPT: u64 = 4;
const TAGS_PER_RUN: usize = 32;

/// The id whose map proofs show the list's seal. It is no point of the curve, so it can sign nothing.
pub fn beside_the_list() -> ObjectId {
    VerifyingKey(std::array::from_fn(|at| if at == 0 { 2 } else { 0 })).into()
}

impl Policy {
    /// Whether history lasts long enough for checks that are put off by up to a season.
    pub fn allows_lists(&self) -> bool {
        self.retention_epochs.is_none_or(|kept| kept >= SEASONS_KEPT * SEASON_EPOCHS)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, BorshSerialize, BorshDeserialize)]
pub struct Tag(u64);

impl Tag {
    pub fn of(server: ServerId, epoch: Epoch, object: ObjectId) -> Self {
        let parts = [server.as_bytes(), &epoch.0.to_le_bytes()[..], object.as_bytes()];
        let Hash(hash) = Hash::of("change-tag", &parts);
        Self(u64::from_le_bytes(std::array::from_fn(|at| hash[at])))
    }
}

/// What the map holds under its reserved key.
#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Seal {
    pub epoch: Epoch,
    /// So that a server cannot tell one verifier that the list is too long to fetch, and not another.
    pub len: u32,
    pub root: Hash,
}

/// Part of a list, as it is stored and sent. An empty list has one page.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Page {
    pub seal: Seal,
    pub number: u32,
    pub tags: Vec<Tag>,
}

/// "These are all the listed tags from `first` through `last`."
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
struct Run {
    first: Tag,
    last: Tag,
    tags: Vec<Tag>,
}

/// One run, and its way to the root.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Excerpt {
    len: u32,
    run: Run,
    siblings: Vec<Sibling>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
enum Sibling {
    Left(Hash),
    Right(Hash),
}

crate::formats!(Seal = "change-seal", Page = "change-page", Run = "change-run");

/// Its tags rise strictly.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ChangeList {
    epoch: Epoch,
    tags: Vec<Tag>,
}

impl ChangeList {
    pub fn new(epoch: Epoch, mut tags: Vec<Tag>) -> Self {
        tags.sort_unstable();
        tags.dedup();
        Self { epoch, tags }
    }

    /// From those of `pages` that are of `epoch`. Only its seal can show that it is whole.
    pub fn gather<'a>(epoch: Epoch, pages: impl IntoIterator<Item = &'a Page>) -> Self {
        let own = pages.into_iter().filter(|page| page.seal.epoch == epoch);
        Self::new(epoch, own.flat_map(|page| &page.tags).copied().collect())
    }

    pub fn epoch(&self) -> Epoch {
        self.epoch
    }

    pub fn has(&self, server: ServerId, object: ObjectId) -> bool {
        !self.tags.is_empty()
            && self.tags.binary_search(&Tag::of(server, self.epoch, object)).is_ok()
    }

    pub fn pages(&self) -> impl Iterator<Item = Page> {
        let seal = self.seal();
        let page = move |(tags, number): (&[Tag], _)| Page { seal, number, tags: tags.into() };
        self.pieces(TAGS_PER_PAGE).zip(0..).map(page)
    }

    pub fn seal(&self) -> Seal {
        self.excerpt_at(Tag(0)).seal(self.epoch)
    }

    /// The run that has the object's tag, or would have it.
    pub fn excerpt(&self, server: ServerId, object: ObjectId) -> Excerpt {
        self.excerpt_at(Tag::of(server, self.epoch, object))
    }

    fn excerpt_at(&self, tag: Tag) -> Excerpt {
        let mut at =
            self.tags.partition_point(|other| *other <= tag).saturating_sub(1) / TAGS_PER_RUN;
        let (run, mut siblings) = (self.run(at), Vec::new());
        let count = self.pieces(TAGS_PER_RUN).count();
        let mut level: Vec<Hash> = (0..count).map(|number| self.run(number).digest()).collect();
        while level.len() > 1 {
            let side = if at % 2 == 1 { Sibling::Left } else { Sibling::Right };
            siblings.extend(level.get(at ^ 1).copied().map(side));
            let above =
                |pair: &[Hash]| pair.get(1).map_or(pair[0], |right| parent(pair[0], *right));
            (level, at) = (level.chunks(2).map(above).collect(), at / 2);
        }
        Excerpt { len: self.tags.len() as u32, run, siblings }
    }

    fn run(&self, number: usize) -> Run {
        let rest = &self.tags[number * TAGS_PER_RUN..];
        Run {
            first: if number == 0 { Tag(0) } else { rest[0] },
            last: rest.get(TAGS_PER_RUN).map_or(Tag(u64::MAX), |next| Tag(next.0 - 1)),
            tags: rest.iter().take(TAGS_PER_RUN).copied().collect(),
        }
    }

    fn pieces(&self, size: usize) -> impl Iterator<Item = &[Tag]> {
        self.tags.chunks(size).chain(self.tags.is_empty().then_some(&[][..]))
    }
}

impl Excerpt {
    /// The seal of the list that this is part of, if that is `epoch`'s.
    pub fn seal(&self, epoch: Epoch) -> Seal {
        let climb = |below, sibling: &Sibling| match *sibling {
            Sibling::Left(left) => parent(left, below),
            Sibling::Right(right) => parent(below, right),
        };
        Seal { epoch, len: self.len, root: self.siblings.iter().fold(self.run.digest(), climb) }
    }

    pub fn lacks(&self, tag: Tag) -> bool {
        (self.run.first..=self.run.last).contains(&tag) && !self.run.tags.contains(&tag)
    }
}

fn parent(left: Hash, right: Hash) -> Hash {
    Hash::of("change-node", &[&left.0, &right.0])
}

#[cfg(test)]
mod tests {
    use super::*;

    const EPOCH: Epoch = Epoch(7);

    #[test]
    fn some_run_lacks_each_missing_tag_and_no_run_a_listed_one() {
        for len in [0, 1, 31, 32, 33, 64, 65, 32 * 5, 32 * 7 + 1] {
            let list = ChangeList::new(EPOCH, (0..len).map(|n| Tag(2 * n)).collect());
            let probes = Vec::from_iter((0..2 * len + 2).chain([u64::MAX]).map(Tag));
            for probe in &probes {
                let excerpt = list.excerpt_at(*probe);
                assert_eq!(excerpt.seal(EPOCH), list.seal());
                assert_eq!(excerpt.lacks(*probe), !list.tags.contains(probe));
                assert!(!list.tags.iter().any(|listed| excerpt.lacks(*listed)));
            }
        }
    }

    #[test]
    fn pages_make_the_list_again_and_none_can_be_left_out() {
        let list = ChangeList::new(EPOCH, (0..5000).map(Tag).collect());
        let pages: Vec<Page> = list.pages().collect();
        assert_eq!((pages.len(), ChangeList::gather(EPOCH, &pages)), (3, list.clone()));
        assert_ne!(ChangeList::gather(EPOCH, &pages[1..]).seal(), list.seal());
        assert_eq!(ChangeList::new(EPOCH, vec![]).pages().count(), 1);
    }

    #[test]
    fn nobody_can_own_the_id_beside_the_list() {
        assert!(ed25519_dalek::VerifyingKey::from_bytes(beside_the_list().as_bytes()).is_err());
    }
}
