//! The headers that are kept with an object, and those that make a request conditional.

use std::time::{Duration, UNIX_EPOCH};

use hyper::{
    HeaderMap,
    header::{HeaderName, HeaderValue},
};
use restripe_model::{Attributes, Object};
use s3s::{
    S3Result,
    dto::{ETag, Owner, Timestamp, TimestampFormat},
    s3_error,
};

const KEPT: [&str; 6] =
    ["content-type", "content-encoding", "content-language", "content-disposition", "cache-control", "expires"];
const MAX_METADATA_BYTES: usize = 2048;

pub fn attributes(headers: &HeaderMap) -> S3Result<Attributes> {
    let (mut attributes, mut metadata_bytes) = (Attributes::new(), 0);
    for (name, value) in headers {
        let user_name = name.as_str().strip_prefix("x-amz-meta-");
        if user_name.is_none() && !KEPT.contains(&name.as_str()) {
            continue;
        }
        let mut value =
            String::from_utf8(value.as_bytes().into()).map_err(|_| s3_error!(InvalidArgument, "{name} is not text"))?;
        metadata_bytes += user_name.map_or(0, |name| name.len() + value.len());
        if name == "content-encoding" {
            value =
                value.split(',').map(str::trim).filter(|part| *part != "aws-chunked").collect::<Vec<&str>>().join(", ");
        }
        if user_name.is_some() || !value.is_empty() {
            attributes.entry(name.to_string()).and_modify(|before| *before += &format!(",{value}")).or_insert(value);
        }
    }
    if metadata_bytes > MAX_METADATA_BYTES {
        return Err(s3_error!(MetadataTooLarge, "user metadata may take up {MAX_METADATA_BYTES} bytes"));
    }
    Ok(attributes)
}

pub fn is_checksum(name: &str) -> bool {
    name.starts_with("x-amz-checksum-")
}

pub fn to_headers(attributes: &Attributes, is_wanted: impl Fn(&str) -> bool) -> HeaderMap {
    let header = |(name, value): (&String, &String)| {
        Some((HeaderName::try_from(name).ok()?, HeaderValue::from_bytes(value.as_bytes()).ok()?))
    };
    attributes.iter().filter(|(name, _)| is_wanted(name)).filter_map(header).collect()
}

/// An object that did not come through S3 has no MD5. The dash keeps clients from taking its id for one.
pub fn etag(object: &Object) -> ETag {
    ETag::Strong(object.etag.clone().unwrap_or_else(|| format!("{}-1", hex::encode(object.content.as_bytes()))))
}

pub fn time(ms: u64) -> Timestamp {
    (UNIX_EPOCH + Duration::from_millis(ms)).into()
}

/// Checks the four conditional headers that start with `prefix`, in the order of RFC 9110.
pub fn check_conditions(headers: &HeaderMap, prefix: &str, object: &Object, is_read: bool) -> S3Result<()> {
    let header = |name: &str| headers.get(format!("{prefix}{name}")).map(|value| value.to_str().unwrap_or_default());
    let (own, modified) = (etag(object), time(object.modified_ms / 1000 * 1000));
    let matches = |list: &str, weak: &str| {
        list.split(',')
            .map(str::trim)
            .any(|tag| tag == "*" || tag.trim_start_matches(weak).trim_matches('"') == own.value())
    };
    let changed_since = |name: &str| Some(modified > Timestamp::parse(TimestampFormat::HttpDate, header(name)?).ok()?);
    let has_changed =
        header("if-match").map(|list| !matches(list, "")).or_else(|| changed_since("if-unmodified-since"));
    let is_new =
        header("if-none-match").map(|list| !matches(list, "W/")).or_else(|| changed_since("if-modified-since"));
    match (has_changed, is_new) {
        (Some(false) | None, Some(true) | None) => Ok(()),
        (Some(false) | None, Some(false)) if is_read => {
            let mut error = s3_error!(NotModified);
            error.set_headers(own.to_http_header().map(|tag| (hyper::header::ETAG, tag)).into_iter().collect());
            Err(error)
        }
        _ => Err(s3_error!(PreconditionFailed, "a condition of the request does not hold")),
    }
}

/// There is one user.
pub fn owner() -> Owner {
    Owner { id: Some("restripe".to_owned()), display_name: Some("restripe".to_owned()) }
}
