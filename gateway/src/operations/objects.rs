//! PutObject, and the same from a form.

use hyper::StatusCode;
use restripe_model::{Commit, Object, Versioning, Which};

use crate::{
    body::Body,
    checksums::{Algorithm, Kind},
    conditions::Conditions,
    encryption,
    errors::{S3Result, s3_error},
    gateway::{Gateway, full_key},
    headers::{attributes_and_tags, checksum_headers, etag},
    reply::{Answer, Content, Reply},
    request::Request,
    xml::Xml,
};

async fn store(gateway: &Gateway, request: &Request) -> S3Result<Object> {
    let (head, key) = (&request.head, full_key(&request.bucket, &request.key)?);
    let mut spec = gateway.classes.spec(key.clone(), head.header("x-amz-storage-class"))?;
    (spec.attributes, spec.lock) = (attributes_and_tags(head)?, gateway.lock_in(request).await?);
    if Kind::asked_for(head)? == Some(Kind::Composite) {
        return Err(s3_error!(InvalidRequest, "only an upload in parts can have a composite checksum"));
    }
    let body = Body::of(request, &[Algorithm::asked_for(head)?.unwrap_or_default()])?;
    let (conditions, protection) = (Conditions::of_write(head)?, encryption::asked_for(request)?);
    // The call that stores a small object checks its bucket too.
    if !body.is_small() || !conditions.is_empty() {
        let may_replace = gateway.require_bucket(&request.bucket).await?.versioning == Versioning::Enabled;
        // Its commit would be refused, after all its bytes had come.
        if request.only_adds()
            && !may_replace
            && conditions.is_empty()
            && gateway.lookup(&key, Which::Current).await?.is_some()
        {
            return Err(s3_error!(AccessDenied, "this key may only add, and the object exists"));
        }
    }
    let precondition = gateway.precondition(&key, &conditions).await?;
    let (staged, proof) = body.stage(gateway, spec, None, protection).await?;
    gateway.commit(&key, &conditions, staged, Commit { precondition, ..proof }).await
}

async fn describe(gateway: &Gateway, request: &Request, object: &Object, reply: Reply) -> Reply {
    let reply = reply.with("etag", Some(etag(object))).with_all(checksum_headers(&object.attributes));
    gateway.stored(reply, &request.head, object).await
}

pub async fn put(gateway: &Gateway, request: &Request) -> Answer {
    Ok(describe(gateway, request, &store(gateway, request).await?, Reply::default()).await)
}

/// The form says how it is to be answered.
pub async fn post(gateway: &Gateway, request @ Request { head, bucket, key, url, .. }: &Request) -> Answer {
    let object = store(gateway, request).await?;
    let location = format!("{}/{}", url.trim_end_matches('/'), urlencoding::encode(key).replace("%2F", "/"));
    let is_url = |own: &&str| own.starts_with("http://") || own.starts_with("https://");
    let redirect = head.parameter("success_action_redirect").or(head.parameter("redirect")).filter(is_url);
    let (reply, location) = match (redirect, head.parameter("success_action_status")) {
        (Some(target), _) => {
            let escape = |own: char| {
                if own.is_ascii_graphic() {
                    own.to_string()
                } else {
                    urlencoding::encode(&own.to_string()).into_owned()
                }
            };
            let target: String = target.chars().map(escape).collect();
            let (page, fragment) = target.split_at(target.find('#').unwrap_or(target.len()));
            let [key, etag] = [key, &etag(&object)].map(|own| urlencoding::encode(own).into_owned());
            let joint = if page.contains('?') { '&' } else { '?' };
            (
                Reply { status: StatusCode::SEE_OTHER, ..Reply::default() },
                format!("{page}{joint}bucket={bucket}&key={key}&etag={etag}{fragment}"),
            )
        }
        (None, Some("201")) => {
            let result = Xml::new()
                .text("Location", &location)
                .text("Bucket", bucket)
                .text("Key", key)
                .text("ETag", etag(&object));
            let content = Content::Xml(Xml::new().child("PostResponse", result));
            (Reply { status: StatusCode::CREATED, content, ..Reply::default() }, location)
        }
        (None, Some("200")) => (Reply::default(), location),
        (None, _) => (Reply::no_content(), location),
    };
    Ok(describe(gateway, request, &object, reply.with("location", Some(location))).await)
}
