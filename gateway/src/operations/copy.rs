//! Copies. An object that is copied onto itself is converted in place instead.

use std::ops::Range;

use restripe_client::internal::Version;
use restripe_model::{Commit, HASH_ATTRIBUTE, Object, Right, limits, tags};

use super::{amend::Amendment, guard::check_version, parts::NewPart, reference::Reference};
use crate::{
    body::Body,
    checksums::{self, Algorithm, Claims, Kind, Method},
    conditions::{Conditions, Verdict, failed},
    dates::time,
    errors::{S3Result, s3_error, unsupported},
    gateway::{Gateway, MAX_ATTEMPTS, contended, full_key},
    headers::{attributes, etag, is_kept, tags_in},
    reply::{Answer, Reply},
    request::{Head, Request},
    xml::Xml,
};

/// The bucket and the key in `x-amz-copy-source`. As in S3, a `+` there is a space.
fn source_of(head: &Head) -> S3Result<(String, String)> {
    let wrong = || s3_error!(InvalidArgument, "x-amz-copy-source must be BUCKET/KEY, encoded as in a URL");
    let text = head.header("x-amz-copy-source").ok_or_else(wrong)?.replace('+', " ");
    let (path, version) = text.split_once("?versionId=").map_or((&*text, None), |(path, own)| (path, Some(own)));
    check_version(version)?;
    let path = urlencoding::decode(path).map_err(|_| wrong())?;
    match path.strip_prefix('/').unwrap_or(&path).split_once('/') {
        Some((bucket, _)) if bucket.starts_with("arn:") => Err(unsupported("access points")),
        Some((bucket, key)) if limits::is_s3_bucket(bucket) && !key.is_empty() => Ok((bucket.into(), key.into())),
        _ => Err(wrong()),
    }
}

async fn find_source(gateway: &Gateway, request: &Request, is_contended: bool) -> S3Result<Version> {
    let (bucket, key) = source_of(&request.head)?;
    request.caller.require(Right::Read, &bucket)?;
    let version = gateway.version(&bucket, &key, is_contended).await?;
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

async fn copy(gateway: &Gateway, request: &Request) -> S3Result<Object> {
    let (head, key) = (&request.head, full_key(&request.bucket, &request.key)?);
    let class = head.header("x-amz-storage-class");
    let mut spec = gateway.classes.spec(key.clone(), class)?;
    let headers = is_replaced(head.header("x-amz-metadata-directive"))?.then(|| attributes(head)).transpose()?;
    let tags = is_replaced(head.header("x-amz-tagging-directive"))?.then(|| tags_in(head)).transpose()?;
    let (conditions, asked) = (Conditions::of_write(head)?, Algorithm::asked_for(head)?);
    let amendment = Amendment { touch: headers.is_some() || tags.is_some(), headers, tags };
    gateway.require_bucket(&request.bucket).await?;
    for attempt in 0..MAX_ATTEMPTS {
        let version = find_source(gateway, request, attempt > 0).await?;
        let (source, has) = (version.object.clone(), Method::of(&version.object.attributes));
        // Only a pass over the bytes can give an object a new checksum, or check one.
        let is_same_checksum = asked.is_none_or(|algorithm| has == Some(Method { algorithm, kind: Kind::FullObject }));
        if source.key == key && is_same_checksum && Algorithm::given(head)?.is_none() {
            if class.is_none() && asked.is_none() && !amendment.touch {
                return Err(s3_error!(
                    InvalidRequest,
                    "a copy onto itself must change the class, metadata, tags or checksum"
                ));
            }
            conditions.require(Some(&source))?;
            match gateway.change_in_place(request, source, class, &amendment).await? {
                Some(object) => return Ok(object),
                None => continue,
            }
        }
        let precondition = gateway.precondition(&key, &conditions).await?;
        let own_tags = tags::of(&source.attributes);
        spec.attributes =
            source.attributes.into_iter().filter(|(name, _)| is_kept(name) || name == HASH_ATTRIBUTE).collect();
        tags::replace(&mut spec.attributes, &own_tags);
        spec.attributes = amendment.apply(spec.attributes);
        let algorithm = asked.or(has.map(|method| method.algorithm)).unwrap_or_default();
        let (whole, claims) = ((version, 0..source.size_bytes), Claims::of_copy(head)?);
        let Some(body) = Body::copied(gateway, request, whole, claims, &[algorithm]).await? else { continue };
        let (staged, proof) = body.stage(gateway, spec, None).await?;
        return gateway.commit(&key, &conditions, staged, Commit { precondition, ..proof }).await;
    }
    Err(contended())
}

fn describe(object: &Object) -> Xml {
    Xml::new().text("ETag", etag(object)).text("LastModified", time(object.modified_ms))
}

pub async fn copy_object(gateway: &Gateway, request: &Request) -> Answer {
    let object = copy(gateway, request).await?;
    let result = describe(&object).and(checksums::to_xml_with_type(&object.attributes));
    Ok(Reply::xml("CopyObjectResult", result).with("x-amz-expiration", gateway.expiration(&object).await))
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

async fn store_part(gateway: &Gateway, request: &Request, part: &NewPart) -> S3Result<Object> {
    for is_contended in [false, true] {
        let version = find_source(gateway, request, is_contended).await?;
        let bytes = source_range(request.head.header("x-amz-copy-source-range"), version.object.size_bytes)?;
        if version.object.key == part.spec.key && part.shown.is_empty() {
            let reference = Reference { content: version.object.content, bytes };
            return part.store(gateway, Body::empty(request)?, |_| reference.to_commit()).await;
        }
        let claims = Claims::of_copy(&request.head)?;
        if let Some(body) = Body::copied(gateway, request, (version, bytes), claims, &part.checksums()).await? {
            return part.store(gateway, body, |proof| proof).await;
        }
    }
    Err(contended())
}

pub async fn copy_part(gateway: &Gateway, request: &Request) -> Answer {
    let new = NewPart::find(gateway, request).await?;
    let part = store_part(gateway, request, &new).await?;
    Ok(Reply::xml("CopyPartResult", describe(&part).and(checksums::to_xml(&new.shown_of(&part)))))
}
