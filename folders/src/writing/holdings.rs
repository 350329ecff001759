//! What one writer knows of the pieces that the folder has, and of those that it has added.

use std::collections::{HashMap, HashSet};

use ghostor_proto::Hash;
use ghostor_proto::segment::SegmentName;

use crate::error::Result;
use crate::pages::Pages;
use crate::pieces::{Packed, Place, Reference};
use crate::root::{Indexed, Root, Tag};

/// A smaller index stays in memory as it is read.
const LARGE_INDEX: u64 = 16_384;
/// Once this share of a large index has been looked up, reading all of it is the cheaper way.
const FILTER_AFTER_ONE_IN: u64 = 256;

pub struct Holdings {
    pages: Pages,
    root: Root,
    /// Uploaded since the last commit.
    fresh: HashMap<Hash, (Reference, Tag)>,
    /// Committed segments that this writer has referred to. A prune may drop any of them.
    borrowed: HashSet<SegmentName>,
    /// Those that a prune has dropped, as of `checked_sweep`.
    gone: HashSet<SegmentName>,
    checked_sweep: [u8; 16],
    /// What the files that are about to be looked up held before. It spares reading the index.
    hints: HashMap<Hash, Place>,
    trusts_index: bool,
    look_ups: u64,
    /// The start of every tag in the index, which rules out most new pieces without a read.
    filter: Option<HashSet<u32>>,
}

impl Holdings {
    pub fn new(pages: Pages, root: Root, trusts_index: bool) -> Self {
        Self {
            pages,
            checked_sweep: root.sweep,
            root,
            fresh: HashMap::new(),
            borrowed: HashSet::new(),
            gone: HashSet::new(),
            hints: HashMap::new(),
            trusts_index,
            look_ups: 0,
            filter: None,
        }
    }

    /// Good for the next [`Holdings::find`].
    pub fn hint(&mut self, reference: Reference) {
        self.hints.insert(reference.hash, reference.place);
    }

    pub fn fresh(&self, hash: &Hash) -> Option<Reference> {
        self.fresh.get(hash).map(|(reference, _)| *reference)
    }

    pub fn fresh_count(&self) -> usize {
        self.fresh.len()
    }

    pub fn add(&mut self, reference: Reference) {
        self.fresh.insert(reference.hash, (reference, self.root.tag(&reference.hash)));
    }

    pub fn is_gone(&self, reference: &Reference) -> bool {
        self.gone.contains(&reference.place.segment)
    }

    pub fn gone_count(&self) -> usize {
        self.gone.len()
    }

    /// References for as many of these pieces, given by hash and length, as need no upload.
    pub async fn find(&mut self, pieces: &[(Hash, u32)]) -> Result<HashMap<Hash, Reference>> {
        let mut found: HashMap<Hash, Reference> =
            pieces.iter().filter_map(|(hash, _)| Some((*hash, self.fresh(hash)?))).collect();
        let hints = std::mem::take(&mut self.hints);
        if !self.trusts_index {
            return Ok(found);
        }
        let hinted =
            |&(hash, len): &(Hash, u32)| Some(Reference { place: *hints.get(&hash)?, len, hash });
        self.borrow(pieces.iter().filter_map(hinted).collect(), &mut found).await?;

        self.look_ups += pieces.len().saturating_sub(found.len()) as u64;
        self.build_filter_if_due().await?;
        let wanted: HashMap<Tag, (Hash, u32)> = (pieces.iter())
            .filter(|(hash, _)| !found.contains_key(hash))
            .map(|piece| (self.root.tag(&piece.0), *piece))
            .filter(|(tag, _)| self.filter.as_ref().is_none_or(|all| all.contains(&start(tag))))
            .collect();
        let mut tags: Vec<Tag> = wanted.keys().copied().collect();
        tags.sort_unstable();
        let listed = self.root.index.find(&self.pages, &tags).await?;
        let reference = |Indexed { tag, place }| {
            wanted.get(&tag).map(|&(hash, len)| Reference { place, len, hash })
        };
        self.borrow(listed.into_iter().filter_map(reference).collect(), &mut found).await?;
        Ok(found)
    }

    /// Takes those that are still held. Of two for one piece, the later counts.
    async fn borrow(
        &mut self,
        offered: Vec<Reference>,
        found: &mut HashMap<Hash, Reference>,
    ) -> Result<()> {
        let held = self.held(offered.iter().map(|reference| reference.place.segment)).await?;
        for reference in offered {
            if held.contains(&reference.place.segment) && reference.check().is_ok() {
                self.borrowed.insert(reference.place.segment);
                found.insert(reference.hash, reference);
            }
        }
        Ok(())
    }

    /// Goes on from a newer root, and finds out what has been pruned since the last.
    pub async fn move_to(&mut self, root: &Root) -> Result<()> {
        self.root = root.clone();
        if root.sweep != self.checked_sweep {
            let held = self.held(self.borrowed.iter().copied()).await?;
            self.gone.extend(self.borrowed.extract_if(|segment| !held.contains(segment)));
            self.checked_sweep = root.sweep;
        }
        Ok(())
    }

    /// For the index of the next root.
    pub fn new_items(&self) -> Vec<Indexed> {
        self.fresh.values().map(|&(Reference { place, .. }, tag)| Indexed { tag, place }).collect()
    }

    pub fn committed(&mut self, root: Root, added: &[Packed]) {
        for (_, (_, tag)) in self.fresh.drain() {
            self.filter.as_mut().map(|filter| filter.insert(start(&tag)));
        }
        self.borrowed.extend(added.iter().map(|packed| packed.name));
        self.root = root;
    }

    fn held(
        &self,
        segments: impl Iterator<Item = SegmentName>,
    ) -> impl Future<Output = Result<HashSet<SegmentName>>> + Send {
        let mut names: Vec<SegmentName> = segments.collect();
        names.sort_unstable();
        names.dedup();
        async move {
            let rows = self.root.segments.get_many(&self.pages, &names).await?;
            Ok(rows.iter().map(|row| row.packed.name).collect())
        }
    }

    async fn build_filter_if_due(&mut self) -> Result<()> {
        let size = self.root.index.len();
        if self.filter.is_none() && size > LARGE_INDEX && self.look_ups > size / FILTER_AFTER_ONE_IN
        {
            let mut filter = HashSet::new();
            self.root.index.each_tag(&self.pages, |tag| _ = filter.insert(start(tag))).await?;
            self.filter = Some(filter);
        }
        Ok(())
    }
}

fn start(tag: &Tag) -> u32 {
    u32::from_le_bytes([tag[0], tag[1], tag[2], tag[3]])
}
