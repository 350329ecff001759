//! Get and Head, and the source of a copy.

use std::ops::Range;
use std::sync::{Mutex, PoisonError};

use bytes::Bytes;
use futures_util::stream::{self, StreamExt, TryStreamExt};
use ghostor_sdk::{Download, Error, GetOptions, ObjectInfo};
use hyper::HeaderMap;
use s3s::dto::{
    self, CopySource, ETag, ETagCondition, GetObjectInput, GetObjectOutput, HeadObjectInput,
    HeadObjectOutput, StreamingBlob, Timestamp,
};
use s3s::{S3Error, S3ErrorCode, S3Response, S3Result, s3_error};

use crate::buckets::name_of;
use crate::checked::Pieces;
use crate::errors::from_sdk;
use crate::{Store, attributes};

/// How often a read starts over because the object changed after it was looked at.
const MAX_TRIES: u32 = 8;

#[derive(Default)]
pub struct Conditions {
    pub matching: Option<ETagCondition>,
    pub not_matching: Option<ETagCondition>,
    pub modified_since: Option<Timestamp>,
    pub unmodified_since: Option<Timestamp>,
}

impl Conditions {
    fn is_empty(&self) -> bool {
        self.matching.as_ref().or(self.not_matching.as_ref()).is_none()
            && self.modified_since.as_ref().or(self.unmodified_since.as_ref()).is_none()
    }

    /// In the order of RFC 9110, where a condition on the ETag stands in for one on the time.
    pub fn require(&self, info: &ObjectInfo) -> S3Result<()> {
        let (etag, modified) = (etag_of(info), attributes::modified(&info.metadata));
        let names =
            |condition: &ETagCondition| condition.as_etag().is_none_or(|tag| tag.weak_cmp(&etag));
        let is_as_expected = match &self.matching {
            Some(condition) => names(condition),
            None => self.unmodified_since.as_ref().is_none_or(|time| modified <= *time),
        };
        let is_known = match &self.not_matching {
            Some(condition) => names(condition),
            None => self.modified_since.as_ref().is_some_and(|time| modified <= *time),
        };
        match (is_as_expected, is_known) {
            (false, _) => Err(s3_error!(PreconditionFailed)),
            (true, true) => Err(s3_error!(NotModified)),
            (true, false) => Ok(()),
        }
    }
}

/// The inputs of Get and Head have these alike, and no type in common.
macro_rules! conditions_in {
    ($input:expr) => {
        Conditions {
            matching: $input.if_match,
            not_matching: $input.if_none_match,
            modified_since: $input.if_modified_since,
            unmodified_since: $input.if_unmodified_since,
        }
    };
}

/// Likewise for the two kinds of copy.
macro_rules! source_conditions_in {
    ($input:expr) => {
        Conditions {
            matching: $input.copy_source_if_match,
            not_matching: $input.copy_source_if_none_match,
            modified_since: $input.copy_source_if_modified_since,
            unmodified_since: $input.copy_source_if_unmodified_since,
        }
    };
}
pub(crate) use source_conditions_in;

pub fn etag_of(info: &ObjectInfo) -> ETag {
    attributes::etag(info.object_id, info.version, &info.metadata)
}

impl Store {
    pub(crate) async fn get(&self, input: GetObjectInput) -> S3Result<S3Response<GetObjectOutput>> {
        let download =
            self.download(&input.bucket, &input.key, input.range, conditions_in!(input)).await?;
        let info = download.info().clone();
        let (content_range, len) = extent(input.range, &info)?;
        let mut headers =
            stored_headers(&info, input.checksum_mode.is_some() && input.range.is_none());
        // `s3s` sets what the request overrides, and these would be put over it.
        for (name, is_overridden) in [
            ("cache-control", input.response_cache_control.is_some()),
            ("content-disposition", input.response_content_disposition.is_some()),
            ("content-encoding", input.response_content_encoding.is_some()),
            ("content-language", input.response_content_language.is_some()),
            ("content-type", input.response_content_type.is_some()),
            ("expires", input.response_expires.is_some()),
        ] {
            if is_overridden {
                headers.remove(name);
            }
        }
        // A body has to be `Sync`.
        let pieces = Mutex::new(pieces_of(download));
        let body = stream::poll_fn(move |cx| {
            pieces.lock().unwrap_or_else(PoisonError::into_inner).poll_next_unpin(cx)
        });
        let output = GetObjectOutput {
            body: Some(StreamingBlob::wrap(body)),
            content_length: Some(len),
            content_range,
            e_tag: Some(etag_of(&info)),
            last_modified: Some(attributes::modified(&info.metadata)),
            ..Default::default()
        };
        Ok(S3Response::with_headers(output, headers))
    }

    pub(crate) async fn head(
        &self,
        input: HeadObjectInput,
    ) -> S3Result<S3Response<HeadObjectOutput>> {
        let info = self.stat(&input.bucket, &input.key).await?;
        conditions_in!(input).require(&info)?;
        let (content_range, len) = extent(input.range, &info)?;
        let headers = stored_headers(&info, input.checksum_mode.is_some() && input.range.is_none());
        let (e_tag, last_modified) =
            (Some(etag_of(&info)), Some(attributes::modified(&info.metadata)));
        let output = HeadObjectOutput {
            content_length: Some(len),
            content_range,
            e_tag,
            last_modified,
            ..Default::default()
        };
        Ok(S3Response::with_headers(output, headers))
    }

    pub(crate) async fn copy_source(
        &self,
        source: &CopySource,
        range: Option<dto::Range>,
        conditions: Conditions,
    ) -> S3Result<Download> {
        let CopySource::Bucket { bucket, key, version_id: None } = source else {
            return Err(s3_error!(NotImplemented, "a copy's source is a bucket and a key"));
        };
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
    let mut headers = attributes::headers(&info.metadata, with_checksums);
    headers.insert("accept-ranges", hyper::header::HeaderValue::from_static("bytes"));
    headers
}
