//! Moves what is still in use out of the segments that are to go, and rewrites the pages above it.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use ghostor_proto::Format;
use ghostor_proto::segment::SegmentName;

use super::marks::Links;
use crate::error::Result;
use crate::pages::{Item, Link, Page, Pages};
use crate::pieces::{Cargo, Compressor, Packer, Piece, Place, Reference, fetch};
use crate::task::Task;
use crate::tree::{Body, Child, Content, Extent, Node};

const BATCH_BYTES: u32 = 8 << 20;

/// It remembers what it has done, so that a second attempt moves only what is new.
pub struct Mover {
    pub packer: Packer,
    /// The segments that are to go.
    pub victims: HashSet<SegmentName>,
    pieces: HashMap<Place, Place>,
    pages: HashMap<Reference, Reference>,
}

/// An item that refers to pieces or pages.
trait Refers: Item {
    fn piece(&self) -> Option<Reference>;

    fn follow(&mut self, mover: &Mover);
}

impl Mover {
    pub fn new(packer: Packer, victims: HashSet<SegmentName>) -> Self {
        Self { packer, victims, pieces: HashMap::new(), pages: HashMap::new() }
    }

    pub async fn rewrite(&mut self, pages: &Pages, links: &Links) -> Result<()> {
        self.rewrite_all(pages, &links.lists).await?;
        self.rewrite_all(pages, &links.directories).await
    }

    /// Where a piece is once the victims have gone.
    pub fn new_place(&self, place: Place) -> Option<Place> {
        new_place(&self.victims, &self.pieces, place)
    }

    /// [`Mover::new_place`], for use while writing.
    pub fn packer_and_places(&mut self) -> (&mut Packer, impl Fn(Place) -> Option<Place> + Sync) {
        (&mut self.packer, |place| new_place(&self.victims, &self.pieces, place))
    }

    pub fn follow(&self, node: &mut Node) {
        match &mut node.body {
            Body::File { content: Content::One(extent), .. } => extent.follow(self),
            Body::File { content: Content::Many(list), .. } => self.follow_link(list),
            Body::Directory(Some(link)) => self.follow_link(link),
            _ => {}
        }
    }

    fn follow_link<T: Item>(&self, link: &mut Link<T>) {
        link.page = self.pages.get(&link.page).copied().unwrap_or(link.page);
    }

    async fn rewrite_all<T: Refers>(&mut self, pages: &Pages, mut links: &[Link<T>]) -> Result<()> {
        while !links.is_empty() {
            let batch;
            (batch, links) = links.split_at(Pages::batch_len(links));
            let loaded = pages.load_many(batch).await?.into_iter();
            let loaded = loaded.collect::<Result<Vec<Arc<Page<T>>>, _>>()?;
            let mut pieces = Vec::new();
            for page in &loaded {
                if let Page::Leaf(items) = &**page {
                    pieces.extend(items.iter().filter_map(T::piece));
                }
            }
            self.move_pieces(pages, pieces).await?;
            for (link, old) in batch.iter().zip(loaded) {
                let mut page = Page::clone(&old);
                match &mut page {
                    Page::Leaf(items) => items.iter_mut().for_each(|item| item.follow(self)),
                    Page::Inner(links) => links.iter_mut().for_each(|link| self.follow_link(link)),
                }
                if page != *old || self.victims.contains(&link.page.place.segment) {
                    let piece = Piece::new(page.encode().into());
                    self.pages.insert(link.page, self.packer.add_plain(Cargo::Tree, piece).await?);
                }
            }
        }
        Ok(())
    }

    async fn move_pieces(&mut self, pages: &Pages, mut pieces: Vec<Reference>) -> Result<()> {
        let mut taken = HashSet::new();
        pieces.retain(|piece| self.new_place(piece.place).is_none() && taken.insert(piece.place));
        while !pieces.is_empty() {
            let mut bytes = 0;
            let fits = |piece: &&Reference| {
                bytes += piece.len;
                bytes <= BATCH_BYTES
            };
            let count = pieces.iter().take_while(fits).count();
            let batch: Vec<Reference> = pieces.drain(..count).collect();
            let mut plain = Vec::new();
            for (old, bytes) in batch.iter().zip(fetch(pages.store(), &batch).await?) {
                match bytes {
                    Ok(bytes) => plain.push((old.place, Piece { hash: old.hash, bytes })),
                    // Its segment stays, so that damage does not keep the others from going.
                    Err(_) => drop(self.victims.remove(&old.place.segment)),
                }
            }
            let compressed: Vec<_> = Task::blocking(|| {
                let mut compressor = Compressor::default();
                plain.into_iter().map(|(old, piece)| (old, compressor.compress(piece))).collect()
            })
            .await;
            for (old, piece) in compressed {
                self.pieces.insert(old, self.packer.add(Cargo::Content, &piece).await?.place);
            }
        }
        Ok(())
    }
}

fn new_place(
    victims: &HashSet<SegmentName>,
    moved: &HashMap<Place, Place>,
    place: Place,
) -> Option<Place> {
    moved.get(&place).copied().or((!victims.contains(&place.segment)).then_some(place))
}

impl Refers for Extent {
    fn piece(&self) -> Option<Reference> {
        Extent::piece(self)
    }

    fn follow(&mut self, mover: &Mover) {
        if let Self::Piece(piece) = self {
            piece.place = mover.new_place(piece.place).unwrap_or(piece.place);
        }
    }
}

impl Refers for Child {
    fn piece(&self) -> Option<Reference> {
        self.node.only_piece()
    }

    fn follow(&mut self, mover: &Mover) {
        mover.follow(&mut self.node);
    }
}
