//! Buckets.

use std::collections::BTreeMap;

use restripe_common::ErrorKind;
use restripe_model::Right;
use s3s::{S3ErrorCode, dto::*, s3_error};

use crate::{
    dates::time,
    errors::{Answer, answer, meaning, to_s3, unsupported},
    gateway::Gateway,
    headers::owner,
    request::Request,
};

const REGION: &str = "us-east-1";

pub async fn create_bucket(gateway: &Gateway, request: Request<CreateBucketInput>) -> Answer<CreateBucketOutput> {
    // Any region will do.
    if request.input.create_bucket_configuration.is_some_and(|own| own.bucket.is_some() || own.location.is_some()) {
        return Err(unsupported("directory buckets"));
    }
    let created = gateway.client.create_bucket(&request.input.bucket).await;
    created.map_err(meaning(ErrorKind::Invalid, S3ErrorCode::TooManyBuckets))?;
    answer(CreateBucketOutput { location: Some(format!("/{}", request.input.bucket)) })
}

pub async fn head_bucket(gateway: &Gateway, request: Request<HeadBucketInput>) -> Answer<HeadBucketOutput> {
    gateway.require_bucket(&request.input.bucket).await?;
    answer(HeadBucketOutput { bucket_region: Some(REGION.to_owned()), ..Default::default() })
}

pub async fn get_bucket_location(
    gateway: &Gateway,
    request: Request<GetBucketLocationInput>,
) -> Answer<GetBucketLocationOutput> {
    gateway.require_bucket(&request.input.bucket).await?;
    answer(GetBucketLocationOutput::default())
}

/// An empty answer says that versioning has never been enabled.
pub async fn get_bucket_versioning(
    gateway: &Gateway,
    request: Request<GetBucketVersioningInput>,
) -> Answer<GetBucketVersioningOutput> {
    gateway.require_bucket(&request.input.bucket).await?;
    answer(GetBucketVersioningOutput::default())
}

pub async fn delete_bucket(gateway: &Gateway, request: Request<DeleteBucketInput>) -> Answer<DeleteBucketOutput> {
    gateway.require_bucket(&request.input.bucket).await?;
    let deleted = gateway.client.delete_bucket(&request.input.bucket).await;
    deleted.map_err(meaning(ErrorKind::Refused, S3ErrorCode::BucketNotEmpty))?;
    gateway.rules.forget(&request.input.bucket);
    answer(DeleteBucketOutput {})
}

pub async fn list_buckets(gateway: &Gateway, request: Request<ListBucketsInput>) -> Answer<ListBucketsOutput> {
    let ListBucketsInput { continuation_token, max_buckets, prefix, bucket_region } = request.input;
    // S3 gives each bucket's region only to a request with a parameter.
    let region = (!request.signed.head.parameters.iter().all(|(name, _)| name == "x-id")).then(|| REGION.to_owned());
    let limit = usize::try_from(max_buckets.unwrap_or(10_000)).ok().filter(|limit| (1..=10_000).contains(limit));
    let limit = limit.ok_or_else(|| s3_error!(InvalidArgument, "max-buckets must be from 1 to 10000"))?;
    let mut buckets = BTreeMap::from_iter(gateway.client.buckets().await.map_err(to_s3)?);
    // Keys that the command line stored imply their buckets.
    let segments =
        gateway.client.entries(String::new(), String::new(), "/".to_owned(), None, 10_000).await.map_err(to_s3)?;
    for name in segments.iter().filter_map(|segment| segment.key().strip_suffix('/')) {
        if s3s::path::check_bucket_name(name)
            && !buckets.contains_key(name)
            && let Ok(created_ms) = gateway.client.bucket_created_ms(name).await
        {
            buckets.insert(name.to_owned(), created_ms);
        }
    }
    buckets.retain(|name, _| {
        request.signed.caller.may(Right::Read, name)
            && name.starts_with(prefix.as_deref().unwrap_or_default())
            && Some(name) > continuation_token.as_ref()
            && bucket_region.as_deref().is_none_or(|region| region == REGION)
    });
    let continuation_token = buckets.keys().nth(limit - 1).filter(|_| buckets.len() > limit).cloned();
    let describe = |(name, created_ms)| Bucket {
        name: Some(name),
        creation_date: Some(time(created_ms)),
        bucket_region: region.clone(),
    };
    let buckets = Some(buckets.into_iter().take(limit).map(describe).collect());
    answer(ListBucketsOutput { buckets, continuation_token, prefix, owner: Some(owner()) })
}
