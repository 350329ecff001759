//! What a later process needs to resume, or to discard, an upload that broke off.
//!
//! `uploads/OBJECT-ID` is a frame with the upload's id and data key, then the root of each part
//! that was sent. Whoever is uploading holds its lock.

use std::fs::File;
use std::io::{self, Read};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::PathBuf;
use std::sync::Arc;

use borsh::{BorshDeserialize, BorshSerialize};
use ghostor_io::{blocking, files};
use ghostor_proto::crypto::Secret;
use ghostor_proto::wire::{UploadId, frame};
use ghostor_proto::{Format, Hash, ObjectId};
use zeroize::Zeroizing;

use super::Home;

/// Above the record of the largest object.
const MAX_RECORD_BYTES: u64 = 4 << 20;

#[derive(Clone, BorshSerialize, BorshDeserialize)]
pub(crate) struct Begun {
    pub id: UploadId,
    /// The source's fingerprint and the data key; `None` if the upload can only be discarded.
    pub resume: Option<(Hash, Secret)>,
}

ghostor_proto::formats!(Begun = "upload");

pub(crate) struct UploadRecord {
    /// `None` if another process is uploading to the same object; nothing is recorded then.
    file: Option<Arc<File>>,
    path: PathBuf,
    len: u64,
    pub begun: Option<Begun>,
    pub sent: Vec<Hash>,
}

impl UploadRecord {
    pub async fn open(home: &Home, object: ObjectId) -> io::Result<Self> {
        let folder = home.folder().join("uploads");
        blocking(move || {
            files::create_dir(&folder)?;
            let path = folder.join(object.to_string());
            // The holder before may have removed the file between our opening and our locking.
            let is_linked = |file: &File| file.metadata().is_ok_and(|status| status.nlink() > 0);
            let file = files::try_lock(&path)?.filter(is_linked);
            let mut bytes = Zeroizing::new(Vec::new());
            if let Some(file) = &file {
                file.take(MAX_RECORD_BYTES).read_to_end(&mut bytes)?;
            }
            let (begun, sent, len) =
                parse(&bytes).map_or((None, Vec::new(), 0), |p| (Some(p.0), p.1, p.2));
            Ok(Self { file: file.map(Arc::new), path, len, begun, sent })
        })
        .await
    }

    pub async fn begin(&mut self, begun: Begun) -> io::Result<()> {
        let bytes = Zeroizing::new(frame(&begun));
        (self.len, self.sent, self.begun) = (0, Vec::new(), Some(begun));
        self.append(bytes).await
    }

    /// Must be durable before the part is sent. Otherwise a later run could send other plaintext
    /// under the same key and nonce, and the server would learn the difference.
    pub async fn will_send(&mut self, root: Hash) -> io::Result<()> {
        self.sent.push(root);
        self.append(Zeroizing::new(root.0.to_vec())).await
    }

    pub fn remove(self) {
        if self.file.is_some() {
            // A record that stays costs the next upload one call to discard nothing.
            let _ = files::remove(&self.path);
        }
    }

    async fn append(&mut self, bytes: Zeroizing<Vec<u8>>) -> io::Result<()> {
        let Some(file) = self.file.clone() else { return Ok(()) };
        let offset = self.len;
        self.len += bytes.len() as u64;
        let write = move || {
            file.set_len(offset)?;
            file.write_all_at(&bytes, offset)?;
            file.sync_data()
        };
        blocking(write).await.map_err(files::at(&self.path))
    }
}

/// The start, the roots, and the length without a torn last root, whose part was never sent.
fn parse(bytes: &[u8]) -> Option<(Begun, Vec<Hash>, u64)> {
    let (len, rest) = bytes.split_first_chunk()?;
    let (begun, roots) = rest.split_at_checked(u32::from_le_bytes(*len) as usize)?;
    let (roots, torn) = roots.as_chunks();
    let roots = roots.iter().copied().map(Hash).collect();
    Some((Begun::decode(begun).ok()?, roots, (bytes.len() - torn.len()) as u64))
}
