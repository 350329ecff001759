//! The operations that the gateway has. `s3s` answers `NotImplemented` to all others.

use std::sync::Arc;

use async_trait::async_trait;
use s3s::dto::*;
use s3s::{S3, S3ErrorCode, S3Request, S3Response, S3Result};

use crate::Store;
use crate::defaults::{
    grants, nothing_public, owner, ownership, require, require_no_tags, require_no_versioning,
    require_only_version, require_private,
};
use crate::uploads::Place;

pub struct Operations(pub Arc<Store>);

fn empty<T: Default>((): ()) -> S3Response<T> {
    S3Response::new(T::default())
}

/// Those of the second and third list get their input once its bucket or object has been found.
macro_rules! operations {
    (
        |$store:ident, $request:ident| { $($name:ident($input:ty) -> $output:ty = $answer:expr;)* }
        bucket |$of_bucket:ident| { $($b_name:ident($b_input:ty) -> $b_output:ty = $b_answer:expr;)* }
        object |$of_object:ident| { $($o_name:ident($o_input:ty) -> $o_output:ty = $o_answer:expr;)* }
    ) => {
        #[async_trait]
        impl S3 for Operations {
            $(async fn $name(&self, $request: S3Request<$input>) -> S3Result<S3Response<$output>> {
                let $store = &self.0;
                $answer
            })*
            $(async fn $b_name(&self, request: S3Request<$b_input>) -> S3Result<S3Response<$b_output>> {
                let $of_bucket = request.input;
                self.0.backend.require_bucket(&$of_bucket.bucket).await?;
                $b_answer
            })*
            $(async fn $o_name(&self, request: S3Request<$o_input>) -> S3Result<S3Response<$o_output>> {
                let $of_object = request.input;
                require_only_version($of_object.version_id.as_deref())?;
                self.0.backend.stat(&$of_object.bucket, &$of_object.key).await?;
                $o_answer
            })*
        }
    };
}

operations! {
    |store, request| {
        create_bucket(CreateBucketInput) -> CreateBucketOutput =
            store.backend.create_bucket(&request.input.bucket).await.map(empty);
        delete_bucket(DeleteBucketInput) -> DeleteBucketOutput =
            store.backend.delete_bucket(&request.input.bucket).await.map(empty);
        list_buckets(ListBucketsInput) -> ListBucketsOutput =
            store.list_buckets(request.input).await.map(S3Response::new);
        list_objects(ListObjectsInput) -> ListObjectsOutput =
            store.list_v1(request.input).await.map(S3Response::new);
        list_objects_v2(ListObjectsV2Input) -> ListObjectsV2Output =
            store.list_v2(request.input).await.map(S3Response::new);
        list_object_versions(ListObjectVersionsInput) -> ListObjectVersionsOutput =
            store.list_versions(request.input).await.map(S3Response::new);
        get_object(GetObjectInput) -> GetObjectOutput = store.get(request.input).await;
        head_object(HeadObjectInput) -> HeadObjectOutput = store.head(request.input).await;
        get_object_attributes(GetObjectAttributesInput) -> GetObjectAttributesOutput =
            store.attributes(request.input).await.map(S3Response::new);
        put_object(PutObjectInput) -> PutObjectOutput = store.put(request).await;
        copy_object(CopyObjectInput) -> CopyObjectOutput =
            store.copy(request).await.map(S3Response::new);
        delete_object(DeleteObjectInput) -> DeleteObjectOutput =
            store.delete_one(request.input).await.map(empty);
        delete_objects(DeleteObjectsInput) -> DeleteObjectsOutput =
            store.delete_many(request.input).await.map(S3Response::new);
        create_multipart_upload(CreateMultipartUploadInput) -> CreateMultipartUploadOutput =
            store.begin_upload(request).await.map(S3Response::new);
        upload_part(UploadPartInput) -> UploadPartOutput =
            store.upload_part(request).await.map(S3Response::new);
        upload_part_copy(UploadPartCopyInput) -> UploadPartCopyOutput =
            store.copy_part(request.input).await.map(S3Response::new);
        complete_multipart_upload(CompleteMultipartUploadInput) -> CompleteMultipartUploadOutput =
            store.clone().complete(request).await.map(S3Response::new);
        abort_multipart_upload(AbortMultipartUploadInput) -> AbortMultipartUploadOutput = {
            let AbortMultipartUploadInput { bucket, key, upload_id, .. } = &request.input;
            store.uploads.abort(Place { bucket, key, id: upload_id }).map(empty)
        };
        list_parts(ListPartsInput) -> ListPartsOutput =
            store.uploads.list_parts(request.input).map(S3Response::new);
        list_multipart_uploads(ListMultipartUploadsInput) -> ListMultipartUploadsOutput = {
            store.backend.require_bucket(&request.input.bucket).await?;
            store.uploads.list(request.input).map(S3Response::new)
        };
    }

    bucket |input| {
        head_bucket(HeadBucketInput) -> HeadBucketOutput = Ok(empty(()));
        get_bucket_location(GetBucketLocationInput) -> GetBucketLocationOutput = Ok(empty(()));
        get_bucket_versioning(GetBucketVersioningInput) -> GetBucketVersioningOutput = Ok(empty(()));
        put_bucket_versioning(PutBucketVersioningInput) -> PutBucketVersioningOutput =
            require_no_versioning(&input.versioning_configuration).map(empty);
        get_bucket_acl(GetBucketAclInput) -> GetBucketAclOutput =
            Ok(S3Response::new(GetBucketAclOutput { owner: owner(), grants: grants() }));
        put_bucket_acl(PutBucketAclInput) -> PutBucketAclOutput =
            require_private(input.access_control_policy.as_ref()).map(empty);
        get_bucket_ownership_controls(GetBucketOwnershipControlsInput) -> GetBucketOwnershipControlsOutput =
            Ok(S3Response::new(GetBucketOwnershipControlsOutput { ownership_controls: Some(ownership()) }));
        put_bucket_ownership_controls(PutBucketOwnershipControlsInput) -> PutBucketOwnershipControlsOutput =
            require(input.ownership_controls == ownership(), "other owners").map(empty);
        get_public_access_block(GetPublicAccessBlockInput) -> GetPublicAccessBlockOutput = {
            let public_access_block_configuration = Some(nothing_public());
            Ok(S3Response::new(GetPublicAccessBlockOutput { public_access_block_configuration }))
        };
        put_public_access_block(PutPublicAccessBlockInput) -> PutPublicAccessBlockOutput =
            require(input.public_access_block_configuration == nothing_public(), "public access").map(empty);
        get_bucket_policy_status(GetBucketPolicyStatusInput) -> GetBucketPolicyStatusOutput = {
            let policy_status = Some(PolicyStatus { is_public: Some(false) });
            Ok(S3Response::new(GetBucketPolicyStatusOutput { policy_status }))
        };
        get_bucket_request_payment(GetBucketRequestPaymentInput) -> GetBucketRequestPaymentOutput = {
            let payer = Some(Payer::from_static(Payer::BUCKET_OWNER));
            Ok(S3Response::new(GetBucketRequestPaymentOutput { payer }))
        };
        get_bucket_logging(GetBucketLoggingInput) -> GetBucketLoggingOutput = Ok(empty(()));
        get_bucket_accelerate_configuration(GetBucketAccelerateConfigurationInput)
            -> GetBucketAccelerateConfigurationOutput = Ok(empty(()));
        get_bucket_notification_configuration(GetBucketNotificationConfigurationInput)
            -> GetBucketNotificationConfigurationOutput = Ok(empty(()));

        get_bucket_tagging(GetBucketTaggingInput) -> GetBucketTaggingOutput =
            Err(S3ErrorCode::NoSuchTagSet.into());
        put_bucket_tagging(PutBucketTaggingInput) -> PutBucketTaggingOutput =
            require_no_tags(&input.tagging).map(empty);
        get_bucket_policy(GetBucketPolicyInput) -> GetBucketPolicyOutput =
            Err(S3ErrorCode::NoSuchBucketPolicy.into());
        get_bucket_cors(GetBucketCorsInput) -> GetBucketCorsOutput =
            Err(S3ErrorCode::NoSuchCORSConfiguration.into());
        get_bucket_lifecycle_configuration(GetBucketLifecycleConfigurationInput)
            -> GetBucketLifecycleConfigurationOutput = Err(S3ErrorCode::NoSuchLifecycleConfiguration.into());
        get_bucket_website(GetBucketWebsiteInput) -> GetBucketWebsiteOutput =
            Err(S3ErrorCode::NoSuchWebsiteConfiguration.into());
        get_bucket_replication(GetBucketReplicationInput) -> GetBucketReplicationOutput =
            Err(S3ErrorCode::ReplicationConfigurationNotFoundError.into());
        get_bucket_encryption(GetBucketEncryptionInput) -> GetBucketEncryptionOutput =
            Err(S3ErrorCode::ServerSideEncryptionConfigurationNotFoundError.into());
        get_object_lock_configuration(GetObjectLockConfigurationInput) -> GetObjectLockConfigurationOutput =
            Err(S3ErrorCode::ObjectLockConfigurationNotFoundError.into());

        delete_bucket_tagging(DeleteBucketTaggingInput) -> DeleteBucketTaggingOutput = Ok(empty(()));
        delete_bucket_policy(DeleteBucketPolicyInput) -> DeleteBucketPolicyOutput = Ok(empty(()));
        delete_bucket_cors(DeleteBucketCorsInput) -> DeleteBucketCorsOutput = Ok(empty(()));
        delete_bucket_lifecycle(DeleteBucketLifecycleInput) -> DeleteBucketLifecycleOutput = Ok(empty(()));
        delete_bucket_website(DeleteBucketWebsiteInput) -> DeleteBucketWebsiteOutput = Ok(empty(()));
        delete_bucket_replication(DeleteBucketReplicationInput) -> DeleteBucketReplicationOutput = Ok(empty(()));
        delete_bucket_encryption(DeleteBucketEncryptionInput) -> DeleteBucketEncryptionOutput = Ok(empty(()));
    }

    object |input| {
        get_object_tagging(GetObjectTaggingInput) -> GetObjectTaggingOutput = Ok(empty(()));
        put_object_tagging(PutObjectTaggingInput) -> PutObjectTaggingOutput =
            require_no_tags(&input.tagging).map(empty);
        delete_object_tagging(DeleteObjectTaggingInput) -> DeleteObjectTaggingOutput = Ok(empty(()));
        get_object_acl(GetObjectAclInput) -> GetObjectAclOutput =
            Ok(S3Response::new(GetObjectAclOutput { owner: owner(), grants: grants(), request_charged: None }));
        put_object_acl(PutObjectAclInput) -> PutObjectAclOutput =
            require_private(input.access_control_policy.as_ref()).map(empty);
    }
}
