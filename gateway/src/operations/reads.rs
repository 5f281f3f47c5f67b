//! Get, head, and GetObjectAttributes.

use std::{collections::BTreeSet, ops::Range};

use futures::{StreamExt, TryStreamExt, stream};
use hyper::{HeaderMap, StatusCode, header::HeaderValue};
use restripe_client::Download;
use restripe_model::{Attributes, Object, encryption::Key, limits, tags};

use super::{
    listing::page_size,
    parts::{StoredPart, parts_of},
    range,
};
use crate::{
    access::Action,
    checksums::{self, Method},
    classes::STANDARD,
    conditions::{Conditions, Verdict, failed},
    dates::http_date,
    encryption,
    errors::{S3Error, S3Result, s3_error, to_s3},
    gateway::Gateway,
    headers::{CONTENT_HEADERS, bare_etag, checksum_headers, etag, is_kept, to_headers},
    keys::Caller,
    locks,
    reply::{Answer, Content, Reply},
    request::{Head, Request, Wanted},
    xml::Xml,
};

fn keeps_changing() -> S3Error {
    s3_error!(SlowDown, "the object keeps changing")
}

fn validators(object: &Object) -> HeaderMap {
    Reply::default().with("etag", Some(etag(object))).with("last-modified", Some(http_date(object.modified_ms))).headers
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
            let (mut headers, stored) = (validators(object), content_headers(head, object)?);
            for name in ["cache-control", "expires"] {
                stored.get(name).map(|value| headers.insert(name, value.clone()));
            }
            Err(s3_error!(NotModified, "the object has not changed").with_headers(headers))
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
        let bytes =
            head.header("range").filter(|_| is_same).and_then(|text| range::resolve(text, object.plain_bytes()));
        if bytes.as_ref().is_some_and(Range::is_empty) {
            let size_bytes = object.plain_bytes();
            return Err(s3_error!(InvalidRange, "the object has only {size_bytes} bytes")
                .with_detail("RangeRequested", head.header("range").unwrap_or_default())
                .with_detail("ActualObjectSize", size_bytes)
                .with_headers(Reply::default().with("content-range", Some(format!("bytes */{size_bytes}"))).headers));
        }
        let checksums = if bytes.is_none() { checksum_headers(&object.attributes) } else { HeaderMap::new() };
        Ok(Self { bytes, checksums, part_count: None })
    }

    /// `parts` is empty for an object that came in one piece, which counts as its own first part.
    fn by_part(number: u32, object: &Object, parts: &[StoredPart]) -> S3Result<Self> {
        let mut selection = Self {
            bytes: (object.plain_bytes() > 0).then_some(0..object.plain_bytes()),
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
                return Err(s3_error!(InvalidPartNumber, "there is no such part")
                    .with_detail("PartNumberRequested", number)
                    .with_detail("ActualPartCount", parts.len().max(1)));
            }
        }
        Ok(selection)
    }
}

fn customer_key(gateway: &Gateway, request: &Request, object: &Object) -> S3Result<Option<Key>> {
    encryption::key_for(&gateway.client, request, encryption::OWN, &object.key, object.encryption.as_deref())
}

/// The bytes and the headers that GET and HEAD answer with. None if the object has been replaced meanwhile.
async fn describe(gateway: &Gateway, request: &Request, object: &Object) -> S3Result<Option<(Range<u64>, Reply)>> {
    let head = &request.head;
    // Or a link could have a browser run any public object as a page.
    if head.parameters.iter().any(|(name, _)| name.starts_with("response-"))
        && matches!(request.caller(), Caller::Anonymous)
    {
        return Err(s3_error!(InvalidRequest, "only a signed request may choose the headers of its answer"));
    }
    check_conditions(head, object)?;
    let Selection { bytes, checksums, part_count } = match head.parse("partNumber")? {
        None => Selection::by_range(head, object)?,
        Some(_) if head.headers.contains_key("range") => {
            return Err(s3_error!(InvalidRequest, "a request cannot have both a range and a part number"));
        }
        Some(number) if !(1..=limits::MAX_PARTS).contains(&number) => {
            return Err(s3_error!(InvalidArgument, "a part's number must be from 1 to {}", limits::MAX_PARTS));
        }
        Some(number) => match parts_of(gateway, object).await? {
            Some(parts) => Selection::by_part(number, object, &parts)?,
            None => return Ok(None),
        },
    };
    let content_range = bytes.as_ref().map(|own| match own.is_empty() {
        true => format!("bytes */{}", object.plain_bytes()),
        false => format!("bytes {}-{}/{}", own.start, own.end - 1, object.plain_bytes()),
    });
    let status = if bytes.is_some() { StatusCode::PARTIAL_CONTENT } else { StatusCode::OK };
    let (bytes, tag_count) = (bytes.unwrap_or(0..object.plain_bytes()), tags::of(&object.attributes).len());
    let reply = Reply { status, headers: validators(object), content: Content::Nothing }
        .with("accept-ranges", Some("bytes"))
        .with("content-length", Some(bytes.end - bytes.start))
        .with("content-range", content_range)
        .with("x-amz-expiration", gateway.expiration(object).await)
        .with("x-amz-mp-parts-count", part_count)
        .with("x-amz-storage-class", Some(gateway.classes.of(object.code)).filter(|&class| class != STANDARD))
        .with("x-amz-tagging-count", Some(tag_count).filter(|&count| count > 0))
        .with("x-amz-version-id", gateway.version_id(request.wanted()?, object).await)
        .with_all(locks::headers(&object.lock))
        .with_all(encryption::headers(head, object.encryption.as_deref()))
        .with_all(content_headers(head, object)?);
    Ok(Some((bytes, if head.headers.contains_key("x-amz-checksum-mode") { reply.with_all(checksums) } else { reply })))
}

/// Until the first byte, a failure can still be a proper error. Later it can only break the connection.
async fn content_of(mut download: Download) -> S3Result<Content> {
    let first = download.next().await.map_err(to_s3)?;
    let next = async |mut download: Download| Ok(download.next().await?.map(|piece| (piece, download)));
    let rest =
        stream::try_unfold(download, next).inspect_err(|error: &restripe_common::Error| tracing::warn!("{error}"));
    Ok(Content::Bytes(stream::iter(first).map(Ok).chain(rest).boxed()))
}

pub async fn get(gateway: &Gateway, request: &Request) -> Answer {
    for is_contended in [false, true, true] {
        let mut version = gateway.version_to_read(request.wanted()?, is_contended).await?;
        version.customer_key = customer_key(gateway, request, &version.object)?;
        if let Some((bytes, reply)) = describe(gateway, request, &version.object).await?
            && let Some(download) = gateway.client.download(version, bytes).await.map_err(to_s3)?
        {
            return Ok(Reply { content: content_of(download).await?, ..reply });
        }
    }
    Err(keeps_changing())
}

pub async fn head(gateway: &Gateway, request: &Request) -> Answer {
    for is_contended in [false, true, true] {
        let version = gateway.version(request.wanted()?, is_contended).await?;
        customer_key(gateway, request, &version.object)?;
        if let Some((_, reply)) = describe(gateway, request, &version.object).await? {
            return Ok(reply);
        }
    }
    Err(keeps_changing())
}

fn page_of_parts(head: &Head, parts: &[StoredPart]) -> S3Result<Xml> {
    let (count, after) = (page_size(head, "x-amz-max-parts")?, head.parse::<u32>("x-amz-part-number-marker")?);
    let after = after.unwrap_or(0) as usize;
    let describe = |(number, part): (usize, &StoredPart)| {
        let size_bytes = part.bytes.end - part.bytes.start;
        Xml::new().text("PartNumber", number).text("Size", size_bytes).and(checksums::to_xml(&part.checksum))
    };
    let page = Vec::from_iter((1..).zip(parts).skip(after).take(count).map(describe));
    Ok(Xml::new()
        .text("PartsCount", parts.len())
        .text("PartNumberMarker", after)
        .text("NextPartNumberMarker", after + page.len())
        .text("MaxParts", count)
        .text("IsTruncated", count > 0 && after + count < parts.len())
        .children("Part", page))
}

pub async fn get_attributes(gateway: &Gateway, request @ Request { head, .. }: &Request) -> Answer {
    let lists = head.headers.get_all("x-amz-object-attributes").iter().map(|own| own.to_str().unwrap_or_default());
    let wanted = BTreeSet::from_iter(lists.flat_map(|list| list.split(',')).map(str::trim));
    if wanted.is_empty() {
        return Err(s3_error!(InvalidRequest, "the request needs x-amz-object-attributes"));
    }
    for is_contended in [false, true, true] {
        let version = gateway.version(request.wanted()?, is_contended).await?;
        let object = &version.object;
        gateway.authorize_version(Wanted { action: Action::GetObject, ..request.wanted()? }, Some(object)).await?;
        customer_key(gateway, request, object)?;
        check_conditions(head, object)?;
        let Some(parts) = parts_of(gateway, object).await? else { continue };
        let add = |xml: Xml, &name: &&str| match name {
            "ETag" => Ok(xml.text(name, bare_etag(object))),
            "ObjectSize" => Ok(xml.text(name, object.plain_bytes())),
            "StorageClass" => Ok(xml.text(name, gateway.classes.of(object.code))),
            "ObjectParts" if parts.is_empty() => Ok(xml),
            "ObjectParts" => Ok(xml.child(name, page_of_parts(head, &parts)?)),
            "Checksum" => Ok(xml.children(name, bare_checksum(&object.attributes))),
            _ => Err(s3_error!(InvalidArgument, "an object has no attribute {name:?}")),
        };
        let reply = Reply::xml("GetObjectAttributesResponse", wanted.iter().try_fold(Xml::new(), add)?);
        return Ok(reply
            .with("last-modified", Some(http_date(object.modified_ms)))
            .with("x-amz-version-id", gateway.version_id(request.wanted()?, object).await));
    }
    Err(keeps_changing())
}

/// Here S3 gives a composite checksum without its number of parts.
fn bare_checksum(attributes: &Attributes) -> Option<Xml> {
    let Method { algorithm, kind } = Method::of(attributes)?;
    let value = attributes[algorithm.header()].split('-').next()?;
    Some(Xml::new().text(&algorithm.element(), value).text("ChecksumType", kind.name()))
}
