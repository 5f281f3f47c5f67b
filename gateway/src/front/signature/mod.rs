//! Checks a request's signature, of version 4 or 2, in its headers, its URL or its form.

mod common;
mod v2;
mod v4;

use std::collections::BTreeMap;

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
        (None, None, None) => match head.parameter("X-Amz-Credential").or(head.parameter("AWSAccessKeyId")) {
            Some(_) => Err(s3_error!(AccessDenied, "the URL names a key, and has no signature")),
            None if head.headers.contains_key("authorization") => {
                Err(s3_error!(InvalidArgument, "cannot read Authorization"))
            }
            None => Ok((Caller::Anonymous, None)),
        },
        _ => Err(s3_error!(InvalidArgument, "a request needs one signature, of version 4 with HMAC or of version 2")),
    }
}

/// Who signed a form's policy.
pub async fn verify_form(fields: &BTreeMap<String, String>, keys: &Keys) -> S3Result<Caller> {
    let names = [
        "policy",
        "x-amz-algorithm",
        "x-amz-credential",
        "x-amz-date",
        "x-amz-signature",
        "awsaccesskeyid",
        "signature",
    ];
    match names.map(|name| fields.get(name).map(String::as_str)) {
        [Some(policy), Some(v4::ALGORITHM), Some(credential), Some(time), Some(signature), None, None] => {
            v4::verify_policy(policy, credential, time, signature, keys).await
        }
        [Some(policy), None, None, None, None, Some(id), Some(signature)] => {
            v2::verify_policy(policy, id, signature, keys).await
        }
        [None, None, None, None, None, None, None] => Ok(Caller::Anonymous),
        _ => Err(s3_error!(
            InvalidArgument,
            "a signed form needs a policy, with x-amz-algorithm, -credential, -date and -signature, or else with \
             AWSAccessKeyId and signature"
        )),
    }
}
