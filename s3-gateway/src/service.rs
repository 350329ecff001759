//! The operations that the gateway has. `s3s` answers `NotImplemented` to all others.

use std::sync::Arc;
use std::time::{SystemTime, UNIX_EPOCH};

use async_trait::async_trait;
use s3s::dto::*;
use s3s::{S3, S3Request, S3Response, S3Result, s3_error};

use crate::buckets::name_of;
use crate::checked::{self, Claims};
use crate::errors::from_io;
use crate::multipart::Place;
use crate::reading::{self, Conditions, source_conditions_in};
use crate::spool::Spool;
use crate::{Store, attributes};

pub struct Operations(pub Arc<Store>);

type Answer<T> = S3Result<S3Response<T>>;

fn empty<T: Default>((): ()) -> S3Response<T> {
    S3Response::new(T::default())
}

#[async_trait]
impl S3 for Operations {
    async fn create_bucket(
        &self,
        request: S3Request<CreateBucketInput>,
    ) -> Answer<CreateBucketOutput> {
        self.0.create_bucket(&request.input.bucket).await.map(empty)
    }

    async fn head_bucket(&self, request: S3Request<HeadBucketInput>) -> Answer<HeadBucketOutput> {
        self.0.require_bucket(&request.input.bucket).await.map(empty)
    }

    async fn get_bucket_location(
        &self,
        request: S3Request<GetBucketLocationInput>,
    ) -> Answer<GetBucketLocationOutput> {
        self.0.require_bucket(&request.input.bucket).await.map(empty)
    }

    async fn delete_bucket(
        &self,
        request: S3Request<DeleteBucketInput>,
    ) -> Answer<DeleteBucketOutput> {
        self.0.delete_bucket(&request.input.bucket).await.map(empty)
    }

    async fn list_buckets(
        &self,
        request: S3Request<ListBucketsInput>,
    ) -> Answer<ListBucketsOutput> {
        let prefix = request.input.prefix.unwrap_or_default();
        let names = self.0.buckets().await?.into_iter().filter(|name| name.starts_with(&prefix));
        let bucket = |name| Bucket {
            name: Some(name),
            creation_date: Some(UNIX_EPOCH.into()),
            ..Default::default()
        };
        Ok(S3Response::new(ListBucketsOutput {
            buckets: Some(names.map(bucket).collect()),
            ..Default::default()
        }))
    }

    async fn list_objects(
        &self,
        request: S3Request<ListObjectsInput>,
    ) -> Answer<ListObjectsOutput> {
        self.0.list_v1(request.input).await.map(S3Response::new)
    }

    async fn list_objects_v2(
        &self,
        request: S3Request<ListObjectsV2Input>,
    ) -> Answer<ListObjectsV2Output> {
        self.0.list_v2(request.input).await.map(S3Response::new)
    }

    async fn get_object(&self, request: S3Request<GetObjectInput>) -> Answer<GetObjectOutput> {
        self.0.get(request.input).await
    }

    async fn head_object(&self, request: S3Request<HeadObjectInput>) -> Answer<HeadObjectOutput> {
        self.0.head(request.input).await
    }

    async fn put_object(&self, request: S3Request<PutObjectInput>) -> Answer<PutObjectOutput> {
        self.0.put(request).await
    }

    async fn copy_object(&self, request: S3Request<CopyObjectInput>) -> Answer<CopyObjectOutput> {
        self.0.copy(request).await.map(S3Response::new)
    }

    async fn delete_object(
        &self,
        request: S3Request<DeleteObjectInput>,
    ) -> Answer<DeleteObjectOutput> {
        let DeleteObjectInput { bucket, key, if_match: None, .. } = request.input else {
            return Err(s3_error!(NotImplemented, "a delete takes no condition"));
        };
        self.0.require_bucket(&bucket).await?;
        self.0.delete(&bucket, &ObjectIdentifier { key, ..Default::default() }).await.map(empty)
    }

    async fn delete_objects(
        &self,
        request: S3Request<DeleteObjectsInput>,
    ) -> Answer<DeleteObjectsOutput> {
        self.0.delete_many(request.input).await.map(S3Response::new)
    }

    async fn create_multipart_upload(
        &self,
        request: S3Request<CreateMultipartUploadInput>,
    ) -> Answer<CreateMultipartUploadOutput> {
        let CreateMultipartUploadInput { bucket, key, metadata, .. } = request.input;
        name_of(&bucket, &key)?;
        self.0.require_bucket(&bucket).await?;
        let (metadata, spool) = (
            attributes::of_request(&request.headers, metadata),
            Spool::new(&self.0.folder).map_err(from_io)?,
        );
        let upload_id = Some(self.0.uploads.begin(bucket.clone(), key.clone(), metadata, spool)?);
        Ok(S3Response::new(CreateMultipartUploadOutput {
            bucket: Some(bucket),
            key: Some(key),
            upload_id,
            ..Default::default()
        }))
    }

    async fn upload_part(&self, request: S3Request<UploadPartInput>) -> Answer<UploadPartOutput> {
        let (input, mut claims) =
            (request.input, Claims::of(&request.headers, request.trailing_headers)?);
        (claims.md5, claims.len) =
            (input.content_md5, input.content_length.and_then(|len| len.try_into().ok()));
        let place = Place { bucket: &input.bucket, key: &input.key, id: &input.upload_id };
        let (etag, digests) = self
            .0
            .uploads
            .add_part(place, input.part_number, claims, checked::pieces_of(input.body))
            .await?;
        Ok(S3Response::with_headers(
            UploadPartOutput { e_tag: Some(etag), ..Default::default() },
            digests.headers(),
        ))
    }

    async fn upload_part_copy(
        &self,
        request: S3Request<UploadPartCopyInput>,
    ) -> Answer<UploadPartCopyOutput> {
        let input = request.input;
        let range = input.copy_source_range.as_deref().map(Range::parse).transpose();
        let range =
            range.map_err(|_| s3_error!(InvalidArgument, "the source's range is malformed"))?;
        let conditions = source_conditions_in!(input);
        let content =
            reading::pieces_of(self.0.copy_source(&input.copy_source, range, conditions).await?);
        let place = Place { bucket: &input.bucket, key: &input.key, id: &input.upload_id };
        let (etag, _) =
            self.0.uploads.add_part(place, input.part_number, Claims::default(), content).await?;
        let result = CopyPartResult {
            e_tag: Some(etag),
            last_modified: Some(SystemTime::now().into()),
            ..Default::default()
        };
        Ok(S3Response::new(UploadPartCopyOutput {
            copy_part_result: Some(result),
            ..Default::default()
        }))
    }

    async fn complete_multipart_upload(
        &self,
        request: S3Request<CompleteMultipartUploadInput>,
    ) -> Answer<CompleteMultipartUploadOutput> {
        self.0.clone().complete(request).await.map(S3Response::new)
    }

    async fn abort_multipart_upload(
        &self,
        request: S3Request<AbortMultipartUploadInput>,
    ) -> Answer<AbortMultipartUploadOutput> {
        let AbortMultipartUploadInput { bucket, key, upload_id, .. } = &request.input;
        self.0.uploads.abort(Place { bucket, key, id: upload_id }).map(empty)
    }

    async fn list_parts(&self, request: S3Request<ListPartsInput>) -> Answer<ListPartsOutput> {
        self.0.uploads.list_parts(request.input).map(S3Response::new)
    }

    async fn list_multipart_uploads(
        &self,
        request: S3Request<ListMultipartUploadsInput>,
    ) -> Answer<ListMultipartUploadsOutput> {
        self.0.require_bucket(&request.input.bucket).await?;
        self.0.uploads.list(request.input).map(S3Response::new)
    }
}
