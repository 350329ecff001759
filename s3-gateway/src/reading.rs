//! Get and Head, and the source of a copy.

use std::ops::Range;
use std::sync::{Mutex, PoisonError};

use futures_util::stream::{self, StreamExt};
use hyper::HeaderMap;
use hyper::header::HeaderValue;
use s3s::dto::{
    self, CopySource, GetObjectAttributesInput, GetObjectAttributesOutput,
    GetObjectAttributesParts, GetObjectInput, GetObjectOutput, HeadObjectInput, HeadObjectOutput,
    ObjectAttributes, StorageClass, StreamingBlob,
};
use s3s::{S3Error, S3ErrorCode, S3Response, S3Result, s3_error};

use crate::Store;
use crate::attributes::{self, Info};
use crate::backend::Source;
use crate::conditions::{Conditions, conditions_in, resolve};
use crate::defaults::require_only_version;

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
        let Source { info, content } = self
            .backend
            .read(&input.bucket, &input.key, input.range, &conditions_in!(input))
            .await?;
        let (content_range, len) = extent(input.range, &info)?;
        let mut headers =
            stored_headers(&info, input.checksum_mode.is_some() && input.range.is_none());
        override_headers(&mut headers, overrides_in!(input))?;
        // A body has to be `Sync`.
        let pieces = Mutex::new(content);
        let body = stream::poll_fn(move |cx| {
            pieces.lock().unwrap_or_else(PoisonError::into_inner).poll_next_unpin(cx)
        });
        let (metadata, missing_meta) = attributes::of_user(&info.metadata);
        let output = GetObjectOutput {
            body: Some(StreamingBlob::wrap(body)),
            content_length: Some(len),
            content_range,
            e_tag: Some(info.etag),
            last_modified: Some(info.modified),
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
        let info = self.backend.stat(&input.bucket, &input.key).await?;
        conditions_in!(input).require(&info)?;
        let (content_range, len) = extent(input.range, &info)?;
        let mut headers =
            stored_headers(&info, input.checksum_mode.is_some() && input.range.is_none());
        override_headers(&mut headers, overrides_in!(input))?;
        let (metadata, missing_meta) = attributes::of_user(&info.metadata);
        let output = HeadObjectOutput {
            content_length: Some(len),
            content_range,
            e_tag: Some(info.etag),
            last_modified: Some(info.modified),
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
        let info = self.backend.stat(&input.bucket, &input.key).await?;
        let lists = || input.object_attributes.iter().map(ObjectAttributes::as_str);
        let wants = |name| lists().flat_map(|list| list.split(',')).any(|one| one.trim() == name);
        let sums = attributes::sums(&info.metadata);
        let parts = attributes::part_count(&info.metadata).map(|count| GetObjectAttributesParts {
            total_parts_count: Some(count),
            ..Default::default()
        });
        Ok(GetObjectAttributesOutput {
            last_modified: Some(info.modified),
            e_tag: wants(ObjectAttributes::ETAG).then_some(info.etag),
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
        conditions: &Conditions,
    ) -> S3Result<Source> {
        let (bucket, key) = named_by(source)?;
        self.backend.read(bucket, key, range, conditions).await.map_err(of_a_source)
    }
}

/// The bucket and the key.
pub fn named_by(source: &CopySource) -> S3Result<(&str, &str)> {
    let CopySource::Bucket { bucket, key, version_id } = source else {
        return Err(s3_error!(NotImplemented, "a copy's source is a bucket and a key"));
    };
    require_only_version(version_id.as_deref()).map(|()| (&**bucket, &**key))
}

pub fn of_a_source(error: S3Error) -> S3Error {
    match error.code() {
        S3ErrorCode::NotModified => s3_error!(PreconditionFailed),
        _ => error,
    }
}

/// The answer's Content-Range, if it has one, and its length.
fn extent(range: Option<dto::Range>, info: &Info) -> S3Result<(Option<String>, i64)> {
    let Some(range) = range else { return Ok((None, info.size as i64)) };
    let Range { start, end } = resolve(range, info.size)?;
    Ok((Some(format!("bytes {start}-{}/{}", end - 1, info.size)), (end - start) as i64))
}

fn stored_headers(info: &Info, with_checksums: bool) -> HeaderMap {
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
