use restripe_client::call;
use restripe_common::ErrorKind;
use restripe_proto::v1;
use s3s::{S3ErrorCode, S3Request, S3Result, dto::*, s3_error};

use crate::{
    Gateway,
    errors::{Answer, answer, meaning, to_s3},
    headers::time,
};

const REGION: &str = "us-east-1";

fn named(name: &str) -> v1::Bucket {
    v1::Bucket { name: name.to_owned(), created_ms: 0 }
}

impl Gateway {
    pub async fn require_bucket(&self, name: &str) -> S3Result<()> {
        let found = call!(self.client, get_bucket, named(name)).await;
        found.map(drop).map_err(meaning(ErrorKind::NotFound, S3ErrorCode::NoSuchBucket))
    }
}

pub async fn create_bucket(gateway: &Gateway, request: S3Request<CreateBucketInput>) -> Answer<CreateBucketOutput> {
    let bucket = call!(gateway.client, create_bucket, named(&request.input.bucket)).await;
    let bucket = bucket.map_err(meaning(ErrorKind::Invalid, S3ErrorCode::TooManyBuckets))?;
    answer(CreateBucketOutput { location: Some(format!("/{}", bucket.name)) })
}

pub async fn head_bucket(gateway: &Gateway, request: S3Request<HeadBucketInput>) -> Answer<HeadBucketOutput> {
    gateway.require_bucket(&request.input.bucket).await?;
    answer(HeadBucketOutput { bucket_region: Some(REGION.to_owned()), ..Default::default() })
}

pub async fn get_bucket_location(
    gateway: &Gateway,
    request: S3Request<GetBucketLocationInput>,
) -> Answer<GetBucketLocationOutput> {
    gateway.require_bucket(&request.input.bucket).await?;
    answer(GetBucketLocationOutput::default())
}

pub async fn delete_bucket(gateway: &Gateway, request: S3Request<DeleteBucketInput>) -> Answer<DeleteBucketOutput> {
    gateway.require_bucket(&request.input.bucket).await?;
    let deleted = call!(gateway.client, delete_bucket, named(&request.input.bucket)).await;
    deleted.map_err(meaning(ErrorKind::Refused, S3ErrorCode::BucketNotEmpty))?;
    answer(DeleteBucketOutput {})
}

pub async fn list_buckets(gateway: &Gateway, request: S3Request<ListBucketsInput>) -> Answer<ListBucketsOutput> {
    let ListBucketsInput { continuation_token, max_buckets, prefix, bucket_region } = request.input;
    let limit = usize::try_from(max_buckets.unwrap_or(10_000)).ok().filter(|limit| (1..=10_000).contains(limit));
    let limit = limit.ok_or_else(|| s3_error!(InvalidArgument, "max-buckets must be from 1 to 10000"))?;
    let mut buckets = call!(gateway.client, list_buckets, v1::Empty {}).await.map_err(to_s3)?.buckets;
    // Keys that the command line stored imply their buckets.
    let segments = gateway.entries(String::new(), String::new(), "/".to_owned(), 10_000).await?;
    for name in segments.iter().filter_map(|segment| segment.key.strip_suffix('/')) {
        if s3s::path::check_bucket_name(name)
            && let Err(place) = buckets.binary_search_by(|bucket| bucket.name.as_str().cmp(name))
            && let Ok(bucket) = call!(gateway.client, get_bucket, named(name)).await
        {
            buckets.insert(place, bucket);
        }
    }
    buckets.retain(|bucket| {
        bucket.name.starts_with(prefix.as_deref().unwrap_or_default())
            && Some(&bucket.name) > continuation_token.as_ref()
            && bucket_region.as_deref().is_none_or(|region| region == REGION)
    });
    let continuation_token = (buckets.len() > limit).then(|| buckets[limit - 1].name.clone());
    let describe = |v1::Bucket { name, created_ms }| Bucket {
        name: Some(name),
        creation_date: Some(time(created_ms)),
        bucket_region: None,
    };
    let buckets = Some(buckets.into_iter().take(limit).map(describe).collect());
    answer(ListBucketsOutput { buckets, continuation_token, prefix, owner: Some(owner()) })
}

/// There is one user.
pub fn owner() -> Owner {
    Owner { id: Some("restripe".to_owned()), display_name: Some("restripe".to_owned()) }
}
