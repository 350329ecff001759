//! Where an upload's parts wait: one file with no name, under a key that is only in memory. When the
//! process ends, both are gone.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use bytes::Bytes;
use dryoc::classic::crypto_secretbox::{
    crypto_secretbox_easy, crypto_secretbox_keygen, crypto_secretbox_open_easy,
};
use futures_util::stream::{self, StreamExt};
use tokio::io::AsyncReadExt;
use tokio::task::spawn_blocking;
use tokio_util::io::StreamReader;
use zeroize::Zeroizing;

use crate::checked::Pieces;

const BLOCK_BYTES: usize = 1 << 20;
const TAG_BYTES: usize = 16;

pub struct Spool {
    file: File,
    key: Zeroizing<[u8; 32]>,
    /// No place is written twice, so a place can be a nonce.
    end: AtomicU64,
}

#[derive(Clone, Copy)]
pub struct Block {
    place: u64,
    len: usize,
}

impl Spool {
    pub fn new(folder: &Path) -> io::Result<Arc<Self>> {
        let (file, key) = (tempfile::tempfile_in(folder)?, crypto_secretbox_keygen().into());
        Ok(Arc::new(Self { file, key, end: AtomicU64::new(0) }))
    }

    pub async fn write(self: &Arc<Self>, content: Pieces) -> io::Result<Vec<Block>> {
        let (mut content, mut blocks) = (StreamReader::new(content), Vec::new());
        loop {
            let (mut plaintext, spool) = (Vec::with_capacity(BLOCK_BYTES), self.clone());
            if (&mut content).take(BLOCK_BYTES as u64).read_to_end(&mut plaintext).await? == 0 {
                return Ok(blocks);
            }
            blocks.push(spawn_blocking(move || spool.write_block(&plaintext)).await??);
        }
    }

    pub fn read(self: Arc<Self>, blocks: Vec<Block>) -> Pieces {
        let read = move |block| {
            let spool = self.clone();
            async move { spawn_blocking(move || spool.read_block(block)).await? }
        };
        stream::iter(blocks).then(read).boxed()
    }

    fn write_block(&self, plaintext: &[u8]) -> io::Result<Block> {
        let mut sealed = vec![0; TAG_BYTES + plaintext.len()];
        let place = self.end.fetch_add(sealed.len() as u64, Ordering::Relaxed);
        crypto_secretbox_easy(&mut sealed, plaintext, &nonce(place), &self.key)
            .map_err(io::Error::other)?;
        self.file.write_all_at(&sealed, place).map(|()| Block { place, len: plaintext.len() })
    }

    fn read_block(&self, Block { place, len }: Block) -> io::Result<Bytes> {
        let (mut sealed, mut plaintext) = (vec![0; TAG_BYTES + len], vec![0; len]);
        self.file.read_exact_at(&mut sealed, place)?;
        crypto_secretbox_open_easy(&mut plaintext, &sealed, &nonce(place), &self.key)
            .map_err(|_| io::Error::other("a part has been damaged on the gateway's disk"))?;
        Ok(plaintext.into())
    }
}

fn nonce(place: u64) -> [u8; 24] {
    let mut nonce = [0; 24];
    nonce[..8].copy_from_slice(&place.to_le_bytes());
    nonce
}

#[cfg(test)]
mod tests {
    use futures_util::TryStreamExt;

    use super::*;

    #[tokio::test]
    async fn what_waits_on_disk_is_unreadable_and_cannot_be_changed() {
        let (spool, secret) =
            (Spool::new(&std::env::temp_dir()).unwrap(), Bytes::from(vec![b'x'; 2 * BLOCK_BYTES]));
        let blocks = spool.write(stream::iter([Ok(secret.clone())]).boxed()).await.unwrap();
        let read = || spool.clone().read(blocks.clone()).try_collect::<Vec<_>>();
        assert!(read().await.unwrap().concat() == secret);

        let mut on_disk = vec![0; 2 * (BLOCK_BYTES + TAG_BYTES)];
        spool.file.read_exact_at(&mut on_disk, 0).unwrap();
        let (first, second) = on_disk.split_at(BLOCK_BYTES + TAG_BYTES);
        assert!(first != second && !on_disk.windows(8).any(|run| run == b"xxxxxxxx"));
        spool.file.write_all_at(&[!on_disk[99]], 99).unwrap();
        assert!(read().await.is_err());
    }
}
