//! A backup file: frames of one [`Piece`] each, every one followed by the hash of all so far. So
//! damage is noticed before a piece is used, and a file that is cut short lacks its `End`.

use std::io;

use borsh::{BorshDeserialize, BorshSerialize};
use ghostor_proto::wire::frame;
use ghostor_proto::{Format, Hash};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use zeroize::Zeroizing;

use crate::blobs::BlobId;
use crate::records::Batch;

/// Above a blob, and above a batch that ends with the largest row.
const MAX_FRAME_BYTES: u32 = 8 << 20;

#[derive(BorshSerialize, BorshDeserialize)]
pub enum Piece {
    /// A small file, with its path in the data folder.
    File(String, Vec<u8>),
    /// Later ones replace and delete the rows of earlier ones.
    Rows(Batch),
    Blob(BlobId, Vec<u8>),
    End,
}

ghostor_proto::formats!(Piece = "backup");

pub struct Writer<'a> {
    to: &'a mut (dyn AsyncWrite + Send + Unpin),
    so_far: Hash,
}

impl<'a> Writer<'a> {
    pub fn new(to: &'a mut (dyn AsyncWrite + Send + Unpin)) -> Self {
        Self { to, so_far: Hash::ZERO }
    }

    pub async fn write(&mut self, piece: &Piece) -> io::Result<()> {
        let bytes = Zeroizing::new(frame(piece));
        self.so_far = chained(self.so_far, &bytes[4..]);
        self.to.write_all(&bytes).await?;
        self.to.write_all(&self.so_far.0).await
    }

    pub async fn finish(mut self) -> io::Result<()> {
        self.write(&Piece::End).await?;
        self.to.flush().await
    }
}

pub struct Reader<R> {
    from: R,
    so_far: Hash,
}

impl<R: AsyncRead + Unpin> Reader<R> {
    pub fn new(from: R) -> Self {
        Self { from, so_far: Hash::ZERO }
    }

    pub async fn next(&mut self) -> io::Result<Piece> {
        let (mut recorded, bytes) = ([0; 32], read_frame(&mut self.from).await?);
        // Before the hash, so that a newer version is called that, however it is framed.
        let piece = Piece::decode(&bytes).map_err(io::Error::other)?;
        self.from.read_exact(&mut recorded).await?;
        self.so_far = chained(self.so_far, &bytes);
        (self.so_far.0 == recorded).then_some(piece).ok_or(io::Error::other("it is damaged"))
    }
}

fn chained(before: Hash, bytes: &[u8]) -> Hash {
    Hash::of("backup-so-far", &[&before.0, bytes])
}

pub async fn read_frame(from: &mut (impl AsyncRead + Unpin)) -> io::Result<Zeroizing<Vec<u8>>> {
    let len = from.read_u32_le().await?;
    if len > MAX_FRAME_BYTES {
        return Err(io::Error::other("it is damaged, or not in Ghostor's format"));
    }
    let mut bytes = Zeroizing::new(vec![0; len as usize]);
    from.read_exact(&mut bytes).await?;
    Ok(bytes)
}
