//! `bucket/key` is the object of that name. Listings come from the home's own names.

mod buckets;

use std::collections::BTreeSet;
use std::path::PathBuf;
use std::time::SystemTime;

use async_trait::async_trait;
use bytes::Bytes;
use futures_util::stream::{self, StreamExt, TryStreamExt};
use ghostor_sdk::{
    Download, Error, GetOptions, Listing, Metadata, ObjectId, ObjectInfo, PutOptions, Summary, User,
};
use s3s::dto::Range;
use s3s::{S3Error, S3ErrorCode, S3Result, s3_error};
use tokio::sync::Semaphore;
use tokio_util::io::StreamReader;

use super::{Backend, Expected, Facts, STREAMS_AT_ONCE, Source, Target};
use crate::attributes::{self, Info};
use crate::checked::Pieces;
use crate::conditions::{Conditions, resolve};
use crate::errors::from_sdk;
use crate::page::{Page, Query};

/// The longest name that Ghostor has.
const MAX_NAME_BYTES: usize = 1024;
const NAMES_PER_READ: usize = 256;
/// How often a read starts over because the object changed after it was looked at.
const MAX_TRIES: u32 = 8;

pub struct Objects {
    user: User,
    /// Holds a file for each bucket.
    markers: PathBuf,
    writes: Semaphore,
}

#[async_trait]
impl Backend for Objects {
    async fn create_bucket(&self, bucket: &str) -> S3Result<()> {
        self.mark(bucket).await
    }

    async fn require_bucket(&self, bucket: &str) -> S3Result<()> {
        self.exists(bucket).await?.then_some(()).ok_or_else(|| s3_error!(NoSuchBucket))
    }

    async fn delete_bucket(&self, bucket: &str) -> S3Result<()> {
        self.unmark(bucket).await
    }

    async fn bucket_names(&self) -> S3Result<BTreeSet<String>> {
        self.buckets().await
    }

    async fn date_of(&self, bucket: &str) -> S3Result<Option<SystemTime>> {
        self.marked_date(bucket).await
    }

    fn check_key(&self, bucket: &str, key: &str) -> S3Result<()> {
        name_of(bucket, key).map(drop)
    }

    async fn list(&self, bucket: &str, query: &Query<'_>) -> S3Result<Page<Info>> {
        self.require_bucket(bucket).await?;
        let (page, mut keys) = (self.walk(&format!("{bucket}/"), query).await?, Vec::new());
        for (key, listing) in &page.keys {
            let summary = self.summary_of(listing).await?;
            keys.extend(summary.map(|seen| (key.clone(), info_of(listing.object_id, seen))));
        }
        Ok(page.with_keys(keys))
    }

    async fn stat(&self, bucket: &str, key: &str) -> S3Result<Info> {
        Ok(described(&self.look(bucket, key).await?))
    }

    /// A condition, or a range from the end, takes a look first. Hanging up on a download that turns
    /// out not to be wanted would show the server that this client has that version.
    async fn read(
        &self,
        bucket: &str,
        key: &str,
        range: Option<Range>,
        conditions: &Conditions,
    ) -> S3Result<Source> {
        let must_look = !conditions.is_empty() || matches!(range, Some(Range::Suffix { .. }));
        for _ in 0..MAX_TRIES {
            let seen = if must_look { Some(self.look(bucket, key).await?) } else { None };
            seen.iter().try_for_each(|info| conditions.require(&described(info)))?;
            let wanted =
                range.map(|range| resolve(range, seen.as_ref().map_or(u64::MAX, |info| info.size)));
            let options =
                wanted.transpose()?.into_iter().fold(GetOptions::default(), GetOptions::range);
            match self.user.download(&name_of(bucket, key)?, options).await {
                Ok(download) if seen.is_none_or(|seen| seen.version == download.info().version) => {
                    return Ok(Source {
                        info: described(download.info()),
                        content: pieces_of(download),
                    });
                }
                Ok(mut outdated) => {
                    outdated.write_to(&mut tokio::io::sink()).await.map_err(from_sdk)?
                }
                Err(error) => return Err(self.explain(bucket, error).await),
            }
        }
        Err(from_sdk(Error::Contended))
    }

    async fn write(
        &self,
        Target { bucket, key, expected }: Target,
        metadata: Metadata,
        facts: Facts,
        content: Pieces,
    ) -> S3Result<()> {
        let name = name_of(&bucket, &key)?;
        self.require_bucket(&bucket).await?;
        let options = match expected {
            Expected::Anything => PutOptions::default(),
            Expected::Nothing => PutOptions::default().if_absent(),
            // It is turned into the version that has it, which the server compares as it commits.
            Expected::Matching(etag) => {
                let info = self.look(&bucket, &key).await?;
                Conditions::matching(etag).require(&described(&info))?;
                PutOptions::default().if_version(info.version)
            }
        };
        let options =
            metadata.into_iter().fold(options, |all, (key, value)| all.metadata(key, value));
        let (_turn, content) = (self.writes.acquire().await, StreamReader::new(content));
        let written = self.user.put_stream(&name, content, options.metadata_at_end(facts));
        written.await.map(drop).map_err(from_sdk)
    }

    async fn delete(&self, bucket: &str, key: &str) -> S3Result<()> {
        self.require_bucket(bucket).await?;
        match self.user.delete(&name_of(bucket, key)?).await {
            Ok(_) | Err(Error::NotFound(_)) => Ok(()),
            Err(error) => Err(from_sdk(error)),
        }
    }

    fn deletes_at_once(&self) -> usize {
        STREAMS_AT_ONCE
    }
}

impl Objects {
    pub fn new(user: User, markers: PathBuf) -> Self {
        Self { user, markers, writes: Semaphore::new(STREAMS_AT_ONCE) }
    }

    /// Goes through the names under `root`, with that left off.
    async fn walk(&self, root: &str, query: &Query<'_>) -> S3Result<Page<Listing>> {
        let (within, mut cursor) =
            (format!("{root}{}", query.prefix), format!("{root}{}", query.after));
        let mut page = query.empty_page();
        loop {
            let names =
                self.user.list_page(&within, &cursor, NAMES_PER_READ).await.map_err(from_sdk)?;
            if names.is_empty() {
                return Ok(page);
            }
            for listing in names {
                let key = listing.name.strip_prefix(root).unwrap_or_default().to_owned();
                // Past nearly all that share it. The page passes over any that are left.
                let past =
                    query.common_prefix(&key).map(|common| format!("{root}{common}{}", char::MAX));
                cursor = past.unwrap_or_default().max(listing.name.clone());
                if page.offer(query, key, listing) {
                    return Ok(page);
                }
            }
        }
    }

    /// The server is asked only about what this home has never read or written.
    async fn summary_of(&self, listing: &Listing) -> S3Result<Option<Summary>> {
        if listing.last_seen.is_some() {
            return Ok(listing.last_seen.clone());
        }
        match self.user.stat(&listing.name).await {
            Ok(info) => Ok(Some(Summary::from(&*info))),
            Err(Error::NotFound(_) | Error::NoAccess(_) | Error::Unreadable(_)) => Ok(None),
            Err(error) => Err(from_sdk(error)),
        }
    }

    async fn look(&self, bucket: &str, key: &str) -> S3Result<ObjectInfo> {
        match self.user.stat(&name_of(bucket, key)?).await {
            Ok(info) => Ok(info.into_inner()),
            Err(error) => Err(self.explain(bucket, error).await),
        }
    }

    /// The bucket is looked at last: a recovered home reads objects that it cannot list.
    async fn explain(&self, bucket: &str, error: Error) -> S3Error {
        match from_sdk(error) {
            error if *error.code() != S3ErrorCode::NoSuchKey => error,
            error => self.require_bucket(bucket).await.err().unwrap_or(error),
        }
    }
}

fn name_of(bucket: &str, key: &str) -> S3Result<String> {
    let name = Some(format!("{bucket}/{key}")).filter(|name| name.len() <= MAX_NAME_BYTES);
    name.ok_or_else(|| {
        s3_error!(KeyTooLongError, "bucket and key may have {MAX_NAME_BYTES} bytes together")
    })
}

fn described(info: &ObjectInfo) -> Info {
    info_of(info.object_id, Summary::from(info))
}

fn info_of(object: ObjectId, Summary { version, size, metadata, modified, .. }: Summary) -> Info {
    let written = attributes::written_at(&metadata, modified);
    Info::new(size, metadata, &format!("{object}/{version}"), written)
}

/// The last piece waits for the padding after it. An HTTP body is dropped at its last byte, and
/// hanging up there would show the server where the padding starts.
fn pieces_of(download: Download) -> Pieces {
    let next = |mut download: Download| async move {
        let Some(chunk) = download.next_chunk().await? else { return Ok(None) };
        if download.remaining() == 0 {
            download.next_chunk().await?;
        }
        Ok(Some((Bytes::from(chunk), download)))
    };
    stream::try_unfold(download, next)
        .map_err(|error| std::io::Error::other(from_sdk(error)))
        .boxed()
}
