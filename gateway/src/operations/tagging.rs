//! The tags of an object.

use restripe_model::{tags, tags::Tags};
use s3s::{S3Result, dto::*, s3_error};

use super::amend::Amendment;
use crate::{
    conditions::Conditions,
    errors::{Answer, answer},
    gateway::{Gateway, MAX_ATTEMPTS, contended},
    headers::parse_tags,
    request::{Head, Request},
};

pub fn from_xml(tags: impl IntoIterator<Item = Tag>) -> S3Result<Tags> {
    let pairs: Option<Vec<(String, String)>> = tags.into_iter().map(|tag| tag.key.zip(tag.value)).collect();
    parse_tags(pairs.ok_or_else(|| s3_error!(MalformedXML, "a tag needs a key and a value"))?)
}

pub fn to_xml(tags: Tags) -> Vec<Tag> {
    tags.into_iter().map(|(key, value)| Tag { key: Some(key), value: Some(value) }).collect()
}

async fn replace(gateway: &Gateway, head: &Head, bucket: &str, key: &str, tags: Tags) -> S3Result<()> {
    let (conditions, amendment) = (Conditions::of_write(head)?, Amendment { tags: Some(tags), headers: None });
    for _ in 0..MAX_ATTEMPTS {
        let object = gateway.find(bucket, key).await?;
        conditions.require(Some(&object))?;
        if gateway.amend(object, &amendment).await?.is_some() {
            return Ok(());
        }
    }
    Err(contended())
}

pub async fn get_object_tagging(
    gateway: &Gateway,
    request: Request<GetObjectTaggingInput>,
) -> Answer<GetObjectTaggingOutput> {
    let GetObjectTaggingInput { bucket, key, version_id, .. } = request.input;
    let tag_set = to_xml(tags::of(&gateway.find(&bucket, &key).await?.attributes));
    answer(GetObjectTaggingOutput { tag_set, version_id })
}

pub async fn put_object_tagging(
    gateway: &Gateway,
    request: Request<PutObjectTaggingInput>,
) -> Answer<PutObjectTaggingOutput> {
    let PutObjectTaggingInput { bucket, key, tagging, version_id, .. } = request.input;
    replace(gateway, &request.signed.head, &bucket, &key, from_xml(tagging.tag_set)?).await?;
    answer(PutObjectTaggingOutput { version_id })
}

pub async fn delete_object_tagging(
    gateway: &Gateway,
    request: Request<DeleteObjectTaggingInput>,
) -> Answer<DeleteObjectTaggingOutput> {
    let DeleteObjectTaggingInput { bucket, key, version_id, .. } = request.input;
    replace(gateway, &request.signed.head, &bucket, &key, Tags::new()).await?;
    answer(DeleteObjectTaggingOutput { version_id })
}
