//! Turns away what is unsigned, and whatever would otherwise be ignored in silence.

use s3s::{
    S3Result,
    access::{S3Access, S3AccessContext},
    s3_error,
};

use crate::{body::CHECKSUMS, errors::unsupported};

/// s3s takes a request with a parameter that it does not know for the plain operation on that path.
const PARAMETERS: &str = "x-id list-type prefix delimiter marker max-keys encoding-type continuation-token start-after \
    fetch-owner key-marker upload-id-marker max-uploads max-parts part-number-marker max-buckets bucket-region \
    awsaccesskeyid signature expires content-type content-md5";
/// Parameters that choose an operation, and what its name then holds.
const SUBRESOURCES: [(&str, &str); 7] = [
    ("uploads", "MultipartUpload"),
    ("uploadid", "MultipartUpload Part"),
    ("partnumber", "UploadPart"),
    ("delete", "DeleteObjects"),
    ("lifecycle", "Lifecycle"),
    ("location", "Location"),
    ("tagging", "Tagging"),
];
/// After `x-amz-`. These may be parameters too, because they change nothing that is stored.
const SIGNING: &str = "date content-sha256 te user-agent security-token algorithm credential expires signedheaders \
    signature checksum-mode request-payer api-version";
const EXTENSIONS: &str = "decoded-content-length trailer storage-class metadata-directive tagging-directive \
    copy-source copy-source-range copy-source-if-match copy-source-if-none-match copy-source-if-modified-since \
    copy-source-if-unmodified-since checksum-algorithm checksum-type sdk-checksum-algorithm mp-object-size \
    transition-default-minimum-object-size";

fn is_listed(list: &str, name: &str) -> bool {
    list.split(' ').any(|known| known == name)
}

fn is_known_extension(name: &str, value: &[u8]) -> bool {
    match &name["x-amz-".len()..] {
        "acl" => matches!(value, b"private" | b"bucket-owner-full-control"),
        "bucket-object-lock-enabled" => value.eq_ignore_ascii_case(b"false"),
        "tagging" => value.is_empty(),
        rest => {
            rest.starts_with("meta-")
                || is_listed(SIGNING, rest)
                || is_listed(EXTENSIONS, rest)
                || CHECKSUMS.contains(&name)
        }
    }
}

pub struct Guard;

#[async_trait::async_trait]
impl S3Access for Guard {
    async fn check(&self, request: &mut S3AccessContext<'_>) -> S3Result<()> {
        request.credentials().ok_or_else(|| s3_error!(AccessDenied, "the request is not signed"))?;
        let authorization = request.headers().get("authorization").and_then(|value| value.to_str().ok());
        let in_header = authorization.and_then(|value| value.split_once("SignedHeaders=")?.1.split(',').next());
        // Signature version 2 has no such list, and signs every extension.
        let mut signed: Vec<String> = in_header.into_iter().map(str::to_owned).collect();
        for pair in request.uri().query().unwrap_or_default().split('&').filter(|pair| !pair.is_empty()) {
            let decode = |text: &str| urlencoding::decode(text).unwrap_or_default().to_ascii_lowercase();
            let (name, value) =
                pair.split_once('=').map_or((decode(pair), String::new()), |(a, b)| (decode(a), decode(b)));
            let chooses_this = |&(own, words): &(&str, &str)| {
                own == name && words.split(' ').any(|word| request.s3_op().name().contains(word))
            };
            let is_known = match name.strip_prefix("x-amz-") {
                Some(rest) => is_listed(SIGNING, rest),
                None if name == "versionid" => value == "null",
                None => {
                    name.starts_with("response-")
                        || is_listed(PARAMETERS, &name)
                        || SUBRESOURCES.iter().any(chooses_this)
                }
            };
            if !is_known {
                return Err(unsupported(format!("the parameter {name:?} here")));
            }
            signed.extend((name == "x-amz-signedheaders").then_some(value));
        }
        for (name, value) in request.headers().iter().filter(|(name, _)| name.as_str().starts_with("x-amz-")) {
            // Else whoever holds a presigned PUT could add a copy source, and so read any object.
            let is_signed = signed.iter().all(|list| list.split(';').any(|own| own == name));
            if !is_signed && name != "x-amz-content-sha256" && name != "x-amz-user-agent" {
                return Err(s3_error!(AccessDenied, "the header {name} is not signed"));
            }
            if !is_known_extension(name.as_str(), value.as_bytes()) {
                return Err(unsupported(format!("the header {name}")));
            }
        }
        Ok(())
    }
}
