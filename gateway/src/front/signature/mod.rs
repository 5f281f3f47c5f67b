//! Checks a request's signature, of version 4 or 2, in its headers or in its URL.
//!
//! s3s can do this too, but it refuses a region such as `US`, takes a version 2 request of any age, holds each signed
//! chunk in memory, and leaves no moment between the signature and its own strict reading of the headers.

mod common;
mod v2;
mod v4;

use s3s::{S3Result, s3_error};

use super::hosts::Address;
use crate::{
    keys::{Caller, Keys},
    payload::Chain,
    request::Head,
};

/// The parameters that a signature in a URL is made of.
pub const PARAMETERS: &str = "X-Amz-Algorithm X-Amz-Credential X-Amz-Date X-Amz-Expires X-Amz-SignedHeaders \
    X-Amz-Signature AWSAccessKeyId Signature Expires";

/// Who signed, and how the signatures of the body's chunks go on from there.
pub async fn verify(head: &Head, address: &Address, keys: &Keys) -> S3Result<(Caller, Option<Chain>)> {
    let in_header = head.header("authorization").map(|value| value.split_once(' ').unwrap_or((value, "")));
    match (in_header, head.parameter("X-Amz-Signature"), head.parameter("Signature")) {
        (Some((v4::ALGORITHM, fields)), None, None) => v4::Claim::in_header(head, fields)?.verify(head, keys).await,
        (None, Some(signature), None) => v4::Claim::in_url(head, signature)?.verify(head, keys).await,
        (Some(("AWS", fields)), None, None) => v2::Claim::in_header(head, fields)?.verify(head, address, keys).await,
        (None, None, Some(signature)) => v2::Claim::in_url(head, signature)?.verify(head, address, keys).await,
        (None, None, None) => Err(s3_error!(AccessDenied, "the request is not signed")),
        _ => Err(s3_error!(InvalidArgument, "a request needs one signature, of version 4 with HMAC or of version 2")),
    }
}
