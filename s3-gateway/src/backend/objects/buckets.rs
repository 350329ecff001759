//! A bucket is a prefix of names. A local file stands for it, so that it is there while it is
//! empty, and holds its date.

use std::collections::BTreeSet;
use std::io::{self, ErrorKind, Read, Write};
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use s3s::path::check_bucket_name;
use s3s::{S3Result, s3_error};

use super::Objects;
use crate::attributes;
use crate::errors::{from_io, from_sdk};
use crate::page::Query;

const NAMES_PER_PAGE: usize = 1000;
/// A marker is one line: this, and the bucket's date in seconds.
const MARKER_START: &str = "ghostor-bucket 1 ";

impl Objects {
    /// One that is there already keeps its date.
    pub(super) async fn mark(&self, bucket: &str) -> S3Result<()> {
        let (folder, marker) = (self.markers.clone(), self.marker(bucket)?);
        if tokio::fs::try_exists(&marker).await.map_err(from_io)? {
            return Ok(());
        }
        let date = self.first_write(bucket).await?;
        blocking(move || write_marker(&folder, &marker, date)).await.map_err(from_io)
    }

    pub(super) async fn exists(&self, bucket: &str) -> S3Result<bool> {
        if tokio::fs::try_exists(self.marker(bucket)?).await.map_err(from_io)? {
            return Ok(true);
        }
        if self.is_empty(bucket).await? {
            return Ok(false);
        }
        // Names that were made some other way make a bucket too, which then outlasts them.
        self.mark(bucket).await.map(|()| true)
    }

    pub(super) async fn unmark(&self, bucket: &str) -> S3Result<()> {
        if !self.is_empty(bucket).await? {
            return Err(s3_error!(BucketNotEmpty));
        }
        tokio::fs::remove_file(self.marker(bucket)?).await.map_err(|error| match error.kind() {
            ErrorKind::NotFound => s3_error!(NoSuchBucket),
            _ => from_io(error),
        })
    }

    /// `None` if there is no such bucket.
    pub(super) async fn marked_date(&self, bucket: &str) -> S3Result<Option<SystemTime>> {
        if !self.exists(bucket).await? {
            return Ok(None);
        }
        let marker = self.marker(bucket)?;
        match blocking(move || read_marker(&marker)).await {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
            date => date.map(Some).map_err(from_io),
        }
    }

    /// The earliest write that the catalog shows in the bucket, or else the present.
    async fn first_write(&self, bucket: &str) -> S3Result<SystemTime> {
        let (root, mut earliest, mut next) =
            (format!("{bucket}/"), SystemTime::now(), Some(String::new()));
        while let Some(after) = next {
            let query = Query { prefix: "", delimiter: None, after: &after, most: NAMES_PER_PAGE };
            let page = self.walk(&root, &query).await?;
            let seen = page.keys.iter().filter_map(|(_, listing)| listing.last_seen.as_ref());
            let times =
                seen.filter_map(|seen| attributes::written_at(&seen.metadata, seen.modified));
            (earliest, next) = (times.fold(earliest, SystemTime::min), page.next);
        }
        Ok(earliest)
    }

    pub(super) async fn buckets(&self) -> S3Result<BTreeSet<String>> {
        let top = self
            .walk("", &Query { prefix: "", delimiter: Some("/"), after: "", most: usize::MAX })
            .await?;
        let mut names: BTreeSet<String> =
            top.prefixes.iter().map(|prefix| prefix.trim_end_matches('/').into()).collect();
        let mut markers = tokio::fs::read_dir(&self.markers).await.map_err(from_io)?;
        while let Some(marker) = markers.next_entry().await.map_err(from_io)? {
            names.insert(marker.file_name().to_string_lossy().into());
        }
        names.retain(|name| check_bucket_name(name));
        Ok(names)
    }

    async fn is_empty(&self, bucket: &str) -> S3Result<bool> {
        let prefix = format!("{bucket}/");
        Ok(self.user.list_page(&prefix, &prefix, 1).await.map_err(from_sdk)?.is_empty())
    }

    fn marker(&self, bucket: &str) -> S3Result<PathBuf> {
        check_bucket_name(bucket)
            .then(|| self.markers.join(bucket))
            .ok_or_else(|| s3_error!(InvalidBucketName))
    }
}

async fn blocking<T: Send + 'static>(
    work: impl FnOnce() -> io::Result<T> + Send + 'static,
) -> io::Result<T> {
    tokio::task::spawn_blocking(work).await?
}

fn write_marker(folder: &Path, marker: &Path, date: SystemTime) -> io::Result<()> {
    let mut file = tempfile::NamedTempFile::new_in(folder)?;
    writeln!(file, "{MARKER_START}{}", attributes::in_seconds(date))?;
    match file.persist_noclobber(marker) {
        Err(failed) if failed.error.kind() != ErrorKind::AlreadyExists => Err(failed.error),
        _ => Ok(()),
    }
}

fn read_marker(marker: &Path) -> io::Result<SystemTime> {
    let (file, mut bytes) = (std::fs::File::open(marker)?, Vec::new());
    (&file).take(64).read_to_end(&mut bytes)?;
    let line = String::from_utf8_lossy(&bytes);
    match line.strip_prefix(MARKER_START).and_then(|date| attributes::time_in(date.trim_end())) {
        Some(date) => Ok(date),
        None if line.starts_with("ghostor-bucket ") && !line.starts_with(MARKER_START) => Err(
            io::Error::other(format!("{} has a newer format; upgrade Ghostor", marker.display())),
        ),
        // An earlier gateway's marker is empty, and the file's own time is the best there is.
        None => {
            let seconds = attributes::in_seconds(file.metadata()?.modified()?);
            Ok(attributes::time_in(&seconds).unwrap_or(SystemTime::UNIX_EPOCH))
        }
    }
}
