//! The id that a local file's content would have in a folder, with nothing uploaded.

use std::fs::File;
use std::io;

use async_trait::async_trait;
use futures_util::FutureExt;
use ghostor_proto::Hash;
use ghostor_proto::segment::SegmentName;

use super::feed::read_cuts;
use super::unix::Status;
use crate::chunker::{Chunker, Cut};
use crate::error::Result;
use crate::pages::{Builder, Sink};
use crate::pieces::{Piece, Place, Reference, SegmentKey, TAG_BYTES};
use crate::tree::{Content, Extent};

/// It fails if the file changes while it is read.
pub fn identify(chunker: &Chunker, file: &File) -> io::Result<(Status, Hash)> {
    let mut list = Builder::default();
    let status = read_cuts(chunker, file, |cuts, _, _| {
        cuts.into_iter().try_for_each(|cut| match cut {
            Cut::Piece(piece) => at_once(list.push(Extent::Piece(unplaced(&piece)), &mut Nowhere)),
            Cut::Held(extent) => at_once(list.push(extent, &mut Nowhere)),
            Cut::EndOfFile => Ok(()),
        })
    })?;
    Ok((status, at_once(Content::of(list, &mut Nowhere))?.id()))
}

/// No id depends on a place.
fn unplaced(piece: &Piece) -> Reference {
    let (segment, key, stored) = (SegmentName([0; 32]), SegmentKey([0; 32]), TAG_BYTES as u32 + 1);
    let place = Place { segment, key, offset: 0, stored };
    Reference { place, len: piece.bytes.len() as u32, hash: piece.hash }
}

struct Nowhere;

#[async_trait]
impl Sink for Nowhere {
    async fn write(&mut self, page: Piece) -> Result<Reference> {
        Ok(unplaced(&page))
    }
}

/// [`Nowhere`] never waits.
fn at_once<T>(work: impl Future<Output = Result<T>>) -> io::Result<T> {
    work.now_or_never().ok_or(io::ErrorKind::WouldBlock)?.map_err(io::Error::other)
}
