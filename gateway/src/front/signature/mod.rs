//! Checks a request's signature, of version 4 or 2, in its headers or in its URL.

mod common;
mod v2;
mod v4;

use super::{hosts::Address, query};
use crate::{
    errors::{S3Result, s3_error},
    keys::{Caller, Keys},
    payload::Chain,
    request::Head,
};

/// Who signed, and how the signatures of the body's chunks go on from there.
pub async fn verify(head: &Head, address: &Address, keys: &Keys) -> S3Result<(Caller, Option<Chain>)> {
    let in_header = head.header("authorization").map(|value| value.split_once(' ').unwrap_or((value, "")));
    // Version 2 signs few parameters, and every `x-amz-` header. So those that become headers have to be signed as such.
    let with_headers = || query::with_headers_from_query(head.clone());
    match (in_header, head.parameter("X-Amz-Signature"), head.parameter("Signature")) {
        (Some((v4::ALGORITHM, fields)), None, None) => v4::Claim::in_header(head, fields)?.verify(head, keys).await,
        (None, Some(signature), None) => v4::Claim::in_url(head, signature)?.verify(head, keys).await,
        (Some(("AWS", fields)), None, None) => {
            v2::Claim::in_header(head, fields)?.verify(&with_headers()?, address, keys).await
        }
        (None, None, Some(signature)) => {
            v2::Claim::in_url(head, signature)?.verify(&with_headers()?, address, keys).await
        }
        (None, None, None) => Err(s3_error!(AccessDenied, "the request is not signed")),
        _ => Err(s3_error!(InvalidArgument, "a request needs one signature, of version 4 with HMAC or of version 2")),
    }
}
