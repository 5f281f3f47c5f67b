//! Copies. An object that is copied onto itself is converted in place instead.
//!
//! The aws command copies a large object in parts. So a part that is copied from its upload's own key stores only
//! a reference, and the bytes are copied at completion if the references do not add up to the whole object.

use std::ops::Range;

use futures::{StreamExt, TryStreamExt};
use hyper::HeaderMap;
use restripe_client::{ConvertOptions, Route, call};
use restripe_common::ErrorKind;
use restripe_proto::v1;
use s3s::{S3ErrorCode, S3Request, S3Result, dto::*, s3_error};

use crate::{
    Gateway,
    body::{Body, md5},
    errors::{Answer, answer, meaning, to_s3, unsupported},
    headers::{Attributes, attributes, check_conditions, etag, is_checksum, time},
    objects::{commit, full_key, pieces},
};

const REFERENCE: &str = "restripe-reference";

/// Bytes of one version of the upload's own key.
pub struct Reference {
    pub content: Vec<u8>,
    pub bytes: Range<u64>,
}

impl Reference {
    pub fn of(part: &v1::Object) -> Option<Self> {
        match part.attributes.get(REFERENCE)?.split(' ').collect::<Vec<&str>>()[..] {
            [content, start, end] => {
                Some(Self { content: hex::decode(content).ok()?, bytes: start.parse().ok()?..end.parse().ok()? })
            }
            _ => None,
        }
    }
}

impl Gateway {
    async fn source(&self, source: &CopySource, headers: &HeaderMap) -> S3Result<v1::Object> {
        let object = match source {
            CopySource::Bucket { bucket, key, version_id } if matches!(version_id.as_deref(), None | Some("null")) => {
                self.find(bucket, key).await?
            }
            _ => return Err(unsupported("versions and access points")),
        };
        check_conditions(headers, "x-amz-copy-source-", &object, false).map(|()| object)
    }

    pub fn body_from(&self, source: &v1::Object, bytes: Range<u64>) -> S3Result<Body> {
        let download = self.client.download(source.clone(), bytes.clone()).map_err(to_s3)?;
        Body::new(pieces(download).map_err(to_s3).boxed(), bytes.end - bytes.start, HeaderMap::new())
    }

    /// Gives an object another class, and other headers if there are any. Its bytes, ETag and time stay.
    pub async fn change_in_place(
        &self,
        mut object: v1::Object,
        class: Option<&str>,
        headers: Option<Attributes>,
    ) -> S3Result<v1::Object> {
        let to = self.classes.code(class)?;
        if self.classes.code(Some(self.classes.of(&object)))? != to || !object.converting_to.is_empty() {
            let options = ConvertOptions::new(to).route(Route::Direct);
            let convert = async {
                self.client.wait(&self.client.convert(&object.key, &options).await?.id, |_| {}).await?.check()
            };
            convert.await.map_err(meaning(ErrorKind::NotFound, S3ErrorCode::OperationAborted))?;
        }
        let Some(headers) = headers else {
            let now = self.lookup(&object.key).await?.filter(|now| now.content == object.content);
            return now.ok_or_else(|| s3_error!(OperationAborted, "the key was written or deleted meanwhile"));
        };
        object.attributes.retain(|name, _| is_checksum(name));
        object.attributes.extend(headers);
        call!(self.client, set_attributes, object).await.map_err(to_s3)
    }
}

pub async fn copy_object(gateway: &Gateway, request: S3Request<CopyObjectInput>) -> Answer<CopyObjectOutput> {
    let (input, class) = (&request.input, request.input.storage_class.as_ref());
    let mut put = gateway.classes.put(full_key(&input.bucket, &input.key)?, class)?;
    let headers = match input.metadata_directive.as_ref().map(MetadataDirective::as_str) {
        None | Some(MetadataDirective::COPY) => None,
        Some(MetadataDirective::REPLACE) => Some(attributes(&request.headers)?),
        Some(_) => return Err(s3_error!(InvalidArgument, "the metadata directive is COPY or REPLACE")),
    };
    gateway.require_bucket(&input.bucket).await?;
    let source = gateway.source(&input.copy_source, &request.headers).await?;
    let replaces = gateway.condition(&put.key, &request.headers).await?;
    let object = if source.key != put.key {
        put.attributes = headers.unwrap_or_else(|| source.attributes.clone());
        let (staged, proof) = gateway.body_from(&source, 0..source.size_bytes)?.stage(gateway, put).await?;
        commit(staged, v1::CommitRequest { replaces, ..proof }).await?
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
    let (name, upload) = gateway.upload(&input.bucket, &input.key, &input.upload_id).await?;
    let mut put = crate::multipart::put_of_part(&name, &upload, input.part_number);
    let source = gateway.source(&input.copy_source, &request.headers).await?;
    let bytes = input
        .copy_source_range
        .as_ref()
        .map_or(Some(0..source.size_bytes), |text| source_range(text, source.size_bytes));
    let bytes =
        bytes.ok_or_else(|| s3_error!(InvalidArgument, "the range must be bytes=FIRST-LAST, inside the source"))?;
    let (staged, proof) = if source.key == put.key {
        let reference = format!("{} {} {}", hex::encode(&source.content), bytes.start, bytes.end);
        let etag = md5(reference.as_bytes());
        put.attributes.insert(REFERENCE.to_owned(), reference);
        (
            gateway.body_from(&source, 0..0)?.stage(gateway, put).await?.0,
            v1::CommitRequest { etag, ..Default::default() },
        )
    } else {
        gateway.body_from(&source, bytes)?.stage(gateway, put).await?
    };
    let part = commit(staged, proof).await?;
    let (e_tag, last_modified) = (Some(etag(&part)), Some(time(part.modified_ms)));
    let copy_part_result = Some(CopyPartResult { e_tag, last_modified, ..Default::default() });
    answer(UploadPartCopyOutput { copy_part_result, ..Default::default() })
}
