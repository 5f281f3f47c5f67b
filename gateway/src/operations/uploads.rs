//! Beginning, listing and aborting uploads in parts.

use restripe_common::{Error, ErrorKind};
use restripe_model::{ContentId, Part, Upload, UploadName};
use s3s::{S3Error, S3Result, dto::*, s3_error};

use super::listing::{Spelling, page_size, without_bucket};
use crate::{
    checksums::{Algorithm, Kind, Method},
    dates::time,
    errors::{Answer, answer, no_upload, to_s3, unsupported},
    gateway::{Gateway, full_key},
    headers::{attributes_and_tags, owner},
    request::Request,
};

/// The attribute in which an upload keeps the checksum that it was begun with, such as `SHA256 COMPOSITE`.
const METHOD: &str = "restripe:checksum";

pub fn method_of(upload: &Upload) -> Option<Method> {
    let (algorithm, kind) = upload.spec.attributes.get(METHOD)?.split_once(' ')?;
    Some(Method { algorithm: Algorithm::parse(algorithm).ok()?, kind: Kind::parse(kind).ok()? })
}

pub fn method_fields(upload: &Upload) -> (Option<ChecksumAlgorithm>, Option<ChecksumType>) {
    method_of(upload).map(|own| (own.algorithm.name().into(), ChecksumType::from_static(own.kind.name()))).unzip()
}

pub fn initiator() -> Option<Initiator> {
    let Owner { id, display_name } = owner();
    Some(Initiator { id, display_name })
}

fn parse_id(text: &str) -> Option<ContentId> {
    ContentId::parse(&hex::decode(text).ok()?).ok()
}

/// An id that cannot be read is like any other that names no upload.
pub fn upload_name(bucket: &str, key: &str, id: &str) -> S3Result<UploadName> {
    Ok(UploadName { id: parse_id(id).unwrap_or_default(), key: full_key(bucket, key)? })
}

impl Gateway {
    /// The upload, and more than `count` of its parts after number `after` if it has so many.
    pub(super) async fn upload(&self, name: &UploadName, after: u32, count: usize) -> S3Result<(Upload, Vec<Part>)> {
        match self.client.parts(name, after, count).await {
            Ok(found) => Ok(found),
            Err(error) => Err(self.upload_error(name, error).await),
        }
    }

    /// An upload may be missing because its bucket is.
    async fn upload_error(&self, name: &UploadName, error: Error) -> S3Error {
        let bucket = name.key.split('/').next().filter(|_| error.kind() == ErrorKind::NotFound);
        let Some(bucket) = bucket else { return to_s3(error) };
        self.require_bucket(bucket).await.err().unwrap_or_else(|| no_upload(error))
    }

    /// When a rule will abort the upload, and which.
    pub(super) async fn abort_fields(&self, upload: &Upload) -> (Option<Timestamp>, Option<String>) {
        let (key, started_ms) = (&upload.spec.key, upload.started_ms);
        self.earliest(key, |rule| rule.abort_ms(key, started_ms)).await.map(|(ms, name)| (time(ms), name)).unzip()
    }
}

pub async fn create_multipart_upload(
    gateway: &Gateway,
    request: Request<CreateMultipartUploadInput>,
) -> Answer<CreateMultipartUploadOutput> {
    let (CreateMultipartUploadInput { bucket, key, storage_class, .. }, head) = (request.input, &request.signed.head);
    let mut spec = gateway.classes.spec(full_key(&bucket, &key)?, storage_class.as_ref())?;
    spec.attributes = attributes_and_tags(head)?;
    match (Algorithm::asked_for(head)?, Kind::asked_for(head)?) {
        _ if Algorithm::given(head)?.is_some() => {
            return Err(s3_error!(InvalidRequest, "the checksum of an upload comes with its completion"));
        }
        (Some(algorithm), kind) => {
            let Method { kind, .. } = Method::new(algorithm, kind)?;
            spec.attributes.insert(METHOD.to_owned(), format!("{} {}", algorithm.name(), kind.name()));
        }
        (None, Some(_)) => return Err(s3_error!(InvalidRequest, "x-amz-checksum-type needs x-amz-checksum-algorithm")),
        (None, None) => {}
    }
    gateway.require_bucket(&bucket).await?;
    let upload = gateway.client.begin_upload(&spec).await.map_err(to_s3)?;
    let ((checksum_algorithm, checksum_type), (abort_date, abort_rule_id)) =
        (method_fields(&upload), gateway.abort_fields(&upload).await);
    answer(CreateMultipartUploadOutput {
        bucket: Some(bucket),
        key: Some(key),
        upload_id: Some(hex::encode(upload.id)),
        checksum_algorithm,
        checksum_type,
        abort_date,
        abort_rule_id,
        ..Default::default()
    })
}

pub async fn abort_multipart_upload(
    gateway: &Gateway,
    request: Request<AbortMultipartUploadInput>,
) -> Answer<AbortMultipartUploadOutput> {
    let name = upload_name(&request.input.bucket, &request.input.key, &request.input.upload_id)?;
    match gateway.client.abort_upload(&name).await {
        Ok(()) => answer(AbortMultipartUploadOutput::default()),
        Err(error) => Err(gateway.upload_error(&name, error).await),
    }
}

pub async fn list_multipart_uploads(
    gateway: &Gateway,
    request: Request<ListMultipartUploadsInput>,
) -> Answer<ListMultipartUploadsOutput> {
    let ListMultipartUploadsInput {
        bucket,
        delimiter,
        encoding_type,
        key_marker,
        max_uploads,
        prefix,
        upload_id_marker,
        ..
    } = request.input;
    let (count, spelling) = (page_size(max_uploads)?, Spelling::new(encoding_type.as_ref())?);
    if delimiter.is_some_and(|delimiter| !delimiter.is_empty()) {
        return Err(unsupported("a delimiter in a listing of uploads"));
    }
    gateway.require_bucket(&bucket).await?;
    let in_bucket = |text: &Option<String>| format!("{bucket}/{}", text.as_deref().unwrap_or_default());
    let id = upload_id_marker.as_deref().filter(|id| !id.is_empty());
    let id = id
        .map(|id| parse_id(id).ok_or_else(|| s3_error!(InvalidArgument, "upload-id-marker is no upload's id")))
        .transpose()?;
    let uploads =
        gateway.client.uploads(&in_bucket(&prefix), (&in_bucket(&key_marker), id), count).await.map_err(to_s3)?;
    let describe = |upload: &Upload| MultipartUpload {
        key: Some(spelling.text(without_bucket(&upload.spec.key))),
        upload_id: Some(hex::encode(upload.id.as_bytes())),
        initiated: Some(time(upload.started_ms)),
        storage_class: Some(StorageClass::from_static(gateway.classes.of(upload.spec.plan.written()))),
        owner: Some(owner()),
        initiator: initiator(),
        checksum_algorithm: method_fields(upload).0,
        checksum_type: method_fields(upload).1,
    };
    let listed: Vec<MultipartUpload> = uploads.iter().take(count).map(describe).collect();
    answer(ListMultipartUploadsOutput {
        is_truncated: Some(count > 0 && uploads.len() > count),
        next_key_marker: listed.last().and_then(|last| last.key.clone()),
        next_upload_id_marker: listed.last().and_then(|last| last.upload_id.clone()),
        uploads: Some(listed),
        max_uploads: Some(count as i32),
        key_marker: Some(spelling.text(&key_marker.unwrap_or_default())),
        prefix: spelling.echo(prefix.as_ref()),
        bucket: Some(bucket),
        upload_id_marker: Some(upload_id_marker.unwrap_or_default()),
        encoding_type,
        ..Default::default()
    })
}
