//! Put, Copy and Delete.

use std::time::SystemTime;

use futures_util::stream::{self, StreamExt};
use ghostor_sdk::Metadata;
use s3s::dto::{
    self, CopyObjectInput, CopyObjectOutput, CopyObjectResult, DeleteObjectInput,
    DeleteObjectsInput, DeleteObjectsOutput, DeletedObject, ETag, ETagCondition, MetadataDirective,
    ObjectIdentifier, PutObjectInput, PutObjectOutput,
};
use s3s::{S3Request, S3Response, S3Result, s3_error};

use crate::attributes::{self, ETAG, Info, MODIFIED};
use crate::backend::{Expected, Source, Target};
use crate::checked::{self, Claims, Digests, Pieces};
use crate::checksums::{Algorithm, Sums, with_sums};
use crate::conditions::{Conditions, source_conditions_in};
use crate::{Store, defaults, reading};

const MAX_KEYS_PER_DELETE: usize = 1000;

/// One write, but for its content.
pub struct Write {
    pub target: Target,
    pub metadata: Metadata,
    pub claims: Claims,
    /// The ETag and checksum that an upload's parts make, in place of the content's own.
    pub of_parts: Option<(String, Sums)>,
}

pub fn expected(
    if_match: Option<ETagCondition>,
    if_none_match: Option<ETagCondition>,
) -> S3Result<Expected> {
    match (if_match, if_none_match) {
        (None, None) => Ok(Expected::Anything),
        (None, Some(ETagCondition::Any)) => Ok(Expected::Nothing),
        (Some(etag), None) => Ok(Expected::Matching(etag)),
        _ => Err(s3_error!(NotImplemented, "a write takes If-Match, or If-None-Match: *")),
    }
}

impl Store {
    pub(crate) async fn put(
        &self,
        request: S3Request<PutObjectInput>,
    ) -> S3Result<S3Response<PutObjectOutput>> {
        let PutObjectInput { bucket, key, body, if_match, if_none_match, .. } = request.input;
        let mut claims = Claims::of(&request.headers, request.trailing_headers)?;
        claims.md5 = request.input.content_md5;
        claims.len = request.input.content_length.and_then(|len| len.try_into().ok());
        let metadata = attributes::of_request(&request.headers, request.input.metadata);
        let expected = self.in_bucket(&bucket, expected(if_match, if_none_match)).await?;
        let target = Target { bucket, key, expected };
        let write = Write { target, metadata, claims, of_parts: None };
        let (etag, sums) = self.write(write, checked::pieces_of(body)).await?;
        Ok(S3Response::with_headers(
            PutObjectOutput { e_tag: Some(etag), ..Default::default() },
            sums.headers(),
        ))
    }

    pub(crate) async fn copy(
        &self,
        request: S3Request<CopyObjectInput>,
    ) -> S3Result<CopyObjectOutput> {
        let (input, headers) = (request.input, request.headers);
        let conditions = source_conditions_in!(input);
        // `s3s` does not read these for a copy.
        let on_target = |name| {
            let condition =
                headers.get(name).map(|value| ETagCondition::parse_http_header(value.as_bytes()));
            condition.transpose().map_err(|_| s3_error!(InvalidArgument, "{name} is malformed"))
        };
        let expected = expected(on_target("if-match")?, on_target("if-none-match")?)?;
        let (target, wanted) = (
            Target { bucket: input.bucket, key: input.key, expected },
            Algorithm::wanted_in(&headers)?,
        );
        let replacement = match input.metadata_directive.as_ref().map(MetadataDirective::as_str) {
            Some(MetadataDirective::REPLACE) => {
                Some(attributes::of_request(&headers, input.metadata))
            }
            _ => None,
        };
        let apart = |source: &Info| {
            let (own, facts) = attributes::apart_from_content_facts(&source.metadata);
            (replacement.clone().unwrap_or(own), facts)
        };
        let describe = |source: &Info| {
            let ((own, facts), sums) = (apart(source), attributes::sums(&source.metadata));
            let has_sum = wanted.is_none_or(|algorithm| sums.0.contains_key(&algorithm));
            has_sum.then(|| own.into_iter().chain(facts).collect())
        };
        let (bucket, key) = reading::named_by(&input.copy_source)?;
        let copied = match bucket == target.bucket {
            true => self.backend.copy((key, &conditions), &target, &describe).await,
            false => Ok(None),
        };
        let (etag, sums) = match copied.map_err(reading::of_a_source)? {
            Some(copy) => (copy.etag, attributes::sums(&copy.metadata)),
            None => {
                let Source { info, content } =
                    self.copy_source(&input.copy_source, None, &conditions).await?;
                // This copy is one part, so its checksum is worked out anew.
                let mut claims = Claims::default();
                claims.wanted = match wanted {
                    Some(algorithm) => [algorithm].into(),
                    None => attributes::sums(&info.metadata).0.into_keys().collect(),
                };
                self.write(
                    Write { target, metadata: apart(&info).0, claims, of_parts: None },
                    content,
                )
                .await?
            }
        };
        let result = CopyObjectResult {
            e_tag: Some(etag),
            last_modified: Some(SystemTime::now().into()),
            checksum_type: sums.kind(),
            ..Default::default()
        };
        Ok(CopyObjectOutput {
            copy_object_result: Some(with_sums!(sums, result)),
            ..Default::default()
        })
    }

    pub(crate) async fn write(&self, write: Write, content: Pieces) -> S3Result<(ETag, Sums)> {
        let Write { target, metadata, claims, of_parts } = write;
        let facts_of = move |digests: &Digests| match of_parts.clone() {
            Some((etag, composite)) if !composite.0.is_empty() => (etag, composite),
            Some((etag, _)) => (etag, digests.sums.clone()),
            None => (hex::encode(digests.md5), digests.sums.clone()),
        };
        let (content, digests) = claims.check(content);
        let (found, facts_to_store) = (digests.clone(), facts_of.clone());
        let facts = Box::new(move || {
            let Some((etag, sums)) = found.get().map(&facts_to_store) else {
                return Metadata::new();
            };
            let sums =
                sums.0.into_iter().map(|(kind, sum)| (attributes::key_for(&kind.header()), sum));
            let now = attributes::in_seconds(SystemTime::now());
            sums.chain([(ETAG.into(), etag), (MODIFIED.into(), now)]).collect()
        });
        self.backend.write(target, metadata, facts, content).await?;
        let digests =
            digests.get().ok_or_else(|| s3_error!(InternalError, "the content did not end"))?;
        let (etag, sums) = facts_of(digests);
        Ok((ETag::Strong(etag), sums))
    }

    /// That there is no such bucket is said before any other fault.
    async fn in_bucket<T>(&self, bucket: &str, checked: S3Result<T>) -> S3Result<T> {
        if checked.is_err() {
            self.backend.require_bucket(bucket).await?;
        }
        checked
    }

    pub(crate) async fn delete_one(&self, input: DeleteObjectInput) -> S3Result<()> {
        let DeleteObjectInput { bucket, key, version_id, if_match: None, .. } = input else {
            return Err(s3_error!(NotImplemented, "a delete takes no condition"));
        };
        self.delete(&bucket, &ObjectIdentifier { key, version_id, ..Default::default() }).await
    }

    async fn delete(&self, bucket: &str, object: &ObjectIdentifier) -> S3Result<()> {
        let ObjectIdentifier { key, version_id, e_tag: None, last_modified_time: None, size: None } =
            object
        else {
            return Err(s3_error!(NotImplemented, "a delete takes no condition"));
        };
        self.in_bucket(bucket, defaults::require_only_version(version_id.as_deref())).await?;
        self.backend.delete(bucket, key).await
    }

    pub(crate) async fn delete_many(
        &self,
        input: DeleteObjectsInput,
    ) -> S3Result<DeleteObjectsOutput> {
        self.backend.require_bucket(&input.bucket).await?;
        if input.delete.objects.len() > MAX_KEYS_PER_DELETE {
            return Err(s3_error!(
                MalformedXML,
                "one request deletes {MAX_KEYS_PER_DELETE} keys at most"
            ));
        }
        let bucket = &input.bucket;
        let delete = |object: ObjectIdentifier| async move {
            (self.delete(bucket, &object).await, Some(object.key), object.version_id)
        };
        let mut outcomes =
            stream::iter(input.delete.objects).map(delete).buffered(self.backend.deletes_at_once());
        let (mut deleted, mut errors) = (Vec::new(), Vec::new());
        while let Some((outcome, key, version_id)) = outcomes.next().await {
            match outcome {
                Ok(()) if input.delete.quiet == Some(true) => {}
                Ok(()) => deleted.push(DeletedObject { key, version_id, ..Default::default() }),
                Err(error) => {
                    let (code, message) =
                        (Some(error.code().as_str().into()), error.message().map(Into::into));
                    errors.push(dto::Error { code, message, key, version_id });
                }
            }
        }
        Ok(DeleteObjectsOutput {
            deleted: Some(deleted),
            errors: Some(errors),
            ..Default::default()
        })
    }
}
