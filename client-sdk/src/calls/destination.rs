//! The file that a download goes to. Another thread writes while the next chunks are checked.

use std::fs::{File, OpenOptions};
use std::io;
use std::path::PathBuf;

use futures_util::FutureExt;
use futures_util::future::{self, BoxFuture};
use ghostor_io::{blocking, files, start_blocking};
use tempfile::NamedTempFile;

const CHUNKS_PER_WRITE: usize = 32;

pub struct Destination {
    /// The file, once the write under way is done with it.
    file: BoxFuture<'static, io::Result<File>>,
    gathered: Vec<Vec<u8>>,
    /// `None` for a device or a pipe.
    draft: Option<(NamedTempFile, PathBuf)>,
}

impl Destination {
    pub async fn open(path: PathBuf) -> io::Result<Self> {
        blocking(move || {
            let existing = path.metadata().ok();
            if existing.as_ref().is_some_and(|status| !status.is_file()) {
                let file = OpenOptions::new().write(true).open(&path).map_err(files::at(&path))?;
                return Ok(Self::of(file, None));
            }
            // Through a symbolic link, to replace the file and not the link.
            let path = path.canonicalize().unwrap_or(path);
            let draft = files::draft_for(&path)?;
            if let Some(existing) = existing {
                draft.as_file().set_permissions(existing.permissions())?;
            }
            Ok(Self::of(draft.as_file().try_clone()?, Some((draft, path))))
        })
        .await
    }

    fn of(file: File, draft: Option<(NamedTempFile, PathBuf)>) -> Self {
        Self { file: future::ok(file).boxed(), gathered: Vec::new(), draft }
    }

    /// Nothing more may be written after an error.
    pub async fn write(&mut self, chunk: Vec<u8>) -> io::Result<()> {
        self.gathered.push(chunk);
        if self.gathered.len() == CHUNKS_PER_WRITE { self.hand_over().await } else { Ok(()) }
    }

    pub async fn finish(mut self) -> io::Result<()> {
        self.hand_over().await?;
        self.file.await?;
        let Some((draft, path)) = self.draft else { return Ok(()) };
        blocking(move || files::install(draft, &path)).await
    }

    async fn hand_over(&mut self) -> io::Result<()> {
        let (file, chunks) = ((&mut self.file).await?, std::mem::take(&mut self.gathered));
        let write = move || {
            files::write_pieces(&file, &chunks)?;
            if chunks.len() == CHUNKS_PER_WRITE {
                files::evict(&file);
            }
            Ok(file)
        };
        self.file = start_blocking(write).boxed();
        Ok(())
    }
}
