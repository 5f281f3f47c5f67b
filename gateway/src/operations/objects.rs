//! PutObject.

use restripe_model::Commit;
use s3s::{S3Response, dto::*, s3_error};

use crate::{
    body::Body,
    checksums::{Algorithm, Kind},
    conditions::Conditions,
    errors::Answer,
    gateway::{Gateway, full_key},
    headers::{attributes_and_tags, checksum_headers, etag},
    request::Request,
};

pub async fn put_object(gateway: &Gateway, request: Request<PutObjectInput>) -> Answer<PutObjectOutput> {
    let (input, head) = (&request.input, request.head());
    let key = full_key(&input.bucket, &input.key)?;
    let mut spec = gateway.classes.spec(key.clone(), input.storage_class.as_ref())?;
    spec.attributes = attributes_and_tags(head)?;
    if Kind::asked_for(head)? == Some(Kind::Composite) {
        return Err(s3_error!(InvalidRequest, "only an upload in parts can have a composite checksum"));
    }
    let body = Body::of(&request.signed, &[Algorithm::asked_for(head)?.unwrap_or_default()])?;
    gateway.require_bucket(&input.bucket).await?;
    let conditions = Conditions::of_write(head)?;
    let precondition = gateway.precondition(&key, &conditions).await?;
    let (staged, proof) = body.stage(gateway, spec, None).await?;
    let object = gateway.commit(&key, &conditions, staged, Commit { precondition, ..proof }).await?;
    let (e_tag, expiration) = (Some(etag(&object)), gateway.expiration(&object).await);
    let output = PutObjectOutput { e_tag, expiration, ..Default::default() };
    Ok(S3Response::with_headers(output, checksum_headers(&object.attributes)))
}
