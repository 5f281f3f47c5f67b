//! Uploads in parts.

use std::collections::BTreeMap;

use restripe_model::{self as model, Commit, Object, UploadName};
use s3s::{S3Request, S3Response, S3Result, dto::*, s3_error};

use crate::{
    body::{Body, CHECKSUMS, commit, md5},
    errors::{Answer, answer, no_upload, to_s3, unsupported},
    gateway::{Gateway, full_key, part_of, upload_name},
    headers::{attributes, etag, is_checksum, owner, time, to_headers},
    listing::page_size,
    reference::Reference,
};

/// Of every part but the last, as in S3.
const MIN_PART_BYTES: u64 = 5 << 20;

fn size_of_part(model::Part { object, .. }: &model::Part) -> u64 {
    Reference::of(object).map_or(object.size_bytes, |reference| reference.bytes.end - reference.bytes.start)
}

async fn complete(
    gateway: &Gateway,
    name: UploadName,
    request: &S3Request<CompleteMultipartUploadInput>,
) -> S3Result<Object> {
    let client = &gateway.client;
    let (upload, stored) = client.parts(&name, 0, usize::MAX).await.map_err(no_upload)?;
    let mut parts = choose(&request.input, stored)?;
    let precondition = gateway.precondition(&name.key, &request.headers).await?;
    let digests = parts.iter().filter_map(|part| hex::decode(part.object.etag.as_ref()?).ok());
    let etag = format!("{}-{}", md5(&Vec::from_iter(digests.flatten())), parts.len());

    let references: Vec<Reference> = parts.iter().filter_map(|part| Reference::of(&part.object)).collect();
    if !references.is_empty() {
        let is_source = |object: &Object| references.iter().all(|reference| reference.content == object.content);
        let source = gateway.lookup(&name.key).await?.filter(is_source);
        let source =
            source.ok_or_else(|| s3_error!(InvalidPart, "the object that parts were copied from has been replaced"))?;
        let follow = |end: u64, next: &Reference| (next.bytes.start == end).then_some(next.bytes.end);
        if references.len() == parts.len() && references.iter().try_fold(0, follow) == Some(source.size_bytes) {
            let class = gateway.classes.of(upload.spec.plan.written());
            let headers = Some(upload.spec.attributes).filter(|headers| !headers.is_empty());
            let object = gateway.change_in_place(source, Some(class), headers).await?;
            return client.abort_upload(&name).await.map(|()| object).map_err(no_upload);
        }
        for model::Part { number, object } in &mut parts {
            let Some(reference) = Reference::of(object) else { continue };
            let (spec, part) = part_of(&upload, *number);
            let (staged, _) =
                Body::copied(client, &source, reference.bytes).await?.stage(client, spec, Some(part)).await?;
            *object = commit(staged, Commit { etag: object.etag.clone(), ..Default::default() }).await?;
        }
    }
    client.assemble(&name, &parts, etag, precondition).await.map_err(no_upload)
}

/// The stored parts that a completion names, if it names them rightly.
fn choose(input: &CompleteMultipartUploadInput, stored: Vec<model::Part>) -> S3Result<Vec<model::Part>> {
    let mut stored = BTreeMap::from_iter(stored.into_iter().map(|part| (part.number as i32, part)));
    let named = input.multipart_upload.as_ref().and_then(|upload| upload.parts.as_deref()).unwrap_or_default();
    if named.is_empty() {
        return Err(s3_error!(MalformedXML, "an upload needs at least one part"));
    }
    if !named.is_sorted_by(|a, b| a.part_number < b.part_number) {
        return Err(s3_error!(InvalidPartOrder, "the parts' numbers must rise"));
    }
    let mut chosen = Vec::new();
    for part in named {
        let sums = [
            &part.checksum_crc32,
            &part.checksum_crc32c,
            &part.checksum_crc64nvme,
            &part.checksum_sha1,
            &part.checksum_sha256,
        ];
        let agrees = |model::Part { object: own, .. }: &model::Part| {
            part.e_tag.as_ref().is_some_and(|tag| Some(tag.value()) == own.etag.as_deref())
                && CHECKSUMS
                    .iter()
                    .zip(sums)
                    .all(|(&name, sum)| sum.is_none() || sum.as_ref() == own.attributes.get(name))
        };
        let number = part.part_number.unwrap_or(0);
        let own = stored.remove(&number).filter(agrees);
        chosen.push(
            own.ok_or_else(|| s3_error!(InvalidPart, "part {number} is missing, or has another ETag or checksum"))?,
        );
    }
    if chosen.iter().rev().skip(1).any(|part| size_of_part(part) < MIN_PART_BYTES) {
        return Err(s3_error!(EntityTooSmall, "every part but the last must have at least 5 MiB"));
    }
    match input.mpu_object_size.is_none_or(|size| size as u64 == chosen.iter().map(size_of_part).sum::<u64>()) {
        true => Ok(chosen),
        false => Err(s3_error!(InvalidRequest, "the parts do not add up to x-amz-mp-object-size")),
    }
}

pub async fn create_multipart_upload(
    gateway: &Gateway,
    request: S3Request<CreateMultipartUploadInput>,
) -> Answer<CreateMultipartUploadOutput> {
    let CreateMultipartUploadInput { bucket, key, storage_class, .. } = request.input;
    let mut spec = gateway.classes.spec(full_key(&bucket, &key)?, storage_class.as_ref())?;
    spec.attributes = attributes(&request.headers)?;
    gateway.require_bucket(&bucket).await?;
    let upload_id = Some(hex::encode(gateway.client.begin_upload(&spec).await.map_err(to_s3)?.id.as_bytes()));
    answer(CreateMultipartUploadOutput { bucket: Some(bucket), key: Some(key), upload_id, ..Default::default() })
}

pub async fn upload_part(gateway: &Gateway, mut request: S3Request<UploadPartInput>) -> Answer<UploadPartOutput> {
    let (blob, input) = (request.input.body.take(), &request.input);
    let body = Body::of(&request, blob, input.content_length)?;
    let (spec, part) = gateway.new_part(&input.bucket, &input.key, &input.upload_id, input.part_number).await?;
    let (staged, proof) = body.stage(&gateway.client, spec, Some(part)).await?;
    let part = commit(staged, proof).await?;
    let output = UploadPartOutput { e_tag: Some(etag(&part)), ..Default::default() };
    Ok(S3Response::with_headers(output, to_headers(&part.attributes, is_checksum)))
}

pub async fn list_parts(gateway: &Gateway, request: S3Request<ListPartsInput>) -> Answer<ListPartsOutput> {
    let ListPartsInput { bucket, key, upload_id, max_parts, part_number_marker, .. } = request.input;
    let (count, after) = (page_size(max_parts)?, part_number_marker.unwrap_or(0).max(0) as u32);
    let (upload, parts) =
        gateway.client.parts(&upload_name(&bucket, &key, &upload_id)?, after, count).await.map_err(no_upload)?;
    let describe = |part: &model::Part| {
        let [checksum_crc32, checksum_crc32c, checksum_crc64nvme, checksum_sha1, checksum_sha256] =
            CHECKSUMS.map(|name| part.object.attributes.get(name).cloned());
        Part {
            part_number: Some(part.number as i32),
            e_tag: Some(etag(&part.object)),
            size: Some(size_of_part(part) as i64),
            last_modified: Some(time(part.object.modified_ms)),
            checksum_crc32,
            checksum_crc32c,
            checksum_crc64nvme,
            checksum_sha1,
            checksum_sha256,
        }
    };
    answer(ListPartsOutput {
        is_truncated: Some(count > 0 && parts.len() > count),
        next_part_number_marker: parts.iter().take(count).next_back().map(|last| last.number as i32),
        parts: Some(parts.iter().take(count).map(describe).collect()),
        max_parts: Some(count as i32),
        storage_class: Some(StorageClass::from_static(gateway.classes.of(upload.spec.plan.written()))),
        owner: Some(owner()),
        bucket: Some(bucket),
        key: Some(key),
        upload_id: Some(upload_id),
        part_number_marker,
        ..Default::default()
    })
}

pub async fn complete_multipart_upload(
    gateway: &Gateway,
    request: S3Request<CompleteMultipartUploadInput>,
) -> Answer<CompleteMultipartUploadOutput> {
    let input = &request.input;
    if CHECKSUMS.iter().any(|name| request.headers.contains_key(*name)) {
        return Err(unsupported("a checksum of a whole upload. Give each part its own"));
    }
    let name = upload_name(&input.bucket, &input.key, &input.upload_id)?;
    // A client repeats a completion whose answer it missed.
    let object = match gateway.lookup(&name.key).await?.filter(|object| object.content == name.id) {
        Some(object) => object,
        None => complete(gateway, name, &request).await?,
    };
    let (bucket, key, location) =
        (Some(input.bucket.clone()), Some(input.key.clone()), Some(request.uri.path().to_owned()));
    answer(CompleteMultipartUploadOutput { bucket, key, location, e_tag: Some(etag(&object)), ..Default::default() })
}

pub async fn abort_multipart_upload(
    gateway: &Gateway,
    request: S3Request<AbortMultipartUploadInput>,
) -> Answer<AbortMultipartUploadOutput> {
    let name = upload_name(&request.input.bucket, &request.input.key, &request.input.upload_id)?;
    gateway.client.abort_upload(&name).await.map_err(no_upload)?;
    answer(AbortMultipartUploadOutput::default())
}
