//! Signature version 4: an HMAC of the request in a canonical form, by a key that is derived for one day and region.

use ring::{
    digest::{SHA256, digest},
    hmac,
};

use super::common::{CLOUDFRONT_ID, MAX_SKEW_MS, check_expiry, check_skew, header_line, mismatch, readings};
use crate::{
    dates,
    errors::{S3Result, s3_error},
    keys::{Caller, Keys},
    payload::Chain,
    request::Head,
};

pub const ALGORITHM: &str = "AWS4-HMAC-SHA256";
const MAX_EXPIRY_SECONDS: i64 = 7 * 24 * 3600;

/// What a request says of its own signature.
pub struct Claim<'a> {
    id: &'a str,
    /// The day, the region, `s3` and `aws4_request`, with slashes between them.
    scope: &'a str,
    time: String,
    signed_headers: &'a str,
    payload_hash: &'a str,
    signature: &'a str,
    is_in_header: bool,
}

/// The key's id and the scope. Any region will do.
fn split_credential<'a>(credential: &'a str, time: &str) -> Option<(&'a str, &'a str)> {
    let (rest, _region) = credential.strip_suffix("/s3/aws4_request")?.rsplit_once('/')?;
    let (id, day) = rest.rsplit_once('/')?;
    (time.get(..8) == Some(day)).then(|| (id, &credential[id.len() + 1..]))
}

fn signing_key(caller: &Caller, scope: &str) -> hmac::Key {
    let new_key = |bytes: &[u8]| hmac::Key::new(hmac::HMAC_SHA256, bytes);
    let derive = |key: hmac::Key, part: &str| new_key(hmac::sign(&key, part.as_bytes()).as_ref());
    scope.split('/').fold(new_key(format!("AWS4{}", caller.secret()).as_bytes()), derive)
}

pub async fn verify_policy(
    policy: &str,
    credential: &str,
    time: &str,
    signature: &str,
    keys: &Keys,
) -> S3Result<Caller> {
    let wrong = || s3_error!(InvalidArgument, "x-amz-credential must be for s3, on the day of x-amz-date");
    let (id, scope) = split_credential(credential, time).ok_or_else(wrong)?;
    let (caller, signature) = (keys.find(id).await?, hex::decode(signature).unwrap_or_default());
    hmac::verify(&signing_key(&caller, scope), policy.as_bytes(), &signature).map(|()| caller).map_err(|_| mismatch())
}

impl<'a> Claim<'a> {
    pub fn in_header(head: &'a Head, fields: &'a str) -> S3Result<Self> {
        let signed_ms = match head.header("x-amz-date") {
            Some(time) => dates::parse_compact(time),
            None => head.header("date").and_then(|date| dates::parse_http(date).or(dates::parse_compact(date))),
        };
        let time = dates::compact(check_skew(signed_ms)?);
        let payload_hash = head.header("x-amz-content-sha256");
        let payload_hash = payload_hash.ok_or_else(|| s3_error!(InvalidRequest, "x-amz-content-sha256 is missing"))?;
        let field = |name: &str| fields.split(',').find_map(|field| field.trim().strip_prefix(name));
        let parse = || {
            let (id, scope) = split_credential(field("Credential=")?, &time)?;
            let (signed_headers, signature) = (field("SignedHeaders=")?, field("Signature=")?);
            Some(Self { id, scope, time, signed_headers, payload_hash, signature, is_in_header: true })
        };
        let message = "Authorization needs a Credential for s3 on the request's day, SignedHeaders and a Signature";
        parse().ok_or_else(|| s3_error!(AuthorizationHeaderMalformed, "{message}"))
    }

    pub fn in_url(head: &'a Head, signature: &'a str) -> S3Result<Self> {
        let parse = || {
            head.parameter("X-Amz-Algorithm").filter(|algorithm| *algorithm == ALGORITHM)?;
            let (time, signed_headers) = (head.parameter("X-Amz-Date")?, head.parameter("X-Amz-SignedHeaders")?);
            let (id, scope) = split_credential(head.parameter("X-Amz-Credential")?, time)?;
            let seconds =
                head.parameter("X-Amz-Expires")?.parse().ok().filter(|own| (0..=MAX_EXPIRY_SECONDS).contains(own));
            let payload_hash = head.parameter("X-Amz-Content-Sha256").unwrap_or("UNSIGNED-PAYLOAD");
            let claim =
                Self { id, scope, time: time.into(), signed_headers, payload_hash, signature, is_in_header: false };
            Some((claim, dates::parse_compact(time)?, seconds?))
        };
        let message = "a presigned URL needs all six X-Amz- parameters, and may last for at most a week";
        let malformed = || s3_error!(AuthorizationQueryParametersError, "{message}");
        let (claim, signed_ms, seconds): (Self, i64, i64) = parse().ok_or_else(malformed)?;
        if signed_ms > dates::now_ms() + MAX_SKEW_MS {
            return Err(s3_error!(AccessDenied, "Request is not valid yet"));
        }
        check_expiry(signed_ms + 1000 * seconds).map(|()| claim)
    }

    pub async fn verify(self, head: &Head, keys: &Keys) -> S3Result<(Caller, Option<Chain>)> {
        let caller = keys.find(self.id).await?;
        let key = signing_key(&caller, self.scope);
        let (scope, signature) = (format!("{}\n{}", self.time, self.scope), hex::decode(self.signature));
        let is_right = |request: Vec<u8>| {
            let text = format!("{ALGORITHM}\n{scope}\n{}", hex::encode(digest(&SHA256, &request)));
            signature.as_ref().is_ok_and(|signature| hmac::verify(&key, text.as_bytes(), signature).is_ok())
        };
        // Clients should sign the path with every special character encoded. Some sign it as they send it.
        let decoded = urlencoding::decode_binary(head.path.as_bytes());
        let paths = [&urlencoding::encode_binary(&decoded).replace("%2F", "/"), &head.path];
        if !paths.into_iter().flat_map(|path| readings(self.canonical_request(head, path))).any(is_right) {
            return Err(mismatch());
        }
        self.check_all_signed(head)?;
        Ok((caller, self.is_in_header.then(|| Chain { key, scope, previous: self.signature.to_owned() })))
    }

    fn canonical_request(&self, head: &Head, path: &str) -> Vec<u8> {
        let parameters = head.parameters.iter().filter(|(name, _)| name != "X-Amz-Signature");
        let mut parameters =
            Vec::from_iter(parameters.map(|(name, value)| (urlencoding::encode(name), urlencoding::encode(value))));
        parameters.sort();
        let query = Vec::from_iter(parameters.iter().map(|(name, value)| format!("{name}={value}"))).join("&");
        let single_spaced = |value: &[u8]| {
            Vec::from_iter(value.split(u8::is_ascii_whitespace).filter(|word| !word.is_empty())).join(&b' ')
        };
        let mut request = format!("{}\n{path}\n{query}\n", head.method).into_bytes();
        request.extend(self.signed_headers.split(';').flat_map(|name| header_line(head, name, single_spaced)));
        request.extend(format!("\n{}\n{}", self.signed_headers, self.payload_hash).bytes());
        request
    }

    /// Else whoever holds a presigned PUT could add a copy source and read any object, or send it to another bucket.
    fn check_all_signed(&self, head: &Head) -> S3Result<()> {
        let matters = |name: &&str| {
            *name == "host"
                || (name.starts_with("x-amz-")
                    && !matches!(*name, "x-amz-content-sha256" | "x-amz-user-agent" | CLOUDFRONT_ID))
        };
        let mut names = head.headers.keys().map(|name| name.as_str()).filter(matters);
        match names.find(|name| !self.signed_headers.split(';').any(|signed| signed == *name)) {
            Some(name) => Err(s3_error!(AccessDenied, "the header {name} is not signed")),
            None => Ok(()),
        }
    }
}
