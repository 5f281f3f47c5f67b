//! Signature version 2: an HMAC of a few headers, every `x-amz-` header, and what the request names.

use base64::{Engine, prelude::BASE64_STANDARD};
use ring::hmac;

use super::common::{CLOUDFRONT_ID, check_expiry, check_skew, header_line, mismatch, readings};
use crate::{
    dates,
    errors::{S3Result, s3_error},
    front::hosts::{Address, needs_domain},
    keys::{Caller, Keys},
    payload::Chain,
    request::Head,
};

/// The parameters that are signed, beside those that start with `response-`.
const SUBRESOURCES: &str = "accelerate acl analytics cors defaultObjectAcl delete inventory lifecycle location logging \
    metrics notification object-lock partNumber policy replication requestPayment restore select select-type \
    storageClass tagging torrent uploadId uploads versionId versioning versions website";

/// Those that choose an operation, and that clients do not sign.
const UNSIGNED: [&str; 6] =
    ["attributes", "encryption", "legal-hold", "policyStatus", "publicAccessBlock", "retention"];

fn signing_key(caller: &Caller) -> hmac::Key {
    hmac::Key::new(hmac::HMAC_SHA1_FOR_LEGACY_USE_ONLY, caller.secret().as_bytes())
}

pub async fn verify_policy(policy: &str, id: &str, signature: &str, keys: &Keys) -> S3Result<Caller> {
    let (caller, signature) = (keys.find(id).await?, BASE64_STANDARD.decode(signature).unwrap_or_default());
    hmac::verify(&signing_key(&caller), policy.as_bytes(), &signature).map(|()| caller).map_err(|_| mismatch())
}

/// What a request says of its own signature.
pub struct Claim<'a> {
    id: &'a str,
    /// The line that dates it.
    date: &'a str,
    signature: &'a str,
    is_in_url: bool,
}

impl<'a> Claim<'a> {
    pub fn in_header(head: &'a Head, fields: &'a str) -> S3Result<Self> {
        let malformed = || s3_error!(InvalidArgument, "Authorization must be AWS ACCESS_KEY:SIGNATURE");
        let (id, signature) = fields.rsplit_once(':').ok_or_else(malformed)?;
        // Where there is an x-amz-date, Date is not signed, and so proves nothing.
        let has_own_date = head.headers.contains_key("x-amz-date");
        let signed_date = head.header(if has_own_date { "x-amz-date" } else { "date" }).unwrap_or_default();
        check_skew(dates::parse_http(signed_date).or(dates::parse_compact(signed_date)))?;
        Ok(Self { id, date: if has_own_date { "" } else { signed_date }, signature, is_in_url: false })
    }

    pub fn in_url(head: &'a Head, signature: &'a str) -> S3Result<Self> {
        let parse = || {
            let (id, date) = (head.parameter("AWSAccessKeyId")?, head.parameter("Expires")?);
            Some((Self { id, date, signature, is_in_url: true }, date.parse::<i64>().ok()?))
        };
        let malformed = || s3_error!(AccessDenied, "a presigned URL needs Signature, Expires and AWSAccessKeyId");
        let (claim, expires_seconds) = parse().ok_or_else(malformed)?;
        check_expiry(expires_seconds.saturating_mul(1000)).map(|()| claim)
    }

    pub async fn verify(self, head: &Head, address: &Address, keys: &Keys) -> S3Result<(Caller, Option<Chain>)> {
        // Else the holder of a presigned URL could add one, and turn it into another operation.
        if let Some((name, _)) =
            head.parameters.iter().find(|(name, _)| UNSIGNED.contains(&name.as_str())).filter(|_| self.is_in_url)
        {
            return Err(s3_error!(AccessDenied, "a presigned URL with {name} needs version 4 of the signature"));
        }
        let caller = keys.find(self.id).await?;
        let key = signing_key(&caller);
        let signature = BASE64_STANDARD.decode(self.signature).unwrap_or_default();
        let is_right =
            |path: &str| readings(self.text(head, path)).any(|text| hmac::verify(&key, &text, &signature).is_ok());
        // botocore signs a bucket's path with a slash at its end, and sends it without.
        if is_right(&address.path) || (!address.has_key() && is_right(&format!("{}/", address.path))) {
            return Ok((caller, None));
        }
        match address.suspects.iter().find(|bucket| is_right(&format!("/{bucket}{}", address.path))) {
            Some(bucket) => Err(needs_domain(bucket, &address.host)),
            None => Err(mismatch()),
        }
    }

    fn text(&self, head: &Head, path: &str) -> Vec<u8> {
        let [md5, kind] =
            ["content-md5", "content-type"].map(|name| head.headers.get(name).map_or(&b""[..], |own| own.as_bytes()));
        let mut text = [head.method.as_str().as_bytes(), md5, kind, self.date.as_bytes(), b""].join(&b'\n');
        let mut names = Vec::from_iter(
            head.headers
                .keys()
                .map(|name| name.as_str())
                .filter(|name| name.starts_with("x-amz-") && *name != CLOUDFRONT_ID),
        );
        names.sort_unstable();
        text.extend(names.into_iter().flat_map(|name| header_line(head, name, |value| value.trim_ascii().to_vec())));

        let is_signed = |name: &str| name.starts_with("response-") || SUBRESOURCES.split(' ').any(|own| own == name);
        let mut parameters = Vec::from_iter(head.parameters.iter().filter(|(name, _)| is_signed(name)));
        parameters.sort_by_key(|(name, _)| name);
        text.extend(path.bytes());
        for (index, (name, value)) in parameters.into_iter().enumerate() {
            let (joint, equals) = (if index == 0 { '?' } else { '&' }, if value.is_empty() { "" } else { "=" });
            text.extend(format!("{joint}{name}{equals}{value}").bytes());
        }
        text
    }
}
