//! Turns away what a key has no right to, and whatever would otherwise be ignored in silence.

use std::sync::Arc;

use hyper::{Method, http::Extensions};
use restripe_model::Right;
use s3s::{S3Result, s3_error};

use crate::{checksums::Algorithm, errors::unsupported, request::Signed};

/// Parameters that any operation may have, in lower case. s3s takes a request with one that it does not know for the
/// plain operation on that path.
const PARAMETERS: &str = "x-id prefix delimiter marker max-keys encoding-type continuation-token start-after fetch-owner \
    key-marker upload-id-marker version-id-marker max-uploads max-parts part-number-marker max-buckets bucket-region \
    awsaccesskeyid signature expires content-type content-md5";
/// After `x-amz-`. These may be parameters too, because they change nothing that is stored.
const SIGNING: &str = "date content-sha256 te user-agent security-token algorithm credential expires signedheaders \
    signature checksum-mode request-payer api-version";
const EXTENSIONS: &str = "decoded-content-length trailer storage-class metadata-directive tagging tagging-directive \
    copy-source copy-source-range copy-source-if-match copy-source-if-none-match copy-source-if-modified-since \
    copy-source-if-unmodified-since if-match-size if-match-last-modified-time checksum-algorithm checksum-type \
    sdk-checksum-algorithm mp-object-size object-attributes max-parts part-number-marker \
    transition-default-minimum-object-size";
const WRITE_CONDITIONS: &str =
    "if-match if-none-match if-unmodified-since x-amz-if-match-size x-amz-if-match-last-modified-time";

/// What an operation needs and takes.
pub struct Terms {
    /// The name of its input's type.
    pub input: &'static str,
    pub right: Right,
    pub takes: &'static str,
}

pub fn signed(extensions: &mut Extensions) -> Arc<Signed> {
    extensions.get().cloned().expect("the front adds this to every request")
}

fn is_listed(list: &str, name: &str) -> bool {
    list.split(' ').any(|known| known == name)
}

fn is_known_extension(name: &str, value: &[u8]) -> bool {
    match &name["x-amz-".len()..] {
        "acl" => matches!(value, b"private" | b"bucket-owner-full-control"),
        "bucket-object-lock-enabled" => value.eq_ignore_ascii_case(b"false"),
        rest => {
            rest.starts_with("meta-")
                || is_listed(SIGNING, rest)
                || is_listed(EXTENSIONS, rest)
                || Algorithm::ALL.iter().any(|algorithm| algorithm.header() == name)
        }
    }
}

/// Versioning is never enabled, so every object has this one version.
pub const NULL_VERSION: &str = "null";

pub fn check_version(version: Option<&str>) -> S3Result<()> {
    match version {
        None | Some(NULL_VERSION) => Ok(()),
        Some(_) => Err(s3_error!(InvalidArgument, "versioning is not enabled, so the only version id is null")),
    }
}

impl Terms {
    pub fn check(&self, Signed { head, caller, .. }: &Signed, bucket: Option<&str>) -> S3Result<()> {
        bucket.map_or(Ok(()), |bucket| caller.require(self.right, bucket))?;
        for (name, _) in head.parameters.iter().filter(|(name, _)| !name.is_empty()) {
            let lower = name.to_ascii_lowercase();
            let is_known = match lower.strip_prefix("x-amz-") {
                Some(rest) => is_listed(SIGNING, rest),
                None => name.starts_with("response-") || is_listed(PARAMETERS, &lower),
            };
            if !is_known && (name == "if" || !is_listed(self.takes, name)) {
                return Err(unsupported(format!("the parameter {name:?} here")));
            }
        }
        head.parameters
            .iter()
            .filter(|(name, _)| name == "versionId")
            .try_for_each(|(_, id)| check_version(Some(id)))?;
        let is_write = !matches!(head.method, Method::GET | Method::HEAD);
        for (name, value) in head.headers.iter().map(|(name, value)| (name.as_str(), value.as_bytes())) {
            let is_unmet = is_listed(WRITE_CONDITIONS, name) && !is_listed(self.takes, "if");
            if (is_write && (is_unmet || name == "content-range"))
                || (name.starts_with("x-amz-") && !is_known_extension(name, value))
            {
                return Err(unsupported(format!("the header {name} here")));
            }
        }
        Ok(())
    }
}
