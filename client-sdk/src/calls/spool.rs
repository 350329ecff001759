//! The ciphertext of loose segments, in case the server lets one expire before its COMMIT. The files
//! have no name, so they go with the process however that ends.

use std::collections::HashMap;
use std::fs::File;
use std::io::{self, Write};
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use bytes::Bytes;
use ghostor_io::{blocking, files};
use ghostor_proto::content::ContentId;
use ghostor_proto::segment::{SegmentName, segment_id};

#[derive(Clone)]
pub struct Segment {
    pub name: SegmentName,
    pub id: ContentId,
    pub bytes: Bytes,
}

type Kept = HashMap<SegmentName, (ContentId, Arc<File>)>;

pub struct Spool {
    home: PathBuf,
    kept: Mutex<Kept>,
    total: AtomicU64,
}

impl Spool {
    pub fn new(home: PathBuf) -> Self {
        Self { home, kept: Mutex::default(), total: AtomicU64::new(0) }
    }

    /// The bytes of all segments that it has ever kept.
    pub fn total(&self) -> u64 {
        self.total.load(Relaxed)
    }

    pub async fn keep(&self, name: SegmentName, bytes: Bytes) -> io::Result<Segment> {
        let (home, content) = (self.home.clone(), bytes.clone());
        let written = blocking(move || {
            let mut file = tempfile::tempfile_in(home)?;
            file.write_all(&content).map(|()| (segment_id(&content), file))
        });
        let (id, file) = written.await.map_err(files::at(&self.home))?;
        self.total.fetch_add(id.len, Relaxed);
        self.kept().insert(name, (id, Arc::new(file)));
        Ok(Segment { name, id, bytes })
    }

    pub async fn find(&self, name: SegmentName) -> io::Result<Option<Segment>> {
        let Some((id, file)) = self.kept().get(&name).cloned() else { return Ok(None) };
        let read = blocking(move || {
            let mut bytes = vec![0; id.len as usize];
            file.read_exact_at(&mut bytes, 0).map(|()| bytes.into())
        });
        Ok(Some(Segment { name, id, bytes: read.await.map_err(files::at(&self.home))? }))
    }

    pub fn forget(&self, names: &[SegmentName]) {
        let mut kept = self.kept();
        let _closed_once_unlocked: Vec<_> = names.iter().map(|name| kept.remove(name)).collect();
        drop(kept);
    }

    fn kept(&self) -> MutexGuard<'_, Kept> {
        self.kept.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
