//! Get and Head, and the source of a copy.

use std::ops::Range;
use std::sync::{Mutex, PoisonError};

use bytes::Bytes;
use futures_util::stream::{self, StreamExt, TryStreamExt};
use ghostor_sdk::{Download, Error, GetOptions, ObjectInfo};
use hyper::HeaderMap;
use hyper::header::HeaderValue;
use s3s::dto::{
    self, CopySource, GetObjectAttributesInput, GetObjectAttributesOutput,
    GetObjectAttributesParts, GetObjectInput, GetObjectOutput, HeadObjectInput, HeadObjectOutput,
    ObjectAttributes, StorageClass, StreamingBlob,
};
use s3s::{S3Error, S3ErrorCode, S3Response, S3Result, s3_error};

use crate::buckets::name_of;
use crate::checked::Pieces;
use crate::conditions::{Conditions, conditions_in, etag_of, modified_of};
use crate::defaults::require_only_version;
use crate::errors::from_sdk;
use crate::{Store, attributes};

/// How often a read starts over because the object changed after it was looked at.
const MAX_TRIES: u32 = 8;

/// The headers that a Get or a Head wants in its answer, in place of the stored ones.
macro_rules! overrides_in {
    ($input:expr) => {
        [
            ("cache-control", $input.response_cache_control),
            ("content-disposition", $input.response_content_disposition),
            ("content-encoding", $input.response_content_encoding),
            ("content-language", $input.response_content_language),
            ("content-type", $input.response_content_type),
            ("expires", $input.response_expires.as_ref().and_then(attributes::http_date)),
        ]
    };
}

impl Store {
    pub(crate) async fn get(&self, input: GetObjectInput) -> S3Result<S3Response<GetObjectOutput>> {
        require_only_version(input.version_id.as_deref())?;
        let download =
            self.download(&input.bucket, &input.key, input.range, conditions_in!(input)).await?;
        let info = download.info().clone();
        let (content_range, len) = extent(input.range, &info)?;
        let mut headers =
            stored_headers(&info, input.checksum_mode.is_some() && input.range.is_none());
        override_headers(&mut headers, overrides_in!(input))?;
        // A body has to be `Sync`.
        let pieces = Mutex::new(pieces_of(download));
        let body = stream::poll_fn(move |cx| {
            pieces.lock().unwrap_or_else(PoisonError::into_inner).poll_next_unpin(cx)
        });
        let (metadata, missing_meta) = attributes::of_user(&info.metadata);
        let output = GetObjectOutput {
            body: Some(StreamingBlob::wrap(body)),
            content_length: Some(len),
            content_range,
            e_tag: Some(etag_of(&info)),
            last_modified: Some(modified_of(&info)),
            metadata,
            missing_meta,
            ..Default::default()
        };
        Ok(S3Response::with_headers(output, headers))
    }

    pub(crate) async fn head(
        &self,
        input: HeadObjectInput,
    ) -> S3Result<S3Response<HeadObjectOutput>> {
        require_only_version(input.version_id.as_deref())?;
        let info = self.stat(&input.bucket, &input.key).await?;
        conditions_in!(input).require(&info)?;
        let (content_range, len) = extent(input.range, &info)?;
        let mut headers =
            stored_headers(&info, input.checksum_mode.is_some() && input.range.is_none());
        override_headers(&mut headers, overrides_in!(input))?;
        let (metadata, missing_meta) = attributes::of_user(&info.metadata);
        let output = HeadObjectOutput {
            content_length: Some(len),
            content_range,
            e_tag: Some(etag_of(&info)),
            last_modified: Some(modified_of(&info)),
            metadata,
            missing_meta,
            ..Default::default()
        };
        Ok(S3Response::with_headers(output, headers))
    }

    pub(crate) async fn attributes(
        &self,
        input: GetObjectAttributesInput,
    ) -> S3Result<GetObjectAttributesOutput> {
        require_only_version(input.version_id.as_deref())?;
        let info = self.stat(&input.bucket, &input.key).await?;
        let lists = || input.object_attributes.iter().map(ObjectAttributes::as_str);
        let wants = |name| lists().flat_map(|list| list.split(',')).any(|one| one.trim() == name);
        let sums = attributes::sums(&info.metadata);
        let parts = attributes::part_count(&info.metadata).map(|count| GetObjectAttributesParts {
            total_parts_count: Some(count),
            ..Default::default()
        });
        Ok(GetObjectAttributesOutput {
            last_modified: Some(modified_of(&info)),
            e_tag: wants(ObjectAttributes::ETAG).then(|| etag_of(&info)),
            checksum: (wants(ObjectAttributes::CHECKSUM) && !sums.0.is_empty())
                .then(|| sums.to_dto()),
            object_parts: parts.filter(|_| wants(ObjectAttributes::OBJECT_PARTS)),
            object_size: wants(ObjectAttributes::OBJECT_SIZE).then_some(info.size as i64),
            storage_class: wants(ObjectAttributes::STORAGE_CLASS)
                .then(|| StorageClass::from_static(StorageClass::STANDARD)),
            ..Default::default()
        })
    }

    pub(crate) async fn copy_source(
        &self,
        source: &CopySource,
        range: Option<dto::Range>,
        conditions: Conditions,
    ) -> S3Result<Download> {
        let CopySource::Bucket { bucket, key, version_id } = source else {
            return Err(s3_error!(NotImplemented, "a copy's source is a bucket and a key"));
        };
        require_only_version(version_id.as_deref())?;
        self.download(bucket, key, range, conditions).await.map_err(|error| match error.code() {
            S3ErrorCode::NotModified => s3_error!(PreconditionFailed),
            _ => error,
        })
    }

    pub(crate) async fn stat(&self, bucket: &str, key: &str) -> S3Result<ObjectInfo> {
        match self.user.stat(&name_of(bucket, key)?).await {
            Ok(info) => Ok(info.into_inner()),
            Err(error) => Err(self.explain(bucket, error).await),
        }
    }

    /// A condition, or a range from the end, takes a look first. Hanging up on a download that turns
    /// out not to be wanted would show the server that this client has that version.
    async fn download(
        &self,
        bucket: &str,
        key: &str,
        range: Option<dto::Range>,
        conditions: Conditions,
    ) -> S3Result<Download> {
        let must_look = !conditions.is_empty() || matches!(range, Some(dto::Range::Suffix { .. }));
        for _ in 0..MAX_TRIES {
            let seen = if must_look { Some(self.stat(bucket, key).await?) } else { None };
            seen.iter().try_for_each(|info| conditions.require(info))?;
            let wanted =
                range.map(|range| resolve(range, seen.as_ref().map_or(u64::MAX, |info| info.size)));
            let options =
                wanted.transpose()?.into_iter().fold(GetOptions::default(), GetOptions::range);
            match self.user.download(&name_of(bucket, key)?, options).await {
                Ok(download) if seen.is_none_or(|seen| seen.version == download.info().version) => {
                    return Ok(download);
                }
                Ok(mut outdated) => {
                    outdated.write_to(&mut tokio::io::sink()).await.map_err(from_sdk)?
                }
                Err(error) => return Err(self.explain(bucket, error).await),
            }
        }
        Err(from_sdk(Error::Contended))
    }

    /// The bucket is looked at last: a recovered home reads objects that it cannot list.
    async fn explain(&self, bucket: &str, error: Error) -> S3Error {
        match from_sdk(error) {
            error if *error.code() != S3ErrorCode::NoSuchKey => error,
            error => self.require_bucket(bucket).await.err().unwrap_or(error),
        }
    }
}

/// The last piece waits for the padding after it. An HTTP body is dropped at its last byte, and
/// hanging up there would show the server where the padding starts.
pub fn pieces_of(download: Download) -> Pieces {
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

fn resolve(range: dto::Range, size: u64) -> S3Result<Range<u64>> {
    range.check(size).ok().filter(|bytes| !bytes.is_empty()).ok_or_else(|| s3_error!(InvalidRange))
}

/// The answer's Content-Range, if it has one, and its length.
fn extent(range: Option<dto::Range>, info: &ObjectInfo) -> S3Result<(Option<String>, i64)> {
    let Some(range) = range else { return Ok((None, info.size as i64)) };
    let Range { start, end } = resolve(range, info.size)?;
    Ok((Some(format!("bytes {start}-{}/{}", end - 1, info.size)), (end - start) as i64))
}

fn stored_headers(info: &ObjectInfo, with_checksums: bool) -> HeaderMap {
    let mut headers = attributes::headers(&info.metadata);
    if with_checksums {
        headers.extend(attributes::sums(&info.metadata).headers());
    }
    headers.insert("accept-ranges", HeaderValue::from_static("bytes"));
    headers
}

fn override_headers(
    headers: &mut HeaderMap,
    wanted: [(&'static str, Option<String>); 6],
) -> S3Result<()> {
    for (name, value) in wanted {
        let Some(value) = value else { continue };
        let malformed = |_| s3_error!(InvalidArgument, "response-{name} cannot stand in a header");
        headers.insert(name, HeaderValue::from_bytes(value.as_bytes()).map_err(malformed)?);
    }
    Ok(())
}
