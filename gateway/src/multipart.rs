//! Uploads in parts.

use std::collections::BTreeMap;

use restripe_client::call;
use restripe_common::{Error, ErrorKind};
use restripe_proto::v1;
use s3s::{S3Error, S3ErrorCode, S3Request, S3Response, S3Result, dto::*, s3_error};

use crate::{
    Gateway,
    body::{Body, CHECKSUMS, md5},
    buckets::owner,
    copy::Reference,
    errors::{Answer, answer, meaning, to_s3, unsupported},
    headers::{attributes, etag, is_checksum, time, to_headers},
    listing::page_size,
    objects::{commit, full_key},
};

/// Of every part but the last, as in S3.
const MIN_PART_BYTES: u64 = 5 << 20;

fn no_upload(error: Error) -> S3Error {
    meaning(ErrorKind::NotFound, S3ErrorCode::NoSuchUpload)(error)
}

fn upload_name(bucket: &str, key: &str, id: &str) -> S3Result<v1::UploadName> {
    let id = hex::decode(id).ok().filter(|id| id.len() == 16).ok_or_else(|| s3_error!(NoSuchUpload))?;
    Ok(v1::UploadName { key: full_key(bucket, key)?, id })
}

pub fn put_of_part(name: &v1::UploadName, upload: &v1::Object, number: i32) -> v1::BeginPutRequest {
    let part = Some(v1::PartName { upload: Some(name.clone()), number: number.max(0) as u32 });
    let v1::Object { key, code, plan, .. } = upload.clone();
    v1::BeginPutRequest { key, code, plan, part, attributes: BTreeMap::new() }
}

fn size_of_part(part: &v1::Object) -> u64 {
    Reference::of(part).map_or(part.size_bytes, |reference| reference.bytes.end - reference.bytes.start)
}

impl Gateway {
    pub async fn upload(&self, bucket: &str, key: &str, id: &str) -> S3Result<(v1::UploadName, v1::Object)> {
        let name = upload_name(bucket, key, id)?;
        let (upload, _) = self.parts(&name, u32::MAX, 0).await?;
        Ok((name, upload))
    }

    /// The upload, and more than `count` of its parts after `after` if it has so many.
    async fn parts(
        &self,
        name: &v1::UploadName,
        mut after: u32,
        count: usize,
    ) -> S3Result<(v1::Object, BTreeMap<i32, v1::Object>)> {
        let mut parts = BTreeMap::new();
        loop {
            let request = v1::PartName { upload: Some(name.clone()), number: after };
            let page = call!(self.client, list_parts, request).await.map_err(no_upload)?;
            let last = page.parts.last().map(|last| last.number);
            parts.extend(page.parts.into_iter().map(|part| (part.number as i32, part.object.unwrap_or_default())));
            match last.filter(|_| parts.len() <= count) {
                Some(last) => after = last,
                None => return Ok((page.upload.unwrap_or_default(), parts)),
            }
        }
    }

    async fn complete(
        &self,
        name: v1::UploadName,
        request: &S3Request<CompleteMultipartUploadInput>,
    ) -> S3Result<v1::Object> {
        let (upload, stored) = self.parts(&name, 0, usize::MAX).await?;
        let mut parts = choose(&request.input, stored)?;
        let replaces = self.condition(&name.key, &request.headers).await?;
        let digests: Vec<u8> = parts.values().flat_map(|part| hex::decode(&part.etag).unwrap_or_default()).collect();
        let etag = format!("{}-{}", md5(&digests), parts.len());

        if parts.values().any(|part| Reference::of(part).is_some()) {
            let current = self.lookup(&name.key).await?.unwrap_or_default();
            if parts.values().filter_map(Reference::of).any(|reference| reference.content != current.content) {
                return Err(s3_error!(InvalidPart, "the object that parts were copied from has been replaced"));
            }
            let follow = |end: u64, part: &v1::Object| {
                Reference::of(part).filter(|own| own.bytes.start == end).map(|own| own.bytes.end)
            };
            if parts.values().try_fold(0, follow) == Some(current.size_bytes) {
                let headers = Some(upload.attributes.clone()).filter(|headers| !headers.is_empty());
                let object = self.change_in_place(current, Some(self.classes.of(&upload)), headers).await?;
                return call!(self.client, abort_upload, name).await.map(|_| object).map_err(no_upload);
            }
            for (&number, part) in &mut parts {
                let Some(reference) = Reference::of(part) else { continue };
                let (staged, _) =
                    self.body_from(&current, reference.bytes)?.stage(self, put_of_part(&name, &upload, number)).await?;
                *part = commit(staged, v1::CommitRequest { etag: part.etag.clone(), ..Default::default() }).await?;
            }
        }
        let choice = |(number, part): (i32, v1::Object)| v1::assemble_request::Choice {
            number: number as u32,
            content: part.content,
        };
        let request =
            v1::AssembleRequest { upload: Some(name), parts: parts.into_iter().map(choice).collect(), etag, replaces };
        call!(self.client, assemble, request).await.map_err(no_upload)
    }
}

/// The stored parts that a completion names, if it names them rightly.
fn choose(
    input: &CompleteMultipartUploadInput,
    mut stored: BTreeMap<i32, v1::Object>,
) -> S3Result<BTreeMap<i32, v1::Object>> {
    let named = input.multipart_upload.as_ref().and_then(|upload| upload.parts.as_deref()).unwrap_or_default();
    if named.is_empty() {
        return Err(s3_error!(MalformedXML, "an upload needs at least one part"));
    }
    if !named.is_sorted_by(|a, b| a.part_number < b.part_number) {
        return Err(s3_error!(InvalidPartOrder, "the parts' numbers must rise"));
    }
    let mut chosen = BTreeMap::new();
    for part in named {
        let sums = [
            &part.checksum_crc32,
            &part.checksum_crc32c,
            &part.checksum_crc64nvme,
            &part.checksum_sha1,
            &part.checksum_sha256,
        ];
        let agrees = |own: &v1::Object| {
            part.e_tag.as_ref().is_some_and(|tag| tag.value() == own.etag)
                && CHECKSUMS
                    .iter()
                    .zip(sums)
                    .all(|(&name, sum)| sum.is_none() || sum.as_ref() == own.attributes.get(name))
        };
        let number = part.part_number.unwrap_or(0);
        let own = stored.remove(&number).filter(agrees);
        chosen.insert(
            number,
            own.ok_or_else(|| s3_error!(InvalidPart, "part {number} is missing, or has another ETag or checksum"))?,
        );
    }
    if chosen.values().rev().skip(1).any(|part| size_of_part(part) < MIN_PART_BYTES) {
        return Err(s3_error!(EntityTooSmall, "every part but the last must have at least 5 MiB"));
    }
    match input.mpu_object_size.is_none_or(|size| size as u64 == chosen.values().map(size_of_part).sum::<u64>()) {
        true => Ok(chosen),
        false => Err(s3_error!(InvalidRequest, "the parts do not add up to x-amz-mp-object-size")),
    }
}

pub async fn create_multipart_upload(
    gateway: &Gateway,
    request: S3Request<CreateMultipartUploadInput>,
) -> Answer<CreateMultipartUploadOutput> {
    let CreateMultipartUploadInput { bucket, key, storage_class, .. } = request.input;
    let mut put = gateway.classes.put(full_key(&bucket, &key)?, storage_class.as_ref())?;
    put.attributes = attributes(&request.headers)?;
    gateway.require_bucket(&bucket).await?;
    let upload_id = Some(hex::encode(call!(gateway.client, begin_upload, put).await.map_err(to_s3)?.content));
    answer(CreateMultipartUploadOutput { bucket: Some(bucket), key: Some(key), upload_id, ..Default::default() })
}

pub async fn upload_part(gateway: &Gateway, mut request: S3Request<UploadPartInput>) -> Answer<UploadPartOutput> {
    let (blob, input) = (request.input.body.take(), &request.input);
    let body = Body::of(&request, blob, input.content_length)?;
    let (name, upload) = gateway.upload(&input.bucket, &input.key, &input.upload_id).await?;
    let (staged, proof) = body.stage(gateway, put_of_part(&name, &upload, input.part_number)).await?;
    let part = commit(staged, proof).await?;
    let output = UploadPartOutput { e_tag: Some(etag(&part)), ..Default::default() };
    Ok(S3Response::with_headers(output, to_headers(&part.attributes, is_checksum)))
}

pub async fn list_parts(gateway: &Gateway, request: S3Request<ListPartsInput>) -> Answer<ListPartsOutput> {
    let ListPartsInput { bucket, key, upload_id, max_parts, part_number_marker, .. } = request.input;
    let (count, after) = (page_size(max_parts)?, part_number_marker.unwrap_or(0).max(0) as u32);
    let (upload, parts) = gateway.parts(&upload_name(&bucket, &key, &upload_id)?, after, count).await?;
    let describe = |(&number, part): (&i32, &v1::Object)| {
        let [checksum_crc32, checksum_crc32c, checksum_crc64nvme, checksum_sha1, checksum_sha256] =
            CHECKSUMS.map(|name| part.attributes.get(name).cloned());
        Part {
            part_number: Some(number),
            e_tag: Some(etag(part)),
            size: Some(size_of_part(part) as i64),
            last_modified: Some(time(part.modified_ms)),
            checksum_crc32,
            checksum_crc32c,
            checksum_crc64nvme,
            checksum_sha1,
            checksum_sha256,
        }
    };
    answer(ListPartsOutput {
        is_truncated: Some(count > 0 && parts.len() > count),
        next_part_number_marker: parts.keys().take(count).next_back().copied(),
        parts: Some(parts.iter().take(count).map(describe).collect()),
        max_parts: Some(count as i32),
        storage_class: Some(StorageClass::from_static(gateway.classes.of(&upload))),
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
        None => gateway.complete(name, &request).await?,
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
    call!(gateway.client, abort_upload, name).await.map_err(no_upload)?;
    answer(AbortMultipartUploadOutput::default())
}
