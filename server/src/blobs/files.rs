use std::fs::File;
use std::io::{self, Write};
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use async_trait::async_trait;
use bytes::Bytes;
use ghostor_io::{blocking, files};

use super::{BlobId, Blobs};

/// Blobs as files, spread over 256 folders.
pub struct FileBlobs {
    root: PathBuf,
}

impl FileBlobs {
    pub fn open(root: &Path) -> io::Result<Self> {
        files::create_dir(root)?;
        Ok(Self { root: root.into() })
    }

    fn folder(&self, blob: BlobId) -> PathBuf {
        self.root.join(hex::encode(&blob.0[..1]))
    }

    fn path(&self, blob: BlobId) -> PathBuf {
        self.folder(blob).join(hex::encode(&blob.0[1..]))
    }
}

#[async_trait]
impl Blobs for FileBlobs {
    async fn put(&self, blob: BlobId, pieces: Vec<Bytes>) -> io::Result<()> {
        let (folder, path) = (self.folder(blob), self.path(blob));
        // No draft and rename: nothing refers to the blob until this has returned.
        blocking(move || {
            files::create_dir(&folder)?;
            let mut file = files::open_private(&path)?;
            pieces.iter().try_for_each(|piece| file.write_all(piece))?;
            file.sync_all()?;
            // Another upload may have just made the folder, and not yet synced its name.
            files::sync_parent(&folder)?;
            files::sync_parent(&path)
        })
        .await
    }

    async fn read(&self, blob: BlobId, range: Range<usize>) -> io::Result<Bytes> {
        let path = self.path(blob);
        blocking(move || {
            let mut bytes = vec![0; range.len()];
            File::open(path)?.read_exact_at(&mut bytes, range.start as u64)?;
            Ok(bytes.into())
        })
        .await
    }

    async fn delete(&self, blob: BlobId) -> io::Result<()> {
        let path = self.path(blob);
        blocking(move || files::remove(&path)).await
    }
}
