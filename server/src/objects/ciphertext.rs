//! The ciphertext after a call's envelope, hashed while it comes in.

use bytes::Bytes;
use ghostor_io::start_blocking;
use ghostor_proto::content::{SEALED_CHUNK_BYTES, leaf};
use ghostor_proto::{Hash, Rejection};

use crate::gate::Intake;

/// Up to this many chunks are hashed in place, each while it is still in the cache. For more, it
/// pays to wake other threads.
const FEW_CHUNKS: usize = 16;
const CHUNKS_PER_THREAD: usize = 8;

#[derive(Default)]
pub struct Ciphertext {
    pub(super) chunks: Vec<Bytes>,
    pub(super) leaves: Vec<Hash>,
}

impl Ciphertext {
    pub async fn receive(intake: &mut Intake<'_>, len: usize) -> Result<Self, Rejection> {
        let (mut received, mut hashing) = (Self::default(), Vec::new());
        let count = len.div_ceil(SEALED_CHUNK_BYTES);
        // The last few are hashed here in any case: there is nothing left to receive meanwhile.
        let handed_over = match count {
            ..=FEW_CHUNKS => 0,
            _ => (count - 1) / CHUNKS_PER_THREAD * CHUNKS_PER_THREAD,
        };
        for index in 0..count {
            let chunk =
                intake.next(SEALED_CHUNK_BYTES.min(len - index * SEALED_CHUNK_BYTES)).await?;
            received.leaves.extend((index >= handed_over).then(|| leaf(&chunk)));
            received.chunks.push(chunk);
            if index < handed_over && (index + 1) % CHUNKS_PER_THREAD == 0 {
                let batch = received.chunks[index + 1 - CHUNKS_PER_THREAD..].to_vec();
                hashing.push(start_blocking(move || -> Vec<Hash> {
                    batch.iter().map(|chunk| leaf(chunk)).collect()
                }));
            }
        }
        let mut earlier = Vec::new();
        for batch in hashing {
            earlier.extend(batch.await);
        }
        received.leaves.splice(..0, earlier);
        Ok(received)
    }
}
