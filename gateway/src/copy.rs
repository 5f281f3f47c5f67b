//! Copies. An object that is copied onto itself is converted in place instead.

use std::ops::Range;

use hyper::HeaderMap;
use restripe_model::{Commit, Object};
use s3s::{S3Request, S3Result, dto::*, s3_error};

use crate::{
    body::{Body, commit},
    errors::{Answer, answer, unsupported},
    gateway::{Gateway, full_key},
    headers::{attributes, check_conditions, etag, time},
    reference::Reference,
};

async fn find_source(gateway: &Gateway, source: &CopySource, headers: &HeaderMap) -> S3Result<Object> {
    let object = match source {
        CopySource::Bucket { bucket, key, version_id } if matches!(version_id.as_deref(), None | Some("null")) => {
            gateway.find(bucket, key).await?
        }
        _ => return Err(unsupported("versions and access points")),
    };
    check_conditions(headers, "x-amz-copy-source-", &object, false).map(|()| object)
}

pub async fn copy_object(gateway: &Gateway, request: S3Request<CopyObjectInput>) -> Answer<CopyObjectOutput> {
    let (input, class) = (&request.input, request.input.storage_class.as_ref());
    let mut spec = gateway.classes.spec(full_key(&input.bucket, &input.key)?, class)?;
    let headers = match input.metadata_directive.as_ref().map(MetadataDirective::as_str) {
        None | Some(MetadataDirective::COPY) => None,
        Some(MetadataDirective::REPLACE) => Some(attributes(&request.headers)?),
        Some(_) => return Err(s3_error!(InvalidArgument, "the metadata directive is COPY or REPLACE")),
    };
    gateway.require_bucket(&input.bucket).await?;
    let source = find_source(gateway, &input.copy_source, &request.headers).await?;
    let precondition = gateway.precondition(&spec.key, &request.headers).await?;
    let object = if source.key != spec.key {
        spec.attributes = headers.unwrap_or_else(|| source.attributes.clone());
        let (staged, proof) = Body::copied(&gateway.client, &source, 0..source.size_bytes)
            .await?
            .stage(&gateway.client, spec, None)
            .await?;
        commit(staged, Commit { precondition, ..proof }).await?
    } else if class.is_some() || headers.is_some() {
        gateway.change_in_place(source, class.map(StorageClass::as_str), headers).await?
    } else {
        return Err(s3_error!(InvalidRequest, "a copy onto itself must give a storage class or replace the metadata"));
    };
    let (e_tag, last_modified) = (Some(etag(&object)), Some(time(object.modified_ms)));
    let copy_object_result = Some(CopyObjectResult { e_tag, last_modified, ..Default::default() });
    answer(CopyObjectOutput { copy_object_result, ..Default::default() })
}

fn source_range(text: &str, size_bytes: u64) -> Option<Range<u64>> {
    let (first, last) = text.strip_prefix("bytes=")?.split_once('-')?;
    Some(first.parse().ok()?..last.parse::<u64>().ok()?.checked_add(1)?)
        .filter(|own| !own.is_empty() && own.end <= size_bytes)
}

pub async fn upload_part_copy(
    gateway: &Gateway,
    request: S3Request<UploadPartCopyInput>,
) -> Answer<UploadPartCopyOutput> {
    let input = &request.input;
    let (spec, part) = gateway.new_part(&input.bucket, &input.key, &input.upload_id, input.part_number).await?;
    let source = find_source(gateway, &input.copy_source, &request.headers).await?;
    let bytes = input
        .copy_source_range
        .as_ref()
        .map_or(Some(0..source.size_bytes), |text| source_range(text, source.size_bytes));
    let bytes =
        bytes.ok_or_else(|| s3_error!(InvalidArgument, "the range must be bytes=FIRST-LAST, inside the source"))?;
    let reference = (source.key == spec.key).then(|| Reference { content: source.content, bytes: bytes.clone() });
    let body = Body::copied(&gateway.client, &source, if reference.is_some() { 0..0 } else { bytes }).await?;
    let (staged, proof) = body.stage(&gateway.client, spec, Some(part)).await?;
    let part = commit(staged, reference.as_ref().map_or(proof, Reference::to_commit)).await?;
    let (e_tag, last_modified) = (Some(etag(&part)), Some(time(part.modified_ms)));
    let copy_part_result = Some(CopyPartResult { e_tag, last_modified, ..Default::default() });
    answer(UploadPartCopyOutput { copy_part_result, ..Default::default() })
}
