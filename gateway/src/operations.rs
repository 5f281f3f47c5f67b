//! The operations that are served. s3s answers every other with NotImplemented.

use s3s::{S3, S3Request, S3Response, S3Result, dto::*};
use tokio::time::Instant;

use crate::gateway::Gateway;

macro_rules! operations {
    ($($name:ident: $input:ident => $output:ident in $module:ident),* $(,)?) => {
        #[async_trait::async_trait]
        impl S3 for Gateway {$(
            async fn $name(&self, request: S3Request<$input>) -> S3Result<S3Response<$output>> {
                let began = Instant::now();
                let answer = crate::$module::$name(self, request).await;
                self.metrics.time_call(stringify!($input).trim_end_matches("Input"), began.elapsed());
                answer
            }
        )*}
    };
}

operations!(
    create_bucket: CreateBucketInput => CreateBucketOutput in buckets,
    head_bucket: HeadBucketInput => HeadBucketOutput in buckets,
    list_buckets: ListBucketsInput => ListBucketsOutput in buckets,
    delete_bucket: DeleteBucketInput => DeleteBucketOutput in buckets,
    get_bucket_location: GetBucketLocationInput => GetBucketLocationOutput in buckets,
    put_object: PutObjectInput => PutObjectOutput in objects,
    get_object: GetObjectInput => GetObjectOutput in objects,
    head_object: HeadObjectInput => HeadObjectOutput in objects,
    delete_object: DeleteObjectInput => DeleteObjectOutput in objects,
    delete_objects: DeleteObjectsInput => DeleteObjectsOutput in objects,
    get_object_tagging: GetObjectTaggingInput => GetObjectTaggingOutput in objects,
    copy_object: CopyObjectInput => CopyObjectOutput in copy,
    upload_part_copy: UploadPartCopyInput => UploadPartCopyOutput in copy,
    list_objects: ListObjectsInput => ListObjectsOutput in listing,
    list_objects_v2: ListObjectsV2Input => ListObjectsV2Output in listing,
    list_multipart_uploads: ListMultipartUploadsInput => ListMultipartUploadsOutput in listing,
    create_multipart_upload: CreateMultipartUploadInput => CreateMultipartUploadOutput in multipart,
    upload_part: UploadPartInput => UploadPartOutput in multipart,
    list_parts: ListPartsInput => ListPartsOutput in multipart,
    complete_multipart_upload: CompleteMultipartUploadInput => CompleteMultipartUploadOutput in multipart,
    abort_multipart_upload: AbortMultipartUploadInput => AbortMultipartUploadOutput in multipart,
    put_bucket_lifecycle_configuration: PutBucketLifecycleConfigurationInput => PutBucketLifecycleConfigurationOutput in lifecycle,
    get_bucket_lifecycle_configuration: GetBucketLifecycleConfigurationInput => GetBucketLifecycleConfigurationOutput in lifecycle,
    delete_bucket_lifecycle: DeleteBucketLifecycleInput => DeleteBucketLifecycleOutput in lifecycle,
);
