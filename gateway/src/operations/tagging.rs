//! The tags of objects and of buckets.

use restripe_model::{Object, tags, tags::Tags};

use super::amend::Amendment;
use crate::{
    access::Ask,
    conditions::Conditions,
    errors::{S3Result, s3_error, to_s3},
    gateway::Gateway,
    headers::invalid_tag,
    reply::{Answer, Reply},
    request::Request,
    xml::{self, Element, Schema, Xml, malformed},
};

const TAGGING: Schema = Schema("Tagging", &[("TagSet", 1)]);

/// The name and the value of each `<Tag>` in an element.
pub fn pairs_in(parent: &Element) -> S3Result<Vec<(String, String)>> {
    parent.all("Tag").map(|tag| Ok((tag.require("Key")?.to_owned(), tag.require("Value")?.to_owned()))).collect()
}

pub fn to_xml(tags: &Tags) -> Xml {
    Xml::new().children("Tag", tags.iter().map(|(name, value)| Xml::new().text("Key", name).text("Value", value)))
}

/// A form gives its tags in XML. This is how `x-amz-tagging` would have them.
pub fn tags_as_header(document: &str) -> S3Result<String> {
    let mut pairs = Vec::new();
    xml::read(document.as_bytes(), &TAGGING, |set| pairs_in(set).map(|own| pairs = own))?;
    Ok(form_urlencoded::Serializer::new(String::new()).extend_pairs(pairs).finish())
}

async fn pairs_in_body(gateway: &Gateway, request: &Request) -> S3Result<Vec<(String, String)>> {
    let mut pairs = None;
    gateway.read_xml(request, &TAGGING, |set| pairs_in(set).map(|own| pairs = Some(own))).await?;
    pairs.ok_or_else(|| malformed("<Tagging> needs <TagSet>"))
}

fn describe(tags: &Tags) -> Reply {
    Reply::xml(TAGGING.0, Xml::new().child("TagSet", to_xml(tags)))
}

async fn replace(gateway: &Gateway, request: &Request, tags: Tags, reply: Reply) -> Answer {
    let (conditions, amendment) =
        (Conditions::of_write(&request.head)?, Amendment { tags: Some(tags), ..Default::default() });
    let check = |object: &Object| {
        request.require(&Ask {
            new_tags: amendment.tags.as_ref(),
            object: Some(&object.attributes),
            ..request.ask()
        })?;
        conditions.require(Some(object)).map(drop)
    };
    gateway.amend_wanted(request, &amendment, check, reply).await
}

pub async fn get_of_object(gateway: &Gateway, request: &Request) -> Answer {
    let object = gateway.find(request.wanted()?).await?;
    Ok(describe(&tags::of(&object.attributes))
        .with("x-amz-version-id", gateway.version_id(request.wanted()?, &object).await))
}

pub async fn put_on_object(gateway: &Gateway, request: &Request) -> Answer {
    let tags = tags::parse(pairs_in_body(gateway, request).await?).map_err(invalid_tag)?;
    replace(gateway, request, tags, Reply::default()).await
}

pub async fn delete_from_object(gateway: &Gateway, request: &Request) -> Answer {
    replace(gateway, request, Tags::new(), Reply::no_content()).await
}

pub async fn get_of_bucket(gateway: &Gateway, request: &Request) -> Answer {
    let tags = gateway.require_bucket(&request.bucket).await?.tags;
    if tags.is_empty() { Err(s3_error!(NoSuchTagSet, "the bucket has no tags")) } else { Ok(describe(&tags)) }
}

pub async fn put_on_bucket(gateway: &Gateway, request: &Request) -> Answer {
    let tags = tags::parse_for_bucket(pairs_in_body(gateway, request).await?).map_err(invalid_tag)?;
    gateway.client.set_bucket_tags(&request.bucket, tags).await.map(|()| Reply::no_content()).map_err(to_s3)
}

pub async fn delete_from_bucket(gateway: &Gateway, request: &Request) -> Answer {
    gateway.client.set_bucket_tags(&request.bucket, Tags::new()).await.map(|()| Reply::no_content()).map_err(to_s3)
}
