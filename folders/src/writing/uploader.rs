//! Turns a row of cut files into their contents: new pieces are compressed on all cores, and packed
//! in order.

use std::collections::{HashMap, HashSet, VecDeque};
use std::sync::Arc;

use async_trait::async_trait;
use ghostor_proto::Hash;

use super::holdings::Holdings;
use crate::chunker::{BUFFER_BYTES, Chunker, Cut};
use crate::error::{Error, Result};
use crate::pages::{Builder, Pages, Sink};
use crate::pieces::{Cargo, Compressed, Compressor, Packer, Piece, Reference, fetch};
use crate::root::Root;
use crate::store::Room;
use crate::task::{Task, width};
use crate::tree::{Content, Extent};

pub struct Uploader {
    pub chunker: Arc<Chunker>,
    pub holdings: Holdings,
    pub packer: Packer,
    pages: Pages,
    compressing: VecDeque<Task<Vec<Ready>>>,
    /// The pieces that are among those.
    promised: HashSet<Hash>,
    /// The extents so far of the file that has not ended.
    list: Option<Builder<Extent>>,
}

enum Ready {
    New(Compressed),
    /// The same as a new piece before it.
    Again(Hash),
    Held(Extent),
    EndOfFile,
}

impl Uploader {
    pub fn new(pages: Pages, root: Root, trusts_index: bool) -> Self {
        Self {
            chunker: Arc::new(Chunker::new(&root.secret)),
            holdings: Holdings::new(pages.clone(), root, trusts_index),
            packer: Packer::new(pages.store().clone(), Room::Paid),
            pages,
            compressing: VecDeque::new(),
            promised: HashSet::new(),
            list: None,
        }
    }

    pub fn is_within_a_file(&self) -> bool {
        self.list.is_some()
    }

    /// Forgets the files that were begun and not returned.
    pub fn start_afresh(&mut self) {
        self.compressing.clear();
        self.promised.clear();
        self.list = None;
    }

    /// Returns the files that are now complete, in order. They lag behind the cuts.
    pub async fn push(&mut self, cuts: Vec<Cut>) -> Result<Vec<Content>> {
        let piece = |cut: &Cut| match cut {
            Cut::Piece(piece) => Some((piece.hash, piece.bytes.len() as u32)),
            _ => None,
        };
        let known = self.holdings.find(&cuts.iter().filter_map(piece).collect::<Vec<_>>()).await?;
        let sorted: Vec<_> = cuts.into_iter().map(|cut| self.sort(cut, &known)).collect();
        self.compressing.push_back(Task::blocking(move || {
            let mut compressor = Compressor::default();
            let mut compress = |piece| Ready::New(compressor.compress(piece));
            sorted.into_iter().map(|cut| cut.unwrap_or_else(&mut compress)).collect()
        }));
        self.pack_until(width()).await
    }

    /// Returns the rest of the files that have ended.
    pub async fn drain(&mut self) -> Result<Vec<Content>> {
        self.pack_until(0).await
    }

    /// The same content, in segments that are still held. A piece that was pruned away is read back
    /// while its grace period lasts. Nothing may be waiting for [`Uploader::drain`].
    pub async fn rescue(&mut self, content: &Content) -> Result<Content> {
        if let Content::One(extent) = content
            && extent.piece().is_none_or(|piece| !self.holdings.is_gone(&piece))
        {
            return Ok(content.clone());
        }
        let unfinished = self.list.take();
        let (mut extents, mut batch) = (content.extents(&self.pages), Vec::new());
        while let Some(extent) = extents.next().await? {
            batch.push(extent);
            if batch.iter().map(|extent| extent.len() as usize).sum::<usize>() > BUFFER_BYTES {
                self.push_again(std::mem::take(&mut batch)).await?;
            }
        }
        self.push_again(batch).await?;
        self.drain().await?;
        let rescued = self.end_file().await?;
        self.list = unfinished;
        (rescued.id() == content.id()).then_some(rescued).ok_or(Error::Broken)
    }

    async fn push_again(&mut self, extents: Vec<Extent>) -> Result<()> {
        let pieces = extents.iter().filter_map(Extent::piece);
        let mut gone: Vec<_> = pieces.filter(|piece| self.holdings.is_gone(piece)).collect();
        let wanted: Vec<_> = gone.iter().map(|piece| (piece.hash, piece.len)).collect();
        let moved = self.holdings.find(&wanted).await?;
        gone.retain(|piece| !moved.contains_key(&piece.hash));
        let mut read_back = HashMap::new();
        for (piece, bytes) in gone.iter().zip(fetch(self.pages.store(), &gone).await?) {
            read_back.insert(piece.hash, Piece { hash: piece.hash, bytes: bytes? });
        }
        let cut = |extent: Extent| match extent.piece() {
            Some(piece) if read_back.contains_key(&piece.hash) => {
                Cut::Piece(read_back[&piece.hash].clone())
            }
            Some(piece) => Cut::Held(Extent::Piece(*moved.get(&piece.hash).unwrap_or(&piece))),
            None => Cut::Held(extent),
        };
        self.push(extents.into_iter().map(cut).collect()).await.map(drop)
    }

    /// An error is a piece that has to be compressed.
    fn sort(&mut self, cut: Cut, known: &HashMap<Hash, Reference>) -> Result<Ready, Piece> {
        match cut {
            Cut::EndOfFile => Ok(Ready::EndOfFile),
            Cut::Held(extent) => Ok(Ready::Held(extent)),
            Cut::Piece(piece) => match known.get(&piece.hash) {
                Some(reference) => Ok(Ready::Held(Extent::Piece(*reference))),
                None if self.promised.insert(piece.hash) => Err(piece),
                None => Ok(Ready::Again(piece.hash)),
            },
        }
    }

    async fn pack_until(&mut self, most_left: usize) -> Result<Vec<Content>> {
        let mut ended = Vec::new();
        while self.compressing.len() > most_left
            && let Some(batch) = self.compressing.pop_front()
        {
            for ready in batch.await {
                let extent = match ready {
                    Ready::New(piece) => {
                        let reference = self.packer.add(Cargo::Content, &piece).await?;
                        self.promised.remove(&piece.hash);
                        self.holdings.add(reference);
                        Extent::Piece(reference)
                    }
                    Ready::Again(hash) => {
                        Extent::Piece(self.holdings.fresh(&hash).ok_or(Error::Broken)?)
                    }
                    Ready::Held(extent) => extent,
                    Ready::EndOfFile => {
                        ended.push(self.end_file().await?);
                        continue;
                    }
                };
                let mut sink = StoredOnce(&mut self.holdings, &mut self.packer);
                self.list.get_or_insert_default().push(extent, &mut sink).await?;
            }
        }
        Ok(ended)
    }

    async fn end_file(&mut self) -> Result<Content> {
        let list = self.list.take().unwrap_or_default();
        Content::of(list, &mut StoredOnce(&mut self.holdings, &mut self.packer)).await
    }
}

/// Stores the pages of a file's list like its pieces, so that a small change adds few of them.
struct StoredOnce<'a>(&'a mut Holdings, &'a mut Packer);

#[async_trait]
impl Sink for StoredOnce<'_> {
    async fn write(&mut self, page: Piece) -> Result<Reference> {
        let known = self.0.find(&[(page.hash, page.bytes.len() as u32)]).await?;
        if let Some(reference) = known.get(&page.hash) {
            return Ok(*reference);
        }
        let reference = self.1.add_plain(Cargo::Tree, page).await?;
        self.0.add(reference);
        Ok(reference)
    }
}
