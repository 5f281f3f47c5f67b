//! The operations that are served. The [`Guard`] answers every other with NotImplemented.

mod acl;
mod amend;
mod buckets;
mod completion;
mod copy;
mod deletes;
mod guard;
mod lifecycle;
mod listing;
mod objects;
mod parts;
mod range;
mod reads;
mod reference;
mod tagging;
mod uploads;

use std::sync::Arc;

use restripe_model::Right::{Read, Write};
use s3s::{
    S3, S3Request, S3Response, S3Result,
    access::{S3Access, S3AccessContext},
    dto::*,
};
use tokio::time::Instant;

use self::guard::{Terms, signed};
use crate::{errors::unsupported, gateway::Gateway, request::Request};

pub struct Operations(pub Arc<Gateway>);

pub struct Guard;

#[async_trait::async_trait]
impl S3Access for Guard {
    async fn check(&self, request: &mut S3AccessContext<'_>) -> S3Result<()> {
        let (signed, name) = (signed(request.extensions_mut()), request.s3_op().name());
        let terms = TERMS.iter().find(|terms| terms.input.strip_suffix("Input") == Some(name));
        terms.ok_or_else(|| unsupported(name))?.check(&signed, request.s3_path().get_bucket_name())
    }
}

/// Each line gives an operation's function and types, the right that it needs to its bucket, and what it takes of the
/// parameters that change a request's meaning. There `if` stands for the conditional headers.
macro_rules! operations {
    ($($module:ident::$name:ident($input:ident) -> $output:ident, $right:ident, $takes:literal;)*) => {
        #[async_trait::async_trait]
        impl S3 for Operations {$(
            async fn $name(&self, mut request: S3Request<$input>) -> S3Result<S3Response<$output>> {
                let (began, signed) = (Instant::now(), signed(&mut request.extensions));
                let answer = $module::$name(&self.0, Request { input: request.input, signed }).await;
                self.0.metrics.time_call(stringify!($input).trim_end_matches("Input"), began.elapsed());
                answer
            }
        )*}

        const TERMS: &[Terms] = &[$(Terms { input: stringify!($input), right: $right, takes: $takes }),*];
    };
}

operations! {
    buckets::list_buckets(ListBucketsInput) -> ListBucketsOutput, Read, "";
    buckets::create_bucket(CreateBucketInput) -> CreateBucketOutput, Write, "";
    buckets::head_bucket(HeadBucketInput) -> HeadBucketOutput, Read, "";
    buckets::delete_bucket(DeleteBucketInput) -> DeleteBucketOutput, Write, "";
    buckets::get_bucket_location(GetBucketLocationInput) -> GetBucketLocationOutput, Read, "location";
    buckets::get_bucket_versioning(GetBucketVersioningInput) -> GetBucketVersioningOutput, Read, "versioning";

    objects::put_object(PutObjectInput) -> PutObjectOutput, Write, "if";
    reads::get_object(GetObjectInput) -> GetObjectOutput, Read, "if partNumber versionId";
    reads::head_object(HeadObjectInput) -> HeadObjectOutput, Read, "if partNumber versionId";
    reads::get_object_attributes(GetObjectAttributesInput) -> GetObjectAttributesOutput, Read, "if attributes versionId";
    copy::copy_object(CopyObjectInput) -> CopyObjectOutput, Write, "if";
    deletes::delete_object(DeleteObjectInput) -> DeleteObjectOutput, Write, "if versionId";
    deletes::delete_objects(DeleteObjectsInput) -> DeleteObjectsOutput, Write, "delete";

    listing::list_objects(ListObjectsInput) -> ListObjectsOutput, Read, "";
    listing::list_objects_v2(ListObjectsV2Input) -> ListObjectsV2Output, Read, "list-type";
    listing::list_object_versions(ListObjectVersionsInput) -> ListObjectVersionsOutput, Read, "versions";

    uploads::create_multipart_upload(CreateMultipartUploadInput) -> CreateMultipartUploadOutput, Write, "uploads";
    uploads::list_multipart_uploads(ListMultipartUploadsInput) -> ListMultipartUploadsOutput, Read, "uploads";
    uploads::abort_multipart_upload(AbortMultipartUploadInput) -> AbortMultipartUploadOutput, Write, "uploadId";
    parts::upload_part(UploadPartInput) -> UploadPartOutput, Write, "uploadId partNumber";
    parts::list_parts(ListPartsInput) -> ListPartsOutput, Read, "uploadId";
    copy::upload_part_copy(UploadPartCopyInput) -> UploadPartCopyOutput, Write, "uploadId partNumber";
    completion::complete_multipart_upload(CompleteMultipartUploadInput) -> CompleteMultipartUploadOutput, Write, "if uploadId";

    tagging::get_object_tagging(GetObjectTaggingInput) -> GetObjectTaggingOutput, Read, "tagging versionId";
    tagging::put_object_tagging(PutObjectTaggingInput) -> PutObjectTaggingOutput, Write, "if tagging versionId";
    tagging::delete_object_tagging(DeleteObjectTaggingInput) -> DeleteObjectTaggingOutput, Write, "if tagging versionId";

    acl::get_bucket_acl(GetBucketAclInput) -> GetBucketAclOutput, Read, "acl";
    acl::put_bucket_acl(PutBucketAclInput) -> PutBucketAclOutput, Write, "acl";
    acl::get_object_acl(GetObjectAclInput) -> GetObjectAclOutput, Read, "acl versionId";
    acl::put_object_acl(PutObjectAclInput) -> PutObjectAclOutput, Write, "acl versionId";

    lifecycle::get_bucket_lifecycle_configuration(GetBucketLifecycleConfigurationInput) -> GetBucketLifecycleConfigurationOutput, Read, "lifecycle";
    lifecycle::put_bucket_lifecycle_configuration(PutBucketLifecycleConfigurationInput) -> PutBucketLifecycleConfigurationOutput, Write, "lifecycle";
    lifecycle::delete_bucket_lifecycle(DeleteBucketLifecycleInput) -> DeleteBucketLifecycleOutput, Write, "lifecycle";
}
