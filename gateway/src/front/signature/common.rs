//! What both versions of the signature do alike.

use crate::{
    dates,
    errors::{S3Error, S3Result, s3_error},
    request::Head,
};

/// How far a request's time may be from the gateway's.
pub const MAX_SKEW_MS: i64 = 15 * 60 * 1000;

/// CloudFront adds this to a request that has already been signed.
pub const CLOUDFRONT_ID: &str = "x-amz-cf-id";

pub fn check_skew(signed_ms: Option<i64>) -> S3Result<i64> {
    let signed_ms = signed_ms.ok_or_else(|| s3_error!(AccessDenied, "the request needs a valid Date or x-amz-date"))?;
    match (signed_ms - dates::now_ms()).abs() <= MAX_SKEW_MS {
        true => Ok(signed_ms),
        false => Err(s3_error!(RequestTimeTooSkewed, "the request's time is over 15 minutes from the gateway's")),
    }
}

pub fn check_expiry(expires_ms: i64) -> S3Result<()> {
    (dates::now_ms() <= expires_ms).then_some(()).ok_or_else(|| s3_error!(AccessDenied, "Request has expired"))
}

pub fn mismatch() -> S3Error {
    s3_error!(SignatureDoesNotMatch, "the signature is wrong. Check the secret key")
}

/// Some clients sign a header as UTF-8, and then send it as Latin-1. So that is a second way to read their text.
pub fn readings(text: Vec<u8>) -> impl Iterator<Item = Vec<u8>> {
    let as_latin = str::from_utf8(&text).is_err().then(|| String::from_iter(text.iter().map(|&byte| char::from(byte))));
    [text].into_iter().chain(as_latin.map(String::into_bytes))
}

/// `name:value,value` and a newline.
pub fn header_line(head: &Head, name: &str, tidy: impl Fn(&[u8]) -> Vec<u8>) -> Vec<u8> {
    let values = Vec::from_iter(head.headers.get_all(name).iter().map(|value| tidy(value.as_bytes())));
    [name.as_bytes(), b":", &values.join(&b','), b"\n"].concat()
}
