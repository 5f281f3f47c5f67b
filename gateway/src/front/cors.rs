//! Tells a browser whether a page from another origin may use a bucket. That allows nothing which a key or a policy does not.

use hyper::HeaderMap;
use restripe_model::Bucket;
use restripe_proto::v1::cors::Rule;

use crate::{
    errors::s3_error,
    reply::{Answer, Reply},
    request::Head,
};

const MAX_NAMES: usize = 256;
const VARY: &str = "Origin, Access-Control-Request-Headers, Access-Control-Request-Method";

/// A pattern has at most one `*`.
fn fits(pattern: &str, text: &str) -> bool {
    let Some((start, end)) = pattern.split_once('*') else { return pattern.eq_ignore_ascii_case(text) };
    let is = |part: Option<&str>, own: &str| part.is_some_and(|part| part.eq_ignore_ascii_case(own));
    text.len() >= start.len() + end.len()
        && is(text.get(..start.len()), start)
        && is(text.get(text.len() - end.len()..), end)
}

/// The headers of the first rule that allows all of this.
fn allow(bucket: &Bucket, origin: &str, method: &str, names: &[&str]) -> Option<Reply> {
    let any_fits = |patterns: &[String], text: &str| patterns.iter().any(|own| fits(own, text));
    let allows = |rule: &&Rule| {
        rule.methods.iter().any(|own| own == method)
            && any_fits(&rule.origins, origin)
            && names.iter().all(|name| any_fits(&rule.headers, name))
    };
    let rule = bucket.access.cors.as_ref()?.rules.iter().find(allows)?;
    let (is_for_all, unless_empty) =
        (rule.origins.iter().any(|own| own == "*"), |text: String| Some(text).filter(|own| !own.is_empty()));
    Some(
        Reply::default()
            .with("access-control-allow-origin", Some(if is_for_all { "*" } else { origin }))
            .with("access-control-allow-credentials", (!is_for_all).then_some(true))
            .with("access-control-allow-methods", Some(rule.methods.join(", ")))
            .with("access-control-allow-headers", unless_empty(names.join(", ")))
            .with("access-control-expose-headers", unless_empty(rule.exposed_headers.join(", ")))
            .with("access-control-max-age", rule.max_age_seconds),
    )
}

/// For any answer but that to a preflight. One without them varies too, or a cache would give it to a page.
pub fn headers(bucket: &Bucket, head: &Head) -> HeaderMap {
    let allowed = head.header("origin").and_then(|origin| allow(bucket, origin, head.method.as_str(), &[]));
    allowed.unwrap_or_default().with("vary", bucket.access.cors.as_ref().map(|_| VARY)).headers
}

pub fn preflight(bucket: &Bucket, head: &Head) -> Answer {
    let (Some(origin), Some(method)) = (head.header("origin"), head.header("access-control-request-method")) else {
        return Err(s3_error!(BadRequest, "a preflight needs Origin and Access-Control-Request-Method"));
    };
    let lists =
        head.headers.get_all("access-control-request-headers").into_iter().map(|own| own.to_str().unwrap_or("?"));
    let names = Vec::from_iter(lists.flat_map(|list| list.split(',')).map(str::trim).filter(|name| !name.is_empty()));
    if names.len() > MAX_NAMES {
        return Err(s3_error!(BadRequest, "a preflight may ask for {MAX_NAMES} headers"));
    }
    allow(bucket, origin, method, &names).ok_or_else(|| match bucket.access.cors {
        None => s3_error!(AccessForbidden, "the bucket has no CORS rules"),
        Some(_) => s3_error!(AccessForbidden, "no CORS rule of the bucket allows this origin, method and headers"),
    })
}
