//! PutObject.

use restripe_model::{Commit, Right, Versioning, Which};

use crate::{
    body::Body,
    checksums::{Algorithm, Kind},
    conditions::Conditions,
    encryption,
    errors::s3_error,
    gateway::{Gateway, full_key},
    headers::{attributes_and_tags, checksum_headers, etag},
    reply::{Answer, Reply},
    request::Request,
};

pub async fn put(gateway: &Gateway, request: &Request) -> Answer {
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
            request.caller.require(Right::Write, &request.bucket)?;
        }
    }
    let precondition = gateway.precondition(&key, &conditions).await?;
    let (staged, proof) = body.stage(gateway, spec, None, protection).await?;
    let object = gateway.commit(&key, &conditions, staged, Commit { precondition, ..proof }).await?;
    let reply = Reply::default().with("etag", Some(etag(&object))).with_all(checksum_headers(&object.attributes));
    Ok(gateway.stored(reply, head, &object).await)
}
