//! A bucket is a prefix of names. A local file stands for it, so that it is there while it is empty.

use std::collections::BTreeSet;
use std::io::ErrorKind;
use std::path::PathBuf;

use s3s::path::check_bucket_name;
use s3s::{S3Result, s3_error};

use crate::Store;
use crate::errors::{from_io, from_sdk};
use crate::listing::Query;

/// The longest name that Ghostor has.
const MAX_NAME_BYTES: usize = 1024;

pub fn name_of(bucket: &str, key: &str) -> S3Result<String> {
    let name = Some(format!("{bucket}/{key}")).filter(|name| name.len() <= MAX_NAME_BYTES);
    name.ok_or_else(|| {
        s3_error!(KeyTooLongError, "bucket and key may have {MAX_NAME_BYTES} bytes together")
    })
}

impl Store {
    pub(crate) async fn create_bucket(&self, bucket: &str) -> S3Result<()> {
        tokio::fs::write(self.marker(bucket)?, b"").await.map_err(from_io)
    }

    pub(crate) async fn require_bucket(&self, bucket: &str) -> S3Result<()> {
        if tokio::fs::try_exists(self.marker(bucket)?).await.map_err(from_io)? {
            return Ok(());
        }
        // Names that were made some other way make a bucket too, which then outlasts them.
        if self.is_empty(bucket).await? {
            Err(s3_error!(NoSuchBucket))
        } else {
            self.create_bucket(bucket).await
        }
    }

    pub(crate) async fn delete_bucket(&self, bucket: &str) -> S3Result<()> {
        if !self.is_empty(bucket).await? {
            return Err(s3_error!(BucketNotEmpty));
        }
        tokio::fs::remove_file(self.marker(bucket)?).await.map_err(|error| match error.kind() {
            ErrorKind::NotFound => s3_error!(NoSuchBucket),
            _ => from_io(error),
        })
    }

    pub(crate) async fn buckets(&self) -> S3Result<BTreeSet<String>> {
        let top = self
            .walk("", &Query { prefix: "", delimiter: Some("/"), after: "", most: usize::MAX })
            .await?;
        let mut names: BTreeSet<String> =
            top.prefixes.iter().map(|prefix| prefix.trim_end_matches('/').into()).collect();
        let mut markers = tokio::fs::read_dir(&self.folder).await.map_err(from_io)?;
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
            .then(|| self.folder.join(bucket))
            .ok_or_else(|| s3_error!(InvalidBucketName))
    }
}
