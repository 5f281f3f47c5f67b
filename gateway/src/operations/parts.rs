//! The parts of an upload, and those that a stored object was made of.

use std::ops::Range;

use restripe_model::{self as model, Attributes, Commit, Object, ObjectSpec, PartId, Upload};
use s3s::{S3Response, S3Result, dto::*};

use super::{
    listing::page_size,
    reference::Reference,
    uploads::{initiator, method_fields, method_of, upload_name},
};
use crate::{
    body::Body,
    checksums::{Algorithm, Method, set_checksums},
    dates::time,
    errors::{Answer, answer, no_upload, to_s3},
    gateway::Gateway,
    headers::{etag, owner, to_headers},
    request::{Head, Request},
};

/// An object of one part has no list of them, and keeps that part's checksum in this attribute.
pub const ONLY_PART: &str = "restripe:part-checksum";

/// A part that is about to be stored.
pub struct NewPart {
    pub spec: ObjectSpec,
    id: PartId,
    /// The checksums that its upload or its request has asked for.
    pub shown: Vec<Algorithm>,
}

impl NewPart {
    /// A part has its upload's key and plan, and none of its attributes.
    pub fn of(upload: &Upload, number: u32, asked: Option<Algorithm>) -> Self {
        Self {
            spec: ObjectSpec { attributes: Attributes::new(), ..upload.spec.clone() },
            id: PartId { upload: upload.id, number },
            shown: method_of(upload).map(|method| method.algorithm).into_iter().chain(asked).collect(),
        }
    }

    pub async fn find(
        gateway: &Gateway,
        head: &Head,
        bucket: &str,
        key: &str,
        id: &str,
        number: i32,
    ) -> S3Result<Self> {
        let (upload, _) = gateway.upload(&upload_name(bucket, key, id)?, u32::MAX, 0).await?;
        Ok(Self::of(&upload, number.max(0) as u32, Algorithm::asked_for(head)?))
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
        let (staged, proof) = body.stage(gateway, self.spec.clone(), Some(self.id)).await?;
        staged.commit(commit(proof)).await.map_err(no_upload)
    }
}

pub async fn upload_part(gateway: &Gateway, request: Request<UploadPartInput>) -> Answer<UploadPartOutput> {
    let UploadPartInput { bucket, key, upload_id, part_number, .. } = &request.input;
    let new = NewPart::find(gateway, &request.signed.head, bucket, key, upload_id, *part_number).await?;
    let part = new.store(gateway, Body::of(&request.signed, &new.checksums())?, |proof| proof).await?;
    let output = UploadPartOutput { e_tag: Some(etag(&part)), ..Default::default() };
    Ok(S3Response::with_headers(output, to_headers(&new.shown_of(&part), |_| true)))
}

pub async fn list_parts(gateway: &Gateway, request: Request<ListPartsInput>) -> Answer<ListPartsOutput> {
    let ListPartsInput { bucket, key, upload_id, max_parts, part_number_marker, .. } = request.input;
    let (count, after) = (page_size(max_parts)?, part_number_marker.unwrap_or(0).max(0));
    let (upload, parts) = gateway.upload(&upload_name(&bucket, &key, &upload_id)?, after as u32, count).await?;
    let shows_default = method_of(&upload).is_some_and(|method| method.algorithm == Algorithm::default());
    let describe = |model::Part { number, object }: &model::Part| {
        let mut part = Part {
            part_number: Some(*number as i32),
            e_tag: Some(etag(object)),
            size: Some(Reference::size_of(object) as i64),
            last_modified: Some(time(object.modified_ms)),
            ..Default::default()
        };
        set_checksums!(part, object.attributes);
        part.checksum_crc64nvme.take_if(|_| !shows_default);
        part
    };
    let ((checksum_algorithm, checksum_type), (abort_date, abort_rule_id)) =
        (method_fields(&upload), gateway.abort_fields(&upload).await);
    answer(ListPartsOutput {
        is_truncated: Some(count > 0 && parts.len() > count),
        part_number_marker: Some(after),
        next_part_number_marker: Some(parts.iter().take(count).next_back().map_or(0, |last| last.number as i32)),
        parts: Some(parts.iter().take(count).map(describe).collect()),
        max_parts: Some(count as i32),
        storage_class: Some(StorageClass::from_static(gateway.classes.of(upload.spec.plan.written()))),
        owner: Some(owner()),
        initiator: initiator(),
        bucket: Some(bucket),
        key: Some(key),
        upload_id: Some(upload_id),
        checksum_algorithm,
        checksum_type,
        abort_date,
        abort_rule_id,
        request_charged: None,
    })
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
        // The first release kept no list, so its objects count as one part too.
        if count != "1" && gateway.lookup_again(object).await?.is_none() {
            return Ok(None);
        }
        list.push((object.size_bytes, object.attributes.get(ONLY_PART).cloned()));
    }
    let mut end = 0;
    let part = |(size_bytes, checksum): (u64, Option<String>)| {
        end += size_bytes;
        let name = method.map(|method| method.algorithm.header().to_owned());
        StoredPart { bytes: end - size_bytes..end, checksum: name.zip(checksum).into_iter().collect() }
    };
    Ok(Some(list.into_iter().map(part).collect()))
}
