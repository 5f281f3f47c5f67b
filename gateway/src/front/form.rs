//! An upload from an HTML form. Its fields take the place of a put's headers, and its policy that of a signature.

use base64::{Engine, prelude::BASE64_STANDARD};
use hyper::{
    HeaderMap, Method,
    header::{HeaderName, HeaderValue},
};
use restripe_model::limits;

use super::{form_policy::FormPolicy, signature};
use crate::{
    access::ACL_HEADER,
    dates,
    errors::{S3Result, s3_error, to_s3},
    headers::is_kept,
    keys::{Caller, Keys},
    operations::tags_as_header,
    payload::{Fields, Multipart, Payload, Wire},
    request::Head,
};

/// After `x-amz-`.
const OF_THE_SIGNATURE: [&str; 5] = ["algorithm", "credential", "date", "signature", "security-token"];

pub fn is_form(head: &Head) -> bool {
    let is_multipart =
        || head.header("content-type").unwrap_or_default().to_ascii_lowercase().starts_with("multipart/form-data");
    head.method == Method::POST && head.parameter("delete").is_none() && is_multipart()
}

/// A form whose fields have been read, and not yet checked.
pub struct Form {
    wire: Wire,
    multipart: Multipart,
    fields: Fields,
}

impl Form {
    pub async fn read(mut wire: Wire, sent: &Head, bucket: &str) -> S3Result<Self> {
        let mut multipart = Multipart::new(sent.header("content-type").unwrap_or_default())?;
        let Fields { mut values, filename } = wire.fields(&mut multipart).await?;
        // Some browsers give the whole path.
        let name = filename.rsplit(['/', '\\']).next().unwrap_or_default();
        limits::at_most("the length of a file's name", name.len(), limits::MAX_KEY_BYTES).map_err(to_s3)?;
        values.values_mut().for_each(|value| *value = value.replace("${filename}", name));
        if values.get("key").is_none_or(String::is_empty) {
            return Err(s3_error!(InvalidArgument, "a form needs a field called key, before its file"));
        } else if values.insert("bucket".to_owned(), bucket.to_owned()).is_some_and(|own| own != bucket) {
            return Err(s3_error!(InvalidArgument, "the form names another bucket than the one that it was sent to"));
        }
        Ok(Self { wire, multipart, fields: Fields { values, filename } })
    }

    pub fn key(&self) -> &str {
        &self.fields.values["key"]
    }

    /// Who signed it, the head that its operation sees, and its file.
    pub async fn verify(self, sent: Head, keys: &Keys) -> S3Result<(Caller, Head, Payload)> {
        let Self { wire, multipart, fields: Fields { values, .. } } = self;
        let (caller, mut sizes) = (signature::verify_form(&values, keys).await?, 0..=u64::MAX);
        if let Some(encoded) = values.get("policy") {
            let text = BASE64_STANDARD.decode(encoded.replace(['\r', '\n'], ""));
            let policy =
                FormPolicy::parse(&text.map_err(|_| s3_error!(InvalidPolicyDocument, "the policy is not base64"))?)?;
            policy.check(&values, dates::now_ms())?;
            sizes = policy.sizes;
        }
        // Nothing signs the request's own headers and parameters, so none of them is kept.
        let mut head = Head { headers: HeaderMap::new(), parameters: Vec::new(), ..sent };
        for (name, value) in values.into_iter().filter(|(name, value)| !value.is_empty() || is_kept(name)) {
            let (name, value) = match name.as_str() {
                "acl" => (ACL_HEADER.to_owned(), value),
                "tagging" => ("x-amz-tagging".to_owned(), tags_as_header(&value)?),
                "redirect" | "success_action_redirect" | "success_action_status" => {
                    head.parameters.push((name, value));
                    continue;
                }
                own if is_kept(own) || own == "content-md5" => (name, value),
                own if own.strip_prefix("x-amz-").is_some_and(|rest| !OF_THE_SIGNATURE.contains(&rest)) => {
                    (name, value)
                }
                _ => continue,
            };
            let unfit = || s3_error!(InvalidArgument, "the field {name:?} has characters that no header can hold");
            let value = HeaderValue::from_bytes(value.as_bytes()).map_err(|_| unfit())?;
            head.headers.append(HeaderName::try_from(&name).map_err(|_| unfit())?, value);
        }
        Ok((caller, head, Payload::of_form(wire, multipart, sizes)))
    }
}
