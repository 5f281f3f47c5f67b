//! Put, get, head and delete.

use std::ops::Range;

use futures::{StreamExt, TryStreamExt, stream};
use hyper::HeaderMap;
use parking_lot::Mutex;
use restripe_common::ErrorKind;
use restripe_model::{Commit, Object};
use s3s::{S3Request, S3Response, S3Result, dto, dto::*, s3_error};

use crate::{
    body::{Body, commit, pieces},
    classes::STANDARD,
    errors::{Answer, answer, to_s3, unsupported},
    gateway::{Gateway, full_key},
    headers::{attributes, check_conditions, etag, is_checksum, time, to_headers},
};

const MAX_BATCH: usize = 1000;
const CONCURRENT_DELETES: usize = 16;
/// How often a get starts again because its object was overwritten before the first byte.
const MAX_RESTARTS: usize = 5;

async fn delete(gateway: &Gateway, bucket: &str, key: &str, headers: &HeaderMap) -> S3Result<()> {
    let Some(object) = gateway.to_replace(&full_key(bucket, key)?, headers).await? else { return Ok(()) };
    gateway.client.delete_version(&object).await.map_err(to_s3)
}

pub async fn put_object(gateway: &Gateway, mut request: S3Request<PutObjectInput>) -> Answer<PutObjectOutput> {
    let (blob, input) = (request.input.body.take(), &request.input);
    let mut spec = gateway.classes.spec(full_key(&input.bucket, &input.key)?, input.storage_class.as_ref())?;
    spec.attributes = attributes(&request.headers)?;
    let body = Body::of(&request, blob, input.content_length)?;
    gateway.require_bucket(&input.bucket).await?;
    let precondition = gateway.precondition(&spec.key, &request.headers).await?;
    let (staged, proof) = body.stage(&gateway.client, spec, None).await?;
    let object = commit(staged, Commit { precondition, ..proof }).await?;
    let output = PutObjectOutput { e_tag: Some(etag(&object)), ..Default::default() };
    Ok(S3Response::with_headers(output, to_headers(&object.attributes, is_checksum)))
}

/// What GET and HEAD both answer.
struct Description {
    bytes: Range<u64>,
    content_range: Option<String>,
    storage_class: Option<StorageClass>,
    headers: HeaderMap,
}

impl Description {
    fn new<T>(gateway: &Gateway, request: &S3Request<T>, range: Option<dto::Range>, object: &Object) -> S3Result<Self> {
        check_conditions(&request.headers, "", object, true)?;
        // A download that resumes must not join two versions.
        let is_same = |tag: &hyper::header::HeaderValue| etag(object).to_http_header().is_ok_and(|own| own == tag);
        let range = range.filter(|_| request.headers.get("if-range").is_none_or(is_same));
        let bytes = range.map(|range| range.check(object.size_bytes)).transpose()?;
        if bytes.as_ref().is_some_and(Range::is_empty) {
            return Err(s3_error!(InvalidRange));
        }
        let has_checksum = bytes.is_none() && request.headers.contains_key("x-amz-checksum-mode");
        let is_overridden = |name: &str| {
            let mut parameters = request.uri.query().unwrap_or_default().split('&');
            request.method == "GET" && parameters.any(|pair| pair.starts_with(&format!("response-{name}=")))
        };
        let mut attributes = object.attributes.clone();
        attributes.entry("content-type".to_owned()).or_insert_with(|| "binary/octet-stream".to_owned());
        attributes.insert("accept-ranges".to_owned(), "bytes".to_owned());
        let class = Some(gateway.classes.of(object.code)).filter(|&class| class != STANDARD);
        Ok(Self {
            content_range: bytes
                .as_ref()
                .map(|own| format!("bytes {}-{}/{}", own.start, own.end - 1, object.size_bytes)),
            bytes: bytes.unwrap_or(0..object.size_bytes),
            storage_class: class.map(StorageClass::from_static),
            headers: to_headers(&attributes, |name| !is_overridden(name) && (has_checksum || !is_checksum(name))),
        })
    }
}

pub async fn get_object(gateway: &Gateway, request: S3Request<GetObjectInput>) -> Answer<GetObjectOutput> {
    for _ in 0..MAX_RESTARTS {
        let key = gateway.find(&request.input.bucket, &request.input.key).await?.key;
        let version = gateway.client.version(&key, false).await.map_err(to_s3)?;
        let object = version.object.clone();
        let Description { bytes, content_range, storage_class, headers } =
            Description::new(gateway, &request, request.input.range, &object)?;
        let Some(download) = gateway.client.download(version, bytes.clone()).await.map_err(to_s3)? else { continue };
        let mut rest = pieces(download);
        // Until the first byte, a failure can still be a proper error. Later it can only break the connection.
        let first = match rest.try_next().await {
            Err(error) if error.kind() == ErrorKind::Conflict => continue,
            first => first.map_err(to_s3)?,
        };
        let all = Mutex::new(stream::iter(first).map(Ok).chain(rest).inspect_err(|error| tracing::warn!("{error}")));
        let output = GetObjectOutput {
            body: Some(StreamingBlob::wrap(stream::poll_fn(move |context| all.lock().poll_next_unpin(context)))),
            content_length: Some((bytes.end - bytes.start) as i64),
            content_range,
            e_tag: Some(etag(&object)),
            last_modified: Some(time(object.modified_ms)),
            storage_class,
            ..Default::default()
        };
        return Ok(S3Response::with_headers(output, headers));
    }
    Err(s3_error!(SlowDown, "the object keeps changing"))
}

pub async fn head_object(gateway: &Gateway, request: S3Request<HeadObjectInput>) -> Answer<HeadObjectOutput> {
    let object = gateway.find(&request.input.bucket, &request.input.key).await?;
    let description = Description::new(gateway, &request, request.input.range, &object)?;
    let output = HeadObjectOutput {
        content_length: Some((description.bytes.end - description.bytes.start) as i64),
        content_range: description.content_range,
        e_tag: Some(etag(&object)),
        last_modified: Some(time(object.modified_ms)),
        storage_class: description.storage_class,
        ..Default::default()
    };
    Ok(S3Response::with_headers(output, description.headers))
}

/// No object has tags. Version 2 of the aws command asks before it copies.
pub async fn get_object_tagging(
    gateway: &Gateway,
    request: S3Request<GetObjectTaggingInput>,
) -> Answer<GetObjectTaggingOutput> {
    gateway.find(&request.input.bucket, &request.input.key).await?;
    answer(GetObjectTaggingOutput::default())
}

pub async fn delete_object(gateway: &Gateway, request: S3Request<DeleteObjectInput>) -> Answer<DeleteObjectOutput> {
    gateway.require_bucket(&request.input.bucket).await?;
    delete(gateway, &request.input.bucket, &request.input.key, &request.headers).await?;
    answer(DeleteObjectOutput::default())
}

pub async fn delete_objects(gateway: &Gateway, request: S3Request<DeleteObjectsInput>) -> Answer<DeleteObjectsOutput> {
    let DeleteObjectsInput { bucket, delete: Delete { objects, quiet }, .. } = request.input;
    if !(1..=MAX_BATCH).contains(&objects.len()) {
        return Err(s3_error!(MalformedXML, "a batch names from 1 to {MAX_BATCH} keys"));
    }
    let is_plain = |named: &ObjectIdentifier| {
        (named.e_tag.is_none() && named.size.is_none() && named.last_modified_time.is_none())
            && named.version_id.as_ref().is_none_or(|version| version == "null")
    };
    if !objects.iter().all(is_plain) {
        return Err(unsupported("versions or conditions in a batch"));
    }
    gateway.require_bucket(&bucket).await?;
    let bucket = &bucket;
    let delete_one = |named: ObjectIdentifier| async move {
        (delete(gateway, bucket, &named.key, &HeaderMap::new()).await, named.key)
    };
    let (mut outcomes, mut deleted, mut errors) =
        (stream::iter(objects).map(delete_one).buffered(CONCURRENT_DELETES).boxed(), Vec::new(), Vec::new());
    while let Some((outcome, key)) = outcomes.next().await {
        match outcome {
            Ok(()) if quiet == Some(true) => {}
            Ok(()) => deleted.push(DeletedObject { key: Some(key), ..Default::default() }),
            Err(error) => errors.push(dto::Error {
                code: Some(error.code().as_str().to_owned()),
                key: Some(key),
                message: error.message().map(str::to_owned),
                version_id: None,
            }),
        }
    }
    answer(DeleteObjectsOutput { deleted: Some(deleted), errors: Some(errors), request_charged: None })
}
