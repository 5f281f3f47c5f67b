//! The headers that are kept with an object, byte for byte.

use hyper::{
    HeaderMap,
    header::{HeaderName, HeaderValue},
};
use restripe_common::{Error, ErrorKind};
use restripe_model::{Attributes, Object, tags, tags::Tags};

use crate::{
    access::{ACL_HEADER, PUBLIC_READ, set_public},
    checksums::{Method, is_checksum},
    errors::{Code, S3Error, S3Result, meaning, s3_error},
    request::Head,
    xml::Xml,
};

pub const CONTENT_HEADERS: [&str; 6] =
    ["content-type", "content-encoding", "content-language", "content-disposition", "cache-control", "expires"];
const METADATA: &str = "x-amz-meta-";
const MAX_METADATA_BYTES: usize = 2048;
const MAX_KEPT_BYTES: usize = 8192;
/// Starts a value that was not UTF-8, and has a character for each of its bytes. No header can hold this.
const BYTES_MARK: char = '\0';
pub const OWNER: &str = "restripe";

pub fn is_kept(name: &str) -> bool {
    name.starts_with(METADATA) || CONTENT_HEADERS.contains(&name)
}

pub fn attributes(head: &Head) -> S3Result<Attributes> {
    let (mut attributes, mut metadata_bytes, mut kept_bytes) = (Attributes::new(), 0, 0);
    for name in head.headers.keys().map(HeaderName::as_str).filter(|name| is_kept(name)) {
        let mut value = Vec::from_iter(head.headers.get_all(name).iter().map(HeaderValue::as_bytes)).join(&b',');
        if name == "content-encoding" {
            let codings = value.split(|&byte| byte == b',').filter(|coding| coding.trim_ascii() != b"aws-chunked");
            value = Vec::from_iter(codings).join(&b',').trim_ascii().to_vec();
        }
        metadata_bytes += name.strip_prefix(METADATA).map_or(0, |name| name.len() + value.len());
        kept_bytes += name.len() + value.len();
        if name.starts_with(METADATA) || !value.is_empty() {
            let marked = |bytes: Vec<u8>| [BYTES_MARK].into_iter().chain(bytes.into_iter().map(char::from)).collect();
            attributes
                .insert(name.to_owned(), String::from_utf8(value).unwrap_or_else(|error| marked(error.into_bytes())));
        }
    }
    if metadata_bytes > MAX_METADATA_BYTES {
        return Err(s3_error!(MetadataTooLarge, "user metadata may take up {MAX_METADATA_BYTES} bytes"));
    }
    match kept_bytes > MAX_KEPT_BYTES {
        true => Err(s3_error!(RequestHeaderSectionTooLarge, "an object's headers may take up {MAX_KEPT_BYTES} bytes")),
        false => Ok(attributes),
    }
}

pub fn invalid_tag(error: Error) -> S3Error {
    meaning(ErrorKind::Invalid, Code::InvalidTag)(error)
}

/// Those in `x-amz-tagging`, which is written like the query of a URL.
pub fn tags_in(head: &Head) -> S3Result<Tags> {
    let text = head.headers.get("x-amz-tagging").map_or(&b""[..], HeaderValue::as_bytes);
    if str::from_utf8(&urlencoding::decode_binary(text)).is_err() {
        return Err(s3_error!(InvalidArgument, "x-amz-tagging must be UTF-8, encoded as in a URL"));
    }
    tags::parse(form_urlencoded::parse(text).into_owned()).map_err(invalid_tag)
}

/// The headers, the tags and the ACL of a new object.
pub fn attributes_and_tags(head: &Head) -> S3Result<Attributes> {
    let mut attributes = attributes(head)?;
    tags::replace(&mut attributes, &tags_in(head)?);
    set_public(&mut attributes, head.header(ACL_HEADER) == Some(PUBLIC_READ));
    Ok(attributes)
}

pub fn to_headers(attributes: &Attributes, is_wanted: impl Fn(&str) -> bool) -> HeaderMap {
    let header = |(name, value): (&String, &String)| {
        let marked = value.strip_prefix(BYTES_MARK).map(|text| Vec::from_iter(text.chars().map(|byte| byte as u8)));
        let value = HeaderValue::from_bytes(marked.as_deref().unwrap_or(value.as_bytes())).ok()?;
        Some((HeaderName::try_from(name).ok()?, value))
    };
    attributes.iter().filter(|(name, _)| is_wanted(name)).filter_map(header).collect()
}

/// An object's checksum, and its type.
pub fn checksum_headers(attributes: &Attributes) -> HeaderMap {
    let mut headers = to_headers(attributes, is_checksum);
    if let Some(method) = Method::of(attributes) {
        headers.insert("x-amz-checksum-type", HeaderValue::from_static(method.kind.name()));
    }
    headers
}

/// An object that did not come through S3 has no MD5. The dash keeps clients from taking its id for one.
pub fn bare_etag(object: &Object) -> String {
    object.etag.clone().unwrap_or_else(|| format!("{}-1", hex::encode(object.content.as_bytes())))
}

pub fn etag(object: &Object) -> String {
    format!("\"{}\"", bare_etag(object))
}

/// Whichever key wrote an object, the cluster owns it.
pub fn owner() -> Xml {
    Xml::new().text("ID", OWNER).text("DisplayName", OWNER)
}
