//! Turns away whatever would change a request's meaning and is not served.
//!
//! All else is ignored, as S3 does, because clients and proxies add parameters and headers of their own.

use std::collections::BTreeSet;

use hyper::Method;

use crate::{
    checksums::Algorithm,
    encryption::no_kms,
    errors::{S3Error, S3Result, s3_error, unsupported},
    headers::OWNER,
    request::Head,
};

/// The parameters that choose an operation or a version, in lower case.
const SUBRESOURCES: &str = "abac accelerate acl analytics annotation append attributes cors default-storage-class \
    delete encryption events intelligent-tiering inventory legal-hold lifecycle list-type location logging \
    metadataannotationtable metadataconfiguration metadatainventorytable part \
    metadatajournaltable metadatatable metrics notification object-lock ownershipcontrols partnumber policy \
    policystatus publicaccessblock renameobject replication requestpayment restore retention select select-type session \
    tagging torrent uploadid uploads versionid versioning versions website";
/// After `x-amz-`: how the headers begin that ask for something, or set a condition.
const MEANINGFUL: &str = "acl grant- server-side-encryption object-lock- bucket-object-lock- website-redirect-location \
    write-offset-bytes rename- mfa expected-bucket-owner source-expected-bucket-owner copy-source if- checksum- \
    storage-class metadata-directive tagging bucket-namespace";
/// Those of them that are served.
const SERVED: &str = "storage-class metadata-directive tagging tagging-directive if-match-size \
    if-match-last-modified-time checksum-algorithm checksum-mode checksum-type bucket-object-lock-token";
const SERVED_IN_A_COPY: &str = "copy-source copy-source-if-match copy-source-if-none-match \
    copy-source-if-modified-since copy-source-if-unmodified-since \
    copy-source-server-side-encryption-customer-algorithm copy-source-server-side-encryption-customer-key \
    copy-source-server-side-encryption-customer-key-md5";
const WRITE_CONDITIONS: &str =
    "if-match if-none-match if-unmodified-since x-amz-if-match-size x-amz-if-match-last-modified-time";

/// What stands for a kind of header among an operation's terms, with the headers after `x-amz-`.
const HEADER_KINDS: [(&str, &str); 5] = [
    ("if", ""),
    ("PUBLIC", ""),
    ("LOCK", "object-lock-mode object-lock-retain-until-date object-lock-legal-hold"),
    ("SSE", "server-side-encryption server-side-encryption-bucket-key-enabled"),
    (
        "SSE-C",
        "server-side-encryption-customer-algorithm server-side-encryption-customer-key \
        server-side-encryption-customer-key-md5",
    ),
];

#[derive(Clone, Copy, PartialEq)]
pub enum Target {
    Service,
    Bucket,
    Object,
    /// An object that a form names.
    Form,
}

/// When an operation is meant, and what it allows.
pub struct Terms {
    pub method: Method,
    pub target: Target,
    /// The parameters and headers that choose it.
    pub needs: &'static str,
    /// The other subresources that it heeds, and the [`HEADER_KINDS`]. `if` stands for the conditional headers,
    /// and `PUBLIC` for the ACL `public-read`.
    pub takes: &'static str,
}

pub fn no_such_acl() -> S3Error {
    unsupported("ACLs other than private, and public-read on an object. Use a bucket policy, or `restripe key create`")
}

fn is_listed(list: &str, name: &str) -> bool {
    list.split_whitespace().any(|known| known == name)
}

impl Terms {
    pub fn fit(&self, head: &Head, target: Target) -> bool {
        let is_given = |name: &str| match name.starts_with("x-amz-") {
            true => head.headers.contains_key(name),
            false => head.parameter(name).is_some(),
        };
        self.method == head.method && self.target == target && self.needs.split_whitespace().all(is_given)
    }

    pub fn check(&self, head: &Head) -> S3Result<()> {
        self.check_parameters(head)?;
        self.check_headers(head)
    }

    fn is_write(&self) -> bool {
        !matches!(self.method, Method::GET | Method::HEAD)
    }

    fn check_parameters(&self, head: &Head) -> S3Result<()> {
        let mut seen = BTreeSet::new();
        for (name, value) in head.parameters.iter().filter(|(name, _)| !name.is_empty()) {
            // S3 names each new operation by a parameter with no value. Such a write must not pass for the plain one.
            let may_be_operation = self.is_write() && value.is_empty();
            if !may_be_operation && !is_listed(SUBRESOURCES, &name.to_ascii_lowercase()) {
                continue;
            } else if HEADER_KINDS.iter().any(|(kind, _)| kind == name)
                || !(is_listed(self.needs, name) || is_listed(self.takes, name))
            {
                return Err(unsupported(format!("the parameter {name:?} here")));
            } else if !seen.insert(name) {
                return Err(s3_error!(InvalidRequest, "the parameter {name:?} is given twice"));
            }
        }
        Ok(())
    }

    fn check_headers(&self, head: &Head) -> S3Result<()> {
        for (name, value) in head.headers.iter().map(|(name, value)| (name.as_str(), value)) {
            let meaningful =
                name.strip_prefix("x-amz-").filter(|rest| MEANINGFUL.split(' ').any(|own| rest.starts_with(own)));
            let is_unmet =
                name == "content-range" || (is_listed(WRITE_CONDITIONS, name) && !is_listed(self.takes, "if"));
            if (self.is_write() && is_unmet) || meaningful.is_some_and(|rest| !self.serves(rest, value.as_bytes())) {
                return Err(match meaningful {
                    Some("server-side-encryption-aws-kms-key-id" | "server-side-encryption-context") => no_kms(),
                    Some("acl") => no_such_acl(),
                    Some("server-side-encryption") => s3_error!(InvalidArgument, "{name} is only for a new object"),
                    _ => unsupported(format!("the header {name} here")),
                });
            }
            if meaningful.is_some_and(|rest| !rest.contains("match")) && head.headers[name] != value {
                return Err(s3_error!(InvalidRequest, "the header {name} is given twice"));
            }
        }
        Ok(())
    }

    /// `rest` is what follows `x-amz-`.
    fn serves(&self, rest: &str, value: &[u8]) -> bool {
        match rest {
            "acl" if value == b"public-read" => is_listed(self.takes, "PUBLIC"),
            "acl" => matches!(value, b"private" | b"bucket-owner-full-control"),
            "bucket-object-lock-enabled" => {
                let is_create = self.method == Method::PUT && self.target == Target::Bucket && self.needs.is_empty();
                value.eq_ignore_ascii_case(b"false") || (is_create && value.eq_ignore_ascii_case(b"true"))
            }
            _ if HEADER_KINDS.iter().any(|(kind, names)| is_listed(names, rest) && is_listed(self.takes, kind)) => true,
            "expected-bucket-owner" | "source-expected-bucket-owner" => value == OWNER.as_bytes(),
            "copy-source-range" => ["x-amz-copy-source", "uploadId"].iter().all(|own| is_listed(self.needs, own)),
            _ if is_listed(SERVED_IN_A_COPY, rest) => is_listed(self.needs, "x-amz-copy-source"),
            _ => {
                is_listed(SERVED, rest)
                    || Algorithm::ALL.iter().any(|own| own.header().strip_prefix("x-amz-") == Some(rest))
            }
        }
    }
}
