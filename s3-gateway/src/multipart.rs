//! Multipart uploads. Parts wait on this machine, and Complete streams them out as one write.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use futures_util::{FutureExt, TryFutureExt, TryStreamExt};
use s3s::dto::{
    CompleteMultipartUploadInput, CompleteMultipartUploadOutput, CopyPartResult,
    CreateMultipartUploadInput, CreateMultipartUploadOutput, ETag, Range, UploadPartCopyInput,
    UploadPartCopyOutput, UploadPartInput, UploadPartOutput,
};
use s3s::{S3Error, S3Request, S3Result, s3_error};

use crate::answer::RequestId;
use crate::backend::{self, Source};
use crate::checked::{self, Claims};
use crate::checksums::{Algorithm, Scheme, with_sums};
use crate::conditions::{Conditions, source_conditions_in};
use crate::errors::from_io;
use crate::spool::Spool;
use crate::uploads::{Assembly, Place, Target};
use crate::writing::{Write, expected};
use crate::{Store, attributes};

/// After this, Complete answers 200 and sends blanks until it is done, as S3 does.
const PROMPT: Duration = Duration::from_secs(10);

impl Store {
    pub(crate) async fn begin_upload(
        &self,
        request: S3Request<CreateMultipartUploadInput>,
    ) -> S3Result<CreateMultipartUploadOutput> {
        let CreateMultipartUploadInput { bucket, key, metadata, checksum_type, .. } = request.input;
        self.backend.check_key(&bucket, &key)?;
        self.backend.require_bucket(&bucket).await?;
        let scheme = Scheme::new(Algorithm::wanted_in(&request.headers)?, checksum_type.as_ref())?;
        let metadata = attributes::of_request(&request.headers, metadata);
        let target = Target { bucket: bucket.clone(), key: key.clone(), metadata, scheme };
        let upload_id = self.uploads.begin(target, Spool::new(&self.folder).map_err(from_io)?)?;
        Ok(CreateMultipartUploadOutput {
            bucket: Some(bucket),
            key: Some(key),
            upload_id: Some(upload_id),
            checksum_algorithm: scheme.map(|scheme| scheme.algorithm.into()),
            checksum_type: scheme.map(Scheme::kind),
            ..Default::default()
        })
    }

    pub(crate) async fn upload_part(
        &self,
        request: S3Request<UploadPartInput>,
    ) -> S3Result<UploadPartOutput> {
        let (input, mut claims) =
            (request.input, Claims::of(&request.headers, request.trailing_headers)?);
        (claims.md5, claims.len) =
            (input.content_md5, input.content_length.and_then(|len| len.try_into().ok()));
        let place = Place { bucket: &input.bucket, key: &input.key, id: &input.upload_id };
        let content = checked::pieces_of(input.body);
        let digests = self.uploads.add_part(place, input.part_number, claims, content).await?;
        let output = UploadPartOutput { e_tag: Some(digests.etag()), ..Default::default() };
        Ok(with_sums!(digests.sums, output))
    }

    pub(crate) async fn copy_part(
        &self,
        input: UploadPartCopyInput,
    ) -> S3Result<UploadPartCopyOutput> {
        let (range, last) = match input.copy_source_range.as_deref().map(Range::parse) {
            None => (None, None),
            Some(Ok(range @ Range::Int { last: Some(last), .. })) => (Some(range), Some(last)),
            Some(_) => {
                return Err(s3_error!(InvalidArgument, "a source's range is bytes=FIRST-LAST"));
            }
        };
        let Source { info, mut content } =
            self.copy_source(&input.copy_source, range, &source_conditions_in!(input)).await?;
        let size = info.size;
        if last.is_some_and(|last| last >= size) {
            // Hanging up would show the server where the padding starts.
            while content.try_next().await.map_err(from_io)?.is_some() {}
            return Err(s3_error!(
                InvalidArgument,
                "the range runs past the source's {size} bytes"
            ));
        }
        let place = Place { bucket: &input.bucket, key: &input.key, id: &input.upload_id };
        let digests =
            self.uploads.add_part(place, input.part_number, Claims::default(), content).await?;
        let result = CopyPartResult {
            e_tag: Some(digests.etag()),
            last_modified: Some(SystemTime::now().into()),
            ..Default::default()
        };
        let copy_part_result = Some(with_sums!(digests.sums, result));
        Ok(UploadPartCopyOutput { copy_part_result, ..Default::default() })
    }

    pub(crate) async fn complete(
        self: Arc<Self>,
        request: S3Request<CompleteMultipartUploadInput>,
    ) -> S3Result<CompleteMultipartUploadOutput> {
        let id = request.extensions.get::<RequestId>().cloned();
        // On a task of its own, so that a client which gives up and asks again finds it done.
        let task = tokio::spawn(async move { self.complete_now(request).await });
        let mut done =
            task.map(|joined| joined.unwrap_or_else(|_| Err(s3_error!(InternalError)))).boxed();
        if let Ok(outcome) = tokio::time::timeout(PROMPT, &mut done).await {
            return outcome;
        }
        let named = move |mut error: S3Error| {
            if let Some(RequestId(id)) = id {
                error.set_request_id(id);
            }
            error
        };
        Ok(CompleteMultipartUploadOutput {
            future: Some(done.map_err(named).boxed()),
            ..Default::default()
        })
    }

    async fn complete_now(
        &self,
        request: S3Request<CompleteMultipartUploadInput>,
    ) -> S3Result<CompleteMultipartUploadOutput> {
        let CompleteMultipartUploadInput {
            bucket,
            key,
            upload_id,
            if_match,
            if_none_match,
            checksum_type,
            ..
        } = request.input;
        let named = request.input.multipart_upload.and_then(|list| list.parts).unwrap_or_default();
        let place = Place { bucket: &bucket, key: &key, id: &upload_id };
        let turn = self.uploads.turn_to_complete(&place)?;
        let mut completed = turn.lock().await;
        let Assembly { target, etag, composite, content } =
            self.uploads.assemble(&place, &named)?;
        let sums = match completed.clone().filter(|(stored, _)| *stored == etag) {
            Some((_, sums)) => sums,
            None => {
                let mut claims = Claims::of(&request.headers, None)?;
                claims.len = request.input.mpu_object_size.and_then(|len| len.try_into().ok());
                if let Some(scheme) = target.scheme {
                    if checksum_type.is_some_and(|kind| kind != scheme.kind()) {
                        return Err(s3_error!(
                            BadDigest,
                            "the upload was begun with another checksum type"
                        ));
                    }
                    claims.wanted.extend((!scheme.is_composite).then_some(scheme.algorithm));
                }
                claims.settle(&composite)?;
                let Target { bucket, key, metadata, .. } = target;
                let of_parts = Some((etag.clone(), composite));
                let target =
                    backend::Target { bucket, key, expected: expected(if_match, if_none_match)? };
                let write = Write { target, metadata, claims, of_parts };
                let (_, sums) = self.write(write, content?).await?;
                *completed = Some((etag.clone(), sums.clone()));
                self.uploads.close(&place);
                sums
            }
        };
        let output = CompleteMultipartUploadOutput {
            bucket: Some(bucket),
            key: Some(key),
            e_tag: Some(ETag::Strong(etag)),
            checksum_type: sums.kind(),
            ..Default::default()
        };
        Ok(with_sums!(sums, output))
    }
}
