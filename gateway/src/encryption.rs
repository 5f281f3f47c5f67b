//! The headers of SSE-S3, which uses the cluster's key, and of SSE-C, whose key comes with each request.

use base64::{Engine, prelude::BASE64_STANDARD};
use hyper::HeaderMap;
use restripe_client::internal::{Protection, Session};
use restripe_model::encryption::{Encryption, Key};

use crate::{
    checksums::md5,
    errors::{S3Error, S3Result, s3_error, unsupported},
    reply::Reply,
    request::{Head, Request},
};

pub const ALGORITHM: &str = "AES256";
const SSE: &str = "x-amz-server-side-encryption";
const CUSTOMER_ALGORITHM: &str = "x-amz-server-side-encryption-customer-algorithm";
const CUSTOMER_MD5: &str = "x-amz-server-side-encryption-customer-key-md5";

/// How the headers with a customer's key begin: for the request's own object, and for the source of a copy.
pub const OWN: &str = "x-amz-server-side-encryption-customer-";
pub const SOURCE: &str = "x-amz-copy-source-server-side-encryption-customer-";

pub fn no_kms() -> S3Error {
    unsupported("KMS. Ask for AES256, which uses the cluster's own key")
}

pub fn check_algorithm(name: &str) -> S3Result<()> {
    match name {
        ALGORITHM => Ok(()),
        _ if name.starts_with("aws:kms") => Err(no_kms()),
        _ => Err(s3_error!(InvalidArgument, "the only encryption is {ALGORITHM}")),
    }
}

fn customer_key(request: &Request, prefix: &str) -> S3Result<Option<Key>> {
    let header = |name: &str| request.head.headers.get(format!("{prefix}{name}")).map(|own| own.as_bytes());
    let (algorithm, key, digest) = match ["algorithm", "key", "key-md5"].map(header) {
        [None, None, None] => return Ok(None),
        _ if !request.context.is_secure => {
            return Err(s3_error!(InvalidArgument, "a customer's key may be sent only over HTTPS"));
        }
        [Some(algorithm), Some(key), Some(digest)] => (algorithm, key, digest),
        _ => return Err(s3_error!(InvalidArgument, "{prefix}algorithm, key and key-MD5 must be given together")),
    };
    if algorithm != ALGORITHM.as_bytes() {
        return Err(s3_error!(InvalidEncryptionAlgorithmError, "the only algorithm is {ALGORITHM}"));
    }
    let key = BASE64_STANDARD.decode(key).ok().and_then(|bytes| Key::from_bytes(&bytes));
    let key = key.ok_or_else(|| s3_error!(InvalidArgument, "the key must be 256 bits, in base64"))?;
    match BASE64_STANDARD.decode(digest).is_ok_and(|digest| hex::encode(digest) == md5(key.as_bytes())) {
        true => Ok(Some(key)),
        false => Err(s3_error!(InvalidArgument, "the key does not match its MD5")),
    }
}

/// What a write asks its object to be encrypted with.
pub fn asked_for(request: &Request) -> S3Result<Protection> {
    match (request.head.headers.get(SSE), customer_key(request, OWN)?) {
        (None, key) => Ok(key.map_or(Protection::AsBucketSays, Protection::CustomerKey)),
        (Some(name), None) => check_algorithm(name.to_str().unwrap_or_default()).map(|()| Protection::ClusterKey),
        (Some(_), Some(_)) => Err(s3_error!(InvalidArgument, "a request cannot have both {SSE} and a customer's key")),
    }
}

/// The customer's key for the object or upload `name`. Fails unless the request has it, and has none for any other.
pub fn key_for(
    client: &Session,
    request: &Request,
    prefix: &str,
    name: &str,
    encryption: Option<&Encryption>,
) -> S3Result<Option<Key>> {
    match (encryption.filter(|own| own.has_customer_key()), customer_key(request, prefix)?) {
        (None, None) => Ok(None),
        (None, Some(_)) => Err(s3_error!(InvalidRequest, "it is not encrypted with a customer's key")),
        (Some(_), None) => {
            Err(s3_error!(InvalidRequest, "it is encrypted with a customer's key, which the request must give"))
        }
        (Some(encryption), Some(key)) => match client.open_key(name, encryption, Some(&key)) {
            Ok(_) => Ok(Some(key)),
            Err(_) => Err(s3_error!(AccessDenied, "it is encrypted with another key")),
        },
    }
}

pub fn has_customer_key(head: &Head) -> bool {
    head.headers.keys().any(|name| name.as_str().starts_with(OWN))
}

/// What an answer says of how its object is encrypted.
pub fn headers(head: &Head, encryption: Option<&Encryption>) -> HeaderMap {
    match encryption.map(Encryption::has_customer_key) {
        None => HeaderMap::new(),
        Some(false) => Reply::default().with(SSE, Some(ALGORITHM)).headers,
        Some(true) => {
            Reply::default()
                .with(CUSTOMER_ALGORITHM, Some(ALGORITHM))
                .with(CUSTOMER_MD5, head.header(CUSTOMER_MD5))
                .headers
        }
    }
}
