//! Buckets.

use std::collections::BTreeMap;

use restripe_client::internal::ListRequest;
use restripe_model::{Bucket, ObjectLock, Right, limits, tags, tags::Tags};

use super::tagging;
use crate::{
    access::{Action, Ask, Reach, Who},
    dates::time,
    errors::{s3_error, to_s3, unsupported},
    gateway::Gateway,
    headers::{invalid_tag, owner},
    reply::{Answer, Reply},
    request::Request,
    xml::{Element, Schema, Xml},
};

const REGION: &str = "us-east-1";
const CONFIGURATION: Schema =
    Schema("CreateBucketConfiguration", &[("LocationConstraint", 1), ("Tags", 1), ("Bucket", 1), ("Location", 1)]);

pub async fn create(gateway: &Gateway, request: &Request) -> Answer {
    let whole = Ask { reach: Reach::Bucket, ..request.ask() };
    if let Err(denial) = request.require(&whole) {
        // Its key has only a folder. rclone makes a bucket before it writes there, and takes this answer for success.
        let exists = gateway.require_bucket(&request.bucket).await.is_ok();
        return Err(if exists { s3_error!(BucketAlreadyOwnedByYou, "the bucket exists") } else { denial });
    }
    let mut tags = Tags::new();
    let read = |element: &Element| {
        match element.name.as_str() {
            // Any region will do.
            "LocationConstraint" => _ = element.value(),
            "Tags" => tags = tags::parse_for_bucket(tagging::pairs_in(element)?).map_err(invalid_tag)?,
            _ => return Err(unsupported("directory buckets")),
        }
        Ok(())
    };
    gateway.read_xml_if_any(request, &CONFIGURATION, read).await?;
    let has_lock =
        request.head.header("x-amz-bucket-object-lock-enabled").is_some_and(|own| own.eq_ignore_ascii_case("true"));
    if has_lock {
        request.require(&Ask { action: Action::PutBucketObjectLockConfiguration, right: Right::Write, ..whole })?;
    }
    let asked = Bucket { tags, object_lock: has_lock.then(ObjectLock::default), ..Bucket::named(&request.bucket) };
    let created = gateway.client.create_bucket(&asked).await.map_err(to_s3)?;
    if created.tags != asked.tags && !asked.tags.is_empty() {
        return Err(s3_error!(BucketAlreadyOwnedByYou, "the bucket exists, with other tags"));
    } else if has_lock && created.object_lock.is_none() {
        return Err(s3_error!(BucketAlreadyOwnedByYou, "the bucket exists, without object lock"));
    }
    gateway.buckets.forget(&request.bucket);
    Ok(Reply::default().with("location", Some(format!("/{}", request.bucket))))
}

pub async fn head(gateway: &Gateway, request: &Request) -> Answer {
    gateway.require_bucket(&request.bucket).await?;
    Ok(Reply::default().with("x-amz-bucket-region", Some(REGION)))
}

pub async fn get_location(gateway: &Gateway, request: &Request) -> Answer {
    gateway.require_bucket(&request.bucket).await?;
    Ok(Reply::xml("LocationConstraint", Xml::new()))
}

pub async fn delete(gateway: &Gateway, request @ Request { bucket, .. }: &Request) -> Answer {
    // Else a key could shed the quota by making the bucket again.
    if gateway.require_bucket(bucket).await?.quota_bytes.is_some() && !matches!(request.caller().who(), Who::Owner) {
        return Err(s3_error!(AccessDenied, "only the gateway's own key may delete a bucket that has a quota"));
    }
    gateway.client.delete_bucket(bucket).await.map_err(to_s3)?;
    gateway.lifecycles.forget(bucket);
    gateway.buckets.forget(bucket);
    Ok(Reply::no_content())
}

pub async fn list(gateway: &Gateway, request @ Request { head, .. }: &Request) -> Answer {
    let asked = ["prefix", "continuation-token", "bucket-region", "max-buckets"].map(|name| head.parameter(name));
    let ([prefix, after, region, _], limit) = (asked, head.parse("max-buckets")?.unwrap_or(limits::MAX_BUCKETS));
    if !(1..=limits::MAX_BUCKETS).contains(&limit) {
        return Err(s3_error!(InvalidArgument, "max-buckets must be from 1 to {}", limits::MAX_BUCKETS));
    }
    let mut buckets = BTreeMap::from_iter(gateway.client.buckets().await.map_err(to_s3)?);
    // Keys that the command line stored imply their buckets.
    let segments =
        gateway.client.entries(ListRequest { delimiter: "/".to_owned(), ..Default::default() }, limits::MAX_BUCKETS);
    for name in segments.await.map_err(to_s3)?.iter().filter_map(|segment| segment.key().strip_suffix('/')) {
        if limits::is_s3_bucket(name)
            && !buckets.contains_key(name)
            && let Ok(bucket) = gateway.client.bucket(name).await
        {
            buckets.insert(name.to_owned(), bucket.created_ms);
        }
    }
    let caller = request.caller();
    buckets.retain(|name, _| {
        !matches!(caller.who(), Who::Key(key) if key.right_within(name).is_none())
            && name.starts_with(prefix.unwrap_or_default())
            && Some(name.as_str()) > after
            && region.is_none_or(|region| region == REGION)
    });
    // S3 gives each bucket's region only to a request with a parameter.
    let region = asked.iter().any(Option::is_some).then_some(REGION);
    let describe = |(name, &created_ms): (&String, &u64)| {
        Xml::new().text("Name", name).text("CreationDate", time(created_ms)).maybe("BucketRegion", region)
    };
    let result = Xml::new()
        .child("Owner", owner())
        .child("Buckets", Xml::new().children("Bucket", buckets.iter().take(limit).map(describe)))
        .maybe("ContinuationToken", buckets.keys().nth(limit - 1).filter(|_| buckets.len() > limit))
        .maybe("Prefix", prefix);
    Ok(Reply::xml("ListAllMyBucketsResult", result))
}
