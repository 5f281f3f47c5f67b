//! The conditions of a request, in the order of RFC 9110.
//!
//! A write checks them against what its key holds, and commits only if the key still holds exactly that. If another
//! write has come between, it checks them again, against the new contents.

use restripe_model::{Object, Precondition};

use crate::{
    dates,
    errors::{S3Error, S3Result, no_key, s3_error},
    headers::bare_etag,
    request::Head,
};

#[derive(Clone, Default, PartialEq, Eq)]
pub struct Conditions {
    /// Lists of ETags.
    pub matches: Option<String>,
    pub matches_none: Option<String>,
    pub modified_since_ms: Option<i64>,
    pub unmodified_since_ms: Option<i64>,
    /// These two are for deletes.
    pub size_bytes: Option<i64>,
    pub modified_ms: Option<i64>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Verdict {
    Holds,
    /// The caller has this version already.
    NotModified,
    Fails,
}

pub fn failed() -> S3Error {
    s3_error!(PreconditionFailed, "a condition of the request does not hold")
}

impl Conditions {
    /// From the four headers that start with `prefix`. A date that cannot be read is no condition.
    pub fn of(head: &Head, prefix: &str) -> Self {
        let joined = |name: &str| {
            let values = head.headers.get_all(format!("{prefix}{name}")).into_iter();
            let values = Vec::from_iter(values.map(|value| String::from_utf8_lossy(value.as_bytes())));
            (!values.is_empty()).then(|| values.join(","))
        };
        let date = |name: &str| dates::parse_http(&joined(name)?);
        Self {
            matches: joined("if-match"),
            matches_none: joined("if-none-match"),
            modified_since_ms: date("if-modified-since"),
            unmodified_since_ms: date("if-unmodified-since"),
            ..Self::default()
        }
    }

    /// If-Modified-Since is only for reads. A write must not go ahead because its condition cannot be read.
    pub fn of_write(head: &Head) -> S3Result<Self> {
        let read = |name: &str, parse: fn(&str) -> Option<i64>| {
            let wrong = || s3_error!(InvalidArgument, "cannot read {name}");
            head.headers.contains_key(name).then(|| head.header(name).and_then(parse).ok_or_else(wrong)).transpose()
        };
        Ok(Self {
            modified_since_ms: None,
            unmodified_since_ms: read("if-unmodified-since", dates::parse_http)?,
            size_bytes: read("x-amz-if-match-size", |text| text.parse().ok())?,
            modified_ms: read("x-amz-if-match-last-modified-time", dates::parse_http)?,
            ..Self::of(head, "")
        })
    }

    pub fn is_empty(&self) -> bool {
        *self == Self::default()
    }

    pub fn judge(&self, object: &Object) -> Verdict {
        // Last-Modified has whole seconds.
        let (own, modified_ms) = (bare_etag(object), (object.modified_ms / 1000 * 1000) as i64);
        let is_in = |list: &str, weak: &str| {
            let mut tags = list.split(',').map(str::trim);
            tags.any(|tag| tag == "*" || tag.trim_start_matches(weak).trim_matches('"') == own)
        };
        let is_expected = self.matches.as_ref().map(|list| is_in(list, ""));
        let is_expected = is_expected.or(self.unmodified_since_ms.map(|since_ms| modified_ms <= since_ms));
        let is_known = self.matches_none.as_ref().map(|list| is_in(list, "W/"));
        let is_known = is_known.or(self.modified_since_ms.map(|since_ms| modified_ms <= since_ms));
        let is_exact = self.size_bytes.is_none_or(|size_bytes| size_bytes == object.size_bytes as i64)
            && self.modified_ms.is_none_or(|ms| ms == modified_ms);
        match (is_exact && is_expected != Some(false), is_known == Some(true)) {
            (false, _) => Verdict::Fails,
            (true, true) => Verdict::NotModified,
            (true, false) => Verdict::Holds,
        }
    }

    /// If they allow a write to a key that holds `found`: what the key must still hold at its commit.
    pub fn require(&self, found: Option<&Object>) -> S3Result<Precondition> {
        match found {
            Some(object) if self.judge(object) != Verdict::Holds => Err(failed()),
            Some(object) if self.unmodified_since_ms.or(self.modified_ms).is_some() => {
                Ok(Precondition::Untouched(object.content, object.modified_ms))
            }
            Some(object) => Ok(Precondition::Content(object.content)),
            None if self.matches.is_some() => Err(no_key()),
            None => Ok(Precondition::Nothing),
        }
    }
}
