use std::fs::{DirEntry, File};
use std::io::{self, Read, Seek, SeekFrom};
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use ghostor_io::{blocking, files};
use ghostor_proto::content::PART_BYTES;

use super::{BlobId, Blobs, refuses_writes};

/// Blobs as files, spread over 256 folders.
pub struct FileBlobs {
    root: PathBuf,
    /// The folders whose names are known to be durable.
    is_named: [AtomicBool; 256],
}

impl FileBlobs {
    pub fn open(root: &Path) -> io::Result<Self> {
        files::create_dir(root)?;
        Ok(Self { root: root.into(), is_named: [const { AtomicBool::new(false) }; 256] })
    }

    fn folder(&self, shard: u8) -> PathBuf {
        self.root.join(hex::encode([shard]))
    }

    fn path(&self, blob: BlobId) -> PathBuf {
        self.root.join(blob.to_string())
    }
}

#[async_trait]
impl Blobs for FileBlobs {
    async fn put(&self, blob: BlobId, pieces: Vec<Bytes>) -> io::Result<()> {
        let (folder, path) = (self.folder(blob.0[0]), self.path(blob));
        let is_named = &self.is_named[usize::from(blob.0[0])];
        let was_named = is_named.load(Ordering::Acquire);
        // No draft and rename: nothing refers to the blob until this has returned.
        let written = blocking(move || {
            if !was_named {
                files::create_dir(&folder)?;
                // Another upload may have just made the folder, and not yet synced its name.
                files::sync_parent(&folder)?;
            }
            let file = files::open_private(&path)?;
            files::write_pieces(&file, &pieces)?;
            file.sync_all()?;
            // Part of something large, which would push all else out of the cache.
            if pieces.iter().map(Bytes::len).sum::<usize>() > PART_BYTES {
                files::evict(&file);
            }
            files::sync_parent(&path)
        })
        .await;
        is_named.store(written.is_ok(), Ordering::Release);
        written
    }

    async fn read(&self, blob: BlobId, range: Range<usize>) -> io::Result<Bytes> {
        let path = self.path(blob);
        blocking(move || {
            // This way the buffer is not zeroed first.
            let (mut file, mut bytes) = (File::open(path)?, Vec::with_capacity(range.len()));
            file.seek(SeekFrom::Start(range.start as u64))?;
            match file.take(range.len() as u64).read_to_end(&mut bytes)? {
                read if read == range.len() => Ok(bytes.into()),
                _ => Err(io::ErrorKind::UnexpectedEof.into()),
            }
        })
        .await
    }

    async fn list(&self, shard: u8, age: Duration) -> io::Result<Vec<BlobId>> {
        let folder = self.folder(shard);
        let old_blob = move |entry: DirEntry| {
            let blob = BlobId::in_shard(shard, entry.file_name().as_encoded_bytes())?;
            (entry.metadata().ok()?.modified().ok()?.elapsed().unwrap_or_default() >= age)
                .then_some(blob)
        };
        blocking(move || match folder.read_dir() {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(Vec::new()),
            entries => Ok(entries?.flatten().filter_map(old_blob).collect()),
        })
        .await
    }

    async fn delete(&self, blob: BlobId) -> io::Result<()> {
        let path = self.path(blob);
        blocking(move || files::remove(&path)).await
    }

    async fn try_writing(&self, _: Duration) -> io::Result<()> {
        let root = self.root.clone();
        blocking(move || {
            let allowed = rustix::fs::access(&root, rustix::fs::Access::WRITE_OK);
            allowed.map_err(|error| refuses_writes(files::at(&root)(error.into())))
        })
        .await
    }
}
