//! Get, head, and GetObjectAttributes.

use std::ops::Range;

use futures::{StreamExt, TryStreamExt, stream};
use hyper::{HeaderMap, StatusCode, header::HeaderValue};
use parking_lot::Mutex;
use restripe_client::Download;
use restripe_model::{Attributes, Object, limits, tags};
use s3s::{S3Error, S3Response, S3Result, dto, dto::*, s3_error};

use super::{
    listing::page_size,
    parts::{StoredPart, parts_of},
    range,
};
use crate::{
    checksums::{Method, set_checksums},
    classes::STANDARD,
    conditions::{Conditions, Verdict, failed},
    dates::{http_date, time},
    errors::{Answer, answer, custom, to_s3},
    gateway::Gateway,
    headers::{CONTENT_HEADERS, checksum_headers, etag, is_kept, to_headers},
    request::{Head, Request},
};

fn keeps_changing() -> S3Error {
    s3_error!(SlowDown, "the object keeps changing")
}

/// The headers that are worked out for an answer, and not stored.
fn headers<const N: usize>(pairs: [(&str, Option<String>); N]) -> HeaderMap {
    let present = pairs.into_iter().filter_map(|(name, value)| Some((name.to_owned(), value?)));
    to_headers(&Attributes::from_iter(present), |_| true)
}

fn validators(object: &Object) -> HeaderMap {
    let tag = format!("\"{}\"", etag(object).value());
    headers([("etag", Some(tag)), ("last-modified", Some(http_date(object.modified_ms)))])
}

/// The stored headers, with those that the request overrides.
fn content_headers(head: &Head, object: &Object) -> S3Result<HeaderMap> {
    let mut headers = to_headers(&object.attributes, is_kept);
    headers.entry("content-type").or_insert(HeaderValue::from_static("binary/octet-stream"));
    for name in CONTENT_HEADERS {
        if let Some(value) = head.parameter(&format!("response-{name}")) {
            let wrong = |_| s3_error!(InvalidArgument, "response-{name} cannot hold control characters");
            headers.insert(name, HeaderValue::from_bytes(value.as_bytes()).map_err(wrong)?);
        }
    }
    Ok(headers)
}

fn check_conditions(head: &Head, object: &Object) -> S3Result<()> {
    match Conditions::of(head, "").judge(object) {
        Verdict::Holds => Ok(()),
        Verdict::Fails => Err(failed()),
        Verdict::NotModified => {
            let (mut error, mut headers, stored) =
                (s3_error!(NotModified), validators(object), content_headers(head, object)?);
            for name in ["cache-control", "expires"] {
                stored.get(name).map(|value| headers.insert(name, value.clone()));
            }
            error.set_headers(headers);
            Err(error)
        }
    }
}

/// What a request wants of an object.
struct Selection {
    /// None for all of it.
    bytes: Option<Range<u64>>,
    checksums: HeaderMap,
    part_count: Option<usize>,
}

impl Selection {
    fn by_range(head: &Head, object: &Object) -> S3Result<Self> {
        // A download that resumes must not join two versions. A date cannot tell two in one second apart.
        let is_same = head.headers.get("if-range").is_none_or(|tag| validators(object)["etag"] == tag);
        let bytes = head.header("range").filter(|_| is_same).and_then(|text| range::resolve(text, object.size_bytes));
        if bytes.as_ref().is_some_and(Range::is_empty) {
            let mut error = s3_error!(InvalidRange, "the object has only {} bytes", object.size_bytes);
            error.set_headers(headers([("content-range", Some(format!("bytes */{}", object.size_bytes)))]));
            return Err(error);
        }
        let checksums = if bytes.is_none() { checksum_headers(&object.attributes) } else { HeaderMap::new() };
        Ok(Self { bytes, checksums, part_count: None })
    }

    /// `parts` is empty for an object that came in one piece, which counts as its own first part.
    fn by_part(number: i32, object: &Object, parts: &[StoredPart]) -> S3Result<Self> {
        let mut selection = Self {
            bytes: (object.size_bytes > 0).then_some(0..object.size_bytes),
            checksums: checksum_headers(&object.attributes),
            part_count: Some(parts.len()).filter(|&count| count > 0),
        };
        match parts.get(number as usize - 1) {
            Some(part) => {
                selection.bytes = selection.bytes.and(Some(part.bytes.clone()));
                let kind = selection.checksums.remove("x-amz-checksum-type").filter(|_| !part.checksum.is_empty());
                selection.checksums = to_headers(&part.checksum, |_| true);
                kind.map(|kind| selection.checksums.insert("x-amz-checksum-type", kind));
            }
            None if number == 1 => {}
            None => {
                return Err(custom(StatusCode::RANGE_NOT_SATISFIABLE, "InvalidPartNumber", "there is no such part"));
            }
        }
        Ok(selection)
    }
}

/// The bytes and the headers that GET and HEAD answer with. None if the object has been replaced meanwhile.
async fn describe(
    gateway: &Gateway,
    head: &Head,
    part_number: Option<i32>,
    object: &Object,
) -> S3Result<Option<(Range<u64>, HeaderMap)>> {
    check_conditions(head, object)?;
    let Selection { bytes, checksums, part_count } = match part_number {
        None => Selection::by_range(head, object)?,
        Some(_) if head.headers.contains_key("range") => {
            return Err(s3_error!(InvalidRequest, "a request cannot have both a range and a part number"));
        }
        Some(number) if !(1..=limits::MAX_PARTS as i32).contains(&number) => {
            return Err(s3_error!(InvalidArgument, "a part's number must be from 1 to {}", limits::MAX_PARTS));
        }
        Some(number) => match parts_of(gateway, object).await? {
            Some(parts) => Selection::by_part(number, object, &parts)?,
            None => return Ok(None),
        },
    };
    let content_range = bytes.as_ref().map(|own| match own.is_empty() {
        true => format!("bytes */{}", object.size_bytes),
        false => format!("bytes {}-{}/{}", own.start, own.end - 1, object.size_bytes),
    });
    let (bytes, tag_count) = (bytes.unwrap_or(0..object.size_bytes), tags::of(&object.attributes).len());
    let class = Some(gateway.classes.of(object.code)).filter(|&class| class != STANDARD);
    let mut all = headers([
        ("accept-ranges", Some("bytes".to_owned())),
        ("content-length", Some((bytes.end - bytes.start).to_string())),
        ("content-range", content_range),
        ("x-amz-expiration", gateway.expiration(object).await),
        ("x-amz-mp-parts-count", part_count.map(|count| count.to_string())),
        ("x-amz-storage-class", class.map(str::to_owned)),
        ("x-amz-tagging-count", (tag_count > 0).then(|| tag_count.to_string())),
        ("x-amz-version-id", head.parameter("versionId").map(str::to_owned)),
    ]);
    all.extend(validators(object));
    all.extend(content_headers(head, object)?);
    let is_mode = |name: &String| name.eq_ignore_ascii_case("x-amz-checksum-mode");
    if head.headers.contains_key("x-amz-checksum-mode") || head.parameters.iter().any(|(name, _)| is_mode(name)) {
        all.extend(checksums);
    }
    Ok(Some((bytes, all)))
}

/// Until the first byte, a failure can still be a proper error. Later it can only break the connection.
async fn stream_of(mut download: Download) -> S3Result<StreamingBlob> {
    let first = download.next().await.map_err(to_s3)?;
    let next = async |mut download: Download| Ok(download.next().await?.map(|piece| (piece, download)));
    let rest =
        stream::try_unfold(download, next).inspect_err(|error: &restripe_common::Error| tracing::warn!("{error}"));
    // s3s wants a stream that threads can share.
    let all = Mutex::new(stream::iter(first).map(Ok).chain(rest).boxed());
    Ok(StreamingBlob::wrap(stream::poll_fn(move |context| all.lock().poll_next_unpin(context))))
}

pub async fn get_object(gateway: &Gateway, request: Request<GetObjectInput>) -> Answer<GetObjectOutput> {
    let GetObjectInput { bucket, key, part_number, .. } = &request.input;
    for is_contended in [false, true, true] {
        let version = gateway.version(bucket, key, is_contended).await?;
        if let Some((bytes, headers)) = describe(gateway, request.head(), *part_number, &version.object).await?
            && let Some(download) = gateway.client.download(version, bytes).await.map_err(to_s3)?
        {
            let output = GetObjectOutput { body: Some(stream_of(download).await?), ..Default::default() };
            return Ok(S3Response::with_headers(output, headers));
        }
    }
    Err(keeps_changing())
}

pub async fn head_object(gateway: &Gateway, request: Request<HeadObjectInput>) -> Answer<HeadObjectOutput> {
    let HeadObjectInput { bucket, key, part_number, .. } = &request.input;
    for is_contended in [false, true, true] {
        let version = gateway.version(bucket, key, is_contended).await?;
        if let Some((_, headers)) = describe(gateway, request.head(), *part_number, &version.object).await? {
            return Ok(S3Response::with_headers(HeadObjectOutput::default(), headers));
        }
    }
    Err(keeps_changing())
}

fn page_of_parts(input: &GetObjectAttributesInput, parts: &[StoredPart]) -> S3Result<GetObjectAttributesParts> {
    let (count, after) = (page_size(input.max_parts)?, input.part_number_marker.unwrap_or(0).max(0));
    let describe = |(number, stored): (i32, &StoredPart)| {
        let size = Some((stored.bytes.end - stored.bytes.start) as i64);
        let mut part = ObjectPart { part_number: Some(number), size, ..Default::default() };
        set_checksums!(part, stored.checksum);
        part
    };
    let page = Vec::from_iter((1..).zip(parts).skip(after as usize).take(count).map(describe));
    Ok(GetObjectAttributesParts {
        is_truncated: Some(count > 0 && after as usize + count < parts.len()),
        max_parts: Some(count as i32),
        part_number_marker: Some(after),
        next_part_number_marker: Some(after + page.len() as i32),
        total_parts_count: Some(parts.len() as i32),
        parts: Some(page),
    })
}

pub async fn get_object_attributes(
    gateway: &Gateway,
    request: Request<GetObjectAttributesInput>,
) -> Answer<GetObjectAttributesOutput> {
    let input = &request.input;
    for is_contended in [false, true, true] {
        let version = gateway.version(&input.bucket, &input.key, is_contended).await?;
        let object = &version.object;
        check_conditions(request.head(), object)?;
        let Some(parts) = parts_of(gateway, object).await? else { continue };
        let (last_modified, version_id) = (Some(time(object.modified_ms)), input.version_id.clone());
        let mut output = GetObjectAttributesOutput { last_modified, version_id, ..Default::default() };
        for name in input.object_attributes.iter().flat_map(|list| list.as_str().split(',')).map(str::trim) {
            match name {
                "ETag" => output.e_tag = Some(etag(object)),
                "ObjectSize" => output.object_size = Some(object.size_bytes as i64),
                "StorageClass" => {
                    output.storage_class = Some(StorageClass::from_static(gateway.classes.of(object.code)))
                }
                "ObjectParts" if parts.is_empty() => {}
                "ObjectParts" => output.object_parts = Some(page_of_parts(input, &parts)?),
                "Checksum" => output.checksum = bare_checksum(object),
                _ => return Err(s3_error!(InvalidArgument, "an object has no attribute {name:?}")),
            }
        }
        return answer(output);
    }
    Err(keeps_changing())
}

/// Here S3 gives a composite checksum without its number of parts.
fn bare_checksum(object: &Object) -> Option<dto::Checksum> {
    let Method { algorithm, kind } = Method::of(&object.attributes)?;
    let value = object.attributes[algorithm.header()].split('-').next()?;
    let mut checksum =
        dto::Checksum { checksum_type: Some(ChecksumType::from_static(kind.name())), ..Default::default() };
    set_checksums!(checksum, Attributes::from([(algorithm.header().to_owned(), value.to_owned())]));
    Some(checksum)
}
