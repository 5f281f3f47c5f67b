//! PutObject.

use restripe_model::Commit;

use crate::{
    body::Body,
    checksums::{Algorithm, Kind},
    conditions::Conditions,
    errors::s3_error,
    gateway::{Gateway, full_key},
    headers::{attributes_and_tags, checksum_headers, etag},
    reply::{Answer, Reply},
    request::Request,
};

pub async fn put(gateway: &Gateway, request: &Request) -> Answer {
    let (head, key) = (&request.head, full_key(&request.bucket, &request.key)?);
    let mut spec = gateway.classes.spec(key.clone(), head.header("x-amz-storage-class"))?;
    spec.attributes = attributes_and_tags(head)?;
    if Kind::asked_for(head)? == Some(Kind::Composite) {
        return Err(s3_error!(InvalidRequest, "only an upload in parts can have a composite checksum"));
    }
    let body = Body::of(request, &[Algorithm::asked_for(head)?.unwrap_or_default()])?;
    let conditions = Conditions::of_write(head)?;
    // The call that stores a small object checks its bucket too.
    if !body.is_small() || !conditions.is_empty() {
        gateway.require_bucket(&request.bucket).await?;
    }
    let precondition = gateway.precondition(&key, &conditions).await?;
    let (staged, proof) = body.stage(gateway, spec, None).await?;
    let object = gateway.commit(&key, &conditions, staged, Commit { precondition, ..proof }).await?;
    let reply = Reply::default().with("etag", Some(etag(&object))).with_all(checksum_headers(&object.attributes));
    Ok(reply.with("x-amz-expiration", gateway.expiration(&object).await))
}
