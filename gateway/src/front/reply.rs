//! What S3 puts in every answer, and s3s does not.

use hyper::{
    Response, StatusCode,
    header::{CONNECTION, CONTENT_RANGE, CONTENT_TYPE, HeaderValue, SERVER},
};
use quick_xml::escape::escape;
use s3s::Body;

use super::xml;

/// For the errors that s3s gives without a message.
fn explain(document: &str, status: StatusCode) -> &'static str {
    let known = [
        ("MalformedXML", "the XML is not well formed, or does not fit the operation"),
        ("InvalidBucketName", "a bucket's name has 3 to 63 small letters, digits, dots and dashes"),
        ("InvalidURI", "the path is not UTF-8"),
        ("KeyTooLongError", "a bucket, a slash and a key may have 1,024 bytes together"),
        ("MissingRequestBodyError", "the request needs a body"),
    ];
    let message = known.into_iter().find(|(code, _)| document.contains(code)).map(|(_, message)| message);
    message.or(status.canonical_reason()).unwrap_or_default()
}

/// `has_body` is said of the request.
pub fn finish(response: Response<Body>, path: &str, has_body: bool) -> Response<Body> {
    let ((mut head, mut body), id) = (response.into_parts(), format!("{:016X}", rand::random::<u64>()));
    // An object's bytes are a stream. Only XML is whole in memory.
    if let Some(bytes) = body.bytes().filter(|bytes| !bytes.is_empty()) {
        let mut document = String::from_utf8_lossy(&bytes).into_owned();
        if let Some(start) = document.strip_suffix("</Error>") {
            let message = format!("<Message>{}</Message>", explain(start, head.status));
            let (message, path) = (if start.contains("<Message>") { "" } else { &message }, escape(path));
            document = format!("{start}{message}<Resource>{path}</Resource><RequestId>{id}</RequestId></Error>");
        }
        // S3 writes this one ETag without quotes, which s3s always adds.
        if document.contains("<GetObjectAttributes") {
            document = document.replace("<ETag>\"", "<ETag>").replace("\"</ETag>", "</ETag>");
        }
        body = match head.status {
            StatusCode::NOT_MODIFIED => Body::empty(),
            _ => {
                head.headers.insert(CONTENT_TYPE, HeaderValue::from_static("application/xml"));
                xml::escape_controls(&document).into()
            }
        };
    }
    // s3s does this for GET, and not for HEAD.
    if head.status == StatusCode::OK && head.headers.contains_key(CONTENT_RANGE) {
        head.status = StatusCode::PARTIAL_CONTENT;
    }
    // The request's body may be unread, and must not pass for the next request.
    if has_body && !head.status.is_success() {
        head.headers.insert(CONNECTION, HeaderValue::from_static("close"));
    }
    match head.status.is_server_error() && head.status != StatusCode::NOT_IMPLEMENTED {
        true => tracing::warn!(request = id, path, status = head.status.as_u16(), "a request failed"),
        false => tracing::debug!(request = id, path, status = head.status.as_u16(), "answered"),
    }
    let id = HeaderValue::try_from(id).expect("hex digits suit a header");
    head.headers.insert(SERVER, HeaderValue::from_static("restripe"));
    head.headers.insert("x-amz-id-2", id.clone());
    head.headers.insert("x-amz-request-id", id);
    Response::from_parts(head, body)
}
