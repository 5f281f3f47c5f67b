//! The parts of an upload, and those that a stored object was made of.

use std::ops::Range;

use restripe_client::internal::Protection;
use restripe_model::{Attributes, Commit, ListedPart, Lock, Object, ObjectSpec, Part, PartId, Upload};

use super::{
    listing::page_size,
    reference::Reference,
    uploads::{self, method_of, upload_name},
};
use crate::{
    body::Body,
    checksums::{self, Algorithm, Method},
    dates::time,
    encryption,
    errors::{S3Result, to_s3},
    gateway::Gateway,
    headers::{etag, to_headers},
    reply::{Answer, Reply},
    request::Request,
    xml::Xml,
};

/// An object of one part has no list of them, and keeps that part's checksum in this attribute.
pub const ONLY_PART: &str = "restripe:part-checksum";

/// A part that is about to be stored.
pub struct NewPart {
    pub spec: ObjectSpec,
    id: PartId,
    /// The checksums that its upload or its request has asked for.
    pub shown: Vec<Algorithm>,
    pub protection: Protection,
}

impl NewPart {
    /// A part has its upload's key, plan and encryption, and neither its attributes nor its lock.
    pub fn of(upload: &Upload, number: u32, asked: Option<Algorithm>) -> Self {
        Self {
            spec: ObjectSpec { attributes: Attributes::new(), lock: Lock::default(), ..upload.spec.clone() },
            protection: Protection::default(),
            id: PartId { upload: upload.id, number },
            shown: method_of(upload).map(|method| method.algorithm).into_iter().chain(asked).collect(),
        }
    }

    pub async fn find(gateway: &Gateway, request: &Request) -> S3Result<Self> {
        let number = request.head.parse("partNumber")?.unwrap_or_default();
        let (upload, _) = gateway.upload(&upload_name(request)?, u32::MAX, 0).await?;
        uploads::authorize_write(request, &upload)?;
        let key = encryption::key_for(
            &gateway.client,
            request,
            encryption::OWN,
            &upload.spec.key,
            upload.spec.encryption.as_deref(),
        )?;
        let protection = key.map(Protection::CustomerKey).unwrap_or_default();
        Ok(Self { protection, ..Self::of(&upload, number, Algorithm::asked_for(&request.head)?) })
    }

    /// With the one that the object gets if its completion asks for none.
    pub fn checksums(&self) -> Vec<Algorithm> {
        [&self.shown[..], &[Algorithm::default()]].concat()
    }

    pub fn shown_of(&self, part: &Object) -> Attributes {
        let is_shown = |name: &str| self.shown.iter().any(|algorithm| algorithm.header() == name);
        part.attributes.clone().into_iter().filter(|(name, _)| is_shown(name)).collect()
    }

    /// `commit` is given the ETag and the checksums of the bytes.
    pub async fn store(
        &self,
        gateway: &Gateway,
        body: Body<'_>,
        commit: impl FnOnce(Commit) -> Commit,
    ) -> S3Result<Object> {
        let (staged, proof) = body.stage(gateway, self.spec.clone(), Some(self.id), self.protection.clone()).await?;
        staged.commit(commit(proof)).await.map_err(to_s3)
    }
}

pub async fn upload(gateway: &Gateway, request: &Request) -> Answer {
    let new = NewPart::find(gateway, request).await?;
    let part = new.store(gateway, Body::of(request, &new.checksums())?, |proof| proof).await?;
    Ok(Reply::default()
        .with("etag", Some(etag(&part)))
        .with_all(to_headers(&new.shown_of(&part), |_| true))
        .with_all(encryption::headers(&request.head, part.encryption.as_deref())))
}

pub async fn list(gateway: &Gateway, request: &Request) -> Answer {
    let Request { head, bucket, key, .. } = request;
    let (count, after) = (page_size(head, "max-parts")?, head.parse("part-number-marker")?.unwrap_or(0));
    let (upload, parts) = gateway.upload(&upload_name(request)?, after, count).await?;
    let shows_default = method_of(&upload).is_some_and(|method| method.algorithm == Algorithm::default());
    let describe = |Part { number, object }: &Part| {
        let mut shown = object.attributes.clone();
        shown.retain(|name, _| shows_default || name != Algorithm::default().header());
        Xml::new()
            .text("PartNumber", number)
            .text("ETag", etag(object))
            .text("Size", Reference::size_of(object))
            .text("LastModified", time(object.modified_ms))
            .and(checksums::to_xml(&shown))
    };
    let result = uploads::describe(gateway, &upload)
        .text("Bucket", bucket)
        .text("Key", key)
        .text("PartNumberMarker", after)
        .text("NextPartNumberMarker", parts.iter().take(count).next_back().map_or(0, |last| last.number))
        .text("MaxParts", count)
        .text("IsTruncated", count > 0 && parts.len() > count)
        .children("Part", parts.iter().take(count).map(describe));
    Ok(gateway.with_abort_date(Reply::xml("ListPartsResult", result), &upload).await)
}

/// One of the parts that an object was made of.
pub struct StoredPart {
    pub bytes: Range<u64>,
    /// As an attribute, if it has one.
    pub checksum: Attributes,
}

/// Empty for an object that came in one piece. None if it has been replaced since it was looked up.
pub async fn parts_of(gateway: &Gateway, object: &Object) -> S3Result<Option<Vec<StoredPart>>> {
    let Some((_, count)) = object.etag.as_ref().and_then(|etag| etag.split_once('-')) else {
        return Ok(Some(Vec::new()));
    };
    let mut list =
        if count == "1" { Vec::new() } else { gateway.client.part_list(object.content).await.map_err(to_s3)? };
    let method = Method::of(&object.attributes);
    if list.is_empty() {
        // Release 0.1.0 kept no list, so its objects count as one part too.
        if count != "1" && gateway.lookup_again(object).await?.is_none() {
            return Ok(None);
        }
        list.push(ListedPart::new(object, object.attributes.get(ONLY_PART).cloned()));
    }
    let mut end = 0;
    let part = |part: ListedPart| {
        let (size_bytes, checksum) = (part.plain_bytes(), part.checksum);
        end += size_bytes;
        let name = method.map(|method| method.algorithm.header().to_owned());
        StoredPart { bytes: end - size_bytes..end, checksum: name.zip(checksum).into_iter().collect() }
    };
    Ok(Some(list.into_iter().map(part).collect()))
}
