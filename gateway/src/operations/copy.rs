//! Copies. An object that is copied onto itself is converted in place instead.

use std::ops::Range;

use restripe_client::Version;
use restripe_model::{Commit, Object, Right, tags};
use s3s::{S3Result, dto::*, s3_error};

use super::{amend::Amendment, guard::check_version, parts::NewPart, reference::Reference};
use crate::{
    body::Body,
    checksums::{Algorithm, Claims, Kind, Method, set_checksums},
    conditions::{Conditions, Verdict, failed},
    dates::time,
    errors::{Answer, answer, to_s3, unsupported},
    gateway::{Gateway, MAX_ATTEMPTS, contended, full_key},
    headers::{attributes, etag, is_kept, tags_in},
    request::{Request, Signed},
};

async fn find_source(
    gateway: &Gateway,
    request: &Signed,
    source: &CopySource,
    is_contended: bool,
) -> S3Result<Version> {
    let CopySource::Bucket { bucket, key, version_id } = source else { return Err(unsupported("access points")) };
    request.caller.require(Right::Read, bucket)?;
    check_version(version_id.as_deref())?;
    let version = gateway.version(bucket, key, is_contended).await?;
    match Conditions::of(&request.head, "x-amz-copy-source-").judge(&version.object) {
        Verdict::Holds => Ok(version),
        _ => Err(failed()),
    }
}

fn is_replaced(directive: Option<&str>) -> S3Result<bool> {
    match directive {
        None | Some("COPY") => Ok(false),
        Some("REPLACE") => Ok(true),
        Some(_) => Err(s3_error!(InvalidArgument, "a directive is COPY or REPLACE")),
    }
}

async fn copy(gateway: &Gateway, request: &Request<CopyObjectInput>) -> S3Result<Object> {
    let (input, head, class) = (&request.input, request.head(), request.input.storage_class.as_ref());
    let key = full_key(&input.bucket, &input.key)?;
    let mut spec = gateway.classes.spec(key.clone(), class)?;
    let amendment = Amendment {
        headers: is_replaced(input.metadata_directive.as_ref().map(|own| own.as_str()))?
            .then(|| attributes(head))
            .transpose()?,
        tags: is_replaced(input.tagging_directive.as_ref().map(|own| own.as_str()))?
            .then(|| tags_in(head))
            .transpose()?,
    };
    let (conditions, asked) = (Conditions::of_write(head)?, Algorithm::asked_for(head)?);
    gateway.require_bucket(&input.bucket).await?;
    for attempt in 0..MAX_ATTEMPTS {
        let version = find_source(gateway, &request.signed, &input.copy_source, attempt > 0).await?;
        let (source, has) = (version.object.clone(), Method::of(&version.object.attributes));
        // Only a pass over the bytes can give an object a new checksum, or check one.
        let is_same_checksum = asked.is_none_or(|algorithm| has == Some(Method { algorithm, kind: Kind::FullObject }));
        if source.key == key && is_same_checksum && Algorithm::given(head)?.is_none() {
            if class.is_none() && asked.is_none() && amendment.headers.is_none() && amendment.tags.is_none() {
                return Err(s3_error!(
                    InvalidRequest,
                    "a copy onto itself must change the class, metadata, tags or checksum"
                ));
            }
            conditions.require(Some(&source))?;
            match gateway.change_in_place(source, class.map(StorageClass::as_str), &amendment).await? {
                Some(object) => return Ok(object),
                None => continue,
            }
        }
        let precondition = gateway.precondition(&key, &conditions).await?;
        let Some(download) = gateway.client.download(version, 0..source.size_bytes).await.map_err(to_s3)? else {
            continue;
        };
        let own_tags = tags::of(&source.attributes);
        spec.attributes = source.attributes.into_iter().filter(|(name, _)| is_kept(name)).collect();
        tags::replace(&mut spec.attributes, &own_tags);
        spec.attributes = amendment.apply(spec.attributes);
        let algorithm = asked.or(has.map(|method| method.algorithm)).unwrap_or_default();
        let body = Body::copied(&request.signed, download, Claims::of_copy(head)?, &[algorithm])?;
        let (staged, proof) = body.stage(gateway, spec, None).await?;
        return gateway.commit(&key, &conditions, staged, Commit { precondition, ..proof }).await;
    }
    Err(contended())
}

pub async fn copy_object(gateway: &Gateway, request: Request<CopyObjectInput>) -> Answer<CopyObjectOutput> {
    let object = copy(gateway, &request).await?;
    let mut result = CopyObjectResult {
        e_tag: Some(etag(&object)),
        last_modified: Some(time(object.modified_ms)),
        checksum_type: Method::of(&object.attributes).map(|method| ChecksumType::from_static(method.kind.name())),
        ..Default::default()
    };
    set_checksums!(result, object.attributes);
    let expiration = gateway.expiration(&object).await;
    answer(CopyObjectOutput { copy_object_result: Some(result), expiration, ..Default::default() })
}

fn source_range(text: Option<&str>, size_bytes: u64) -> S3Result<Range<u64>> {
    let Some(text) = text else { return Ok(0..size_bytes) };
    let parse = || {
        let (first, last) = text.strip_prefix("bytes=")?.split_once('-')?;
        Some(first.parse().ok()?..last.parse::<u64>().ok()?.checked_add(1)?)
    };
    let bytes = parse().filter(|own| !own.is_empty() && own.end <= size_bytes);
    bytes.ok_or_else(|| s3_error!(InvalidArgument, "the range must be bytes=FIRST-LAST, inside the source"))
}

async fn copy_part(gateway: &Gateway, request: &Request<UploadPartCopyInput>, part: &NewPart) -> S3Result<Object> {
    let (input, signed) = (&request.input, &*request.signed);
    for is_contended in [false, true] {
        let version = find_source(gateway, signed, &input.copy_source, is_contended).await?;
        let bytes = source_range(input.copy_source_range.as_deref(), version.object.size_bytes)?;
        if version.object.key == part.spec.key && part.shown.is_empty() {
            let reference = Reference { content: version.object.content, bytes };
            return part.store(gateway, Body::empty(signed)?, |_| reference.to_commit()).await;
        }
        if let Some(download) = gateway.client.download(version, bytes).await.map_err(to_s3)? {
            let body = Body::copied(signed, download, Claims::of_copy(&signed.head)?, &part.checksums())?;
            return part.store(gateway, body, |proof| proof).await;
        }
    }
    Err(contended())
}

pub async fn upload_part_copy(
    gateway: &Gateway,
    request: Request<UploadPartCopyInput>,
) -> Answer<UploadPartCopyOutput> {
    let UploadPartCopyInput { bucket, key, upload_id, part_number, .. } = &request.input;
    let new = NewPart::find(gateway, request.head(), bucket, key, upload_id, *part_number).await?;
    let part = copy_part(gateway, &request, &new).await?;
    let (e_tag, last_modified) = (Some(etag(&part)), Some(time(part.modified_ms)));
    let mut result = CopyPartResult { e_tag, last_modified, ..Default::default() };
    set_checksums!(result, new.shown_of(&part));
    answer(UploadPartCopyOutput { copy_part_result: Some(result), ..Default::default() })
}
