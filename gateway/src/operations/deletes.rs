//! Deletes, of one object or of a batch.

use futures::{StreamExt, stream};
use s3s::{S3Result, dto, dto::*, s3_error};

use super::guard::check_version;
use crate::{
    conditions::Conditions,
    dates,
    errors::{Answer, answer},
    gateway::{Gateway, MAX_ATTEMPTS, contended, full_key, unless_overtaken},
    request::Request,
};

const MAX_BATCH: usize = 1000;
const CONCURRENT_DELETES: usize = 16;

async fn delete(gateway: &Gateway, bucket: &str, key: &str, conditions: &Conditions) -> S3Result<()> {
    let key = full_key(bucket, key)?;
    for _ in 0..MAX_ATTEMPTS {
        let found = gateway.lookup(&key).await?;
        conditions.require(found.as_ref())?;
        let Some(object) = found else { return Ok(()) };
        if unless_overtaken(gateway.client.delete_version(&object).await)?.is_some() {
            return Ok(());
        }
    }
    Err(contended())
}

pub async fn delete_object(gateway: &Gateway, request: Request<DeleteObjectInput>) -> Answer<DeleteObjectOutput> {
    let input = &request.input;
    gateway.require_bucket(&input.bucket).await?;
    delete(gateway, &input.bucket, &input.key, &Conditions::of_write(request.head())?).await?;
    answer(DeleteObjectOutput { version_id: request.input.version_id, ..Default::default() })
}

async fn delete_named(gateway: &Gateway, bucket: &str, named: &ObjectIdentifier) -> S3Result<()> {
    check_version(named.version_id.as_deref()).map_err(|_| s3_error!(NoSuchVersion, "the only version is null"))?;
    let conditions = Conditions {
        matches: named.e_tag.as_ref().map(|tag| tag.as_strong().unwrap_or_default().to_owned()),
        size_bytes: named.size,
        modified_ms: named.last_modified_time.as_ref().map(|time| dates::to_ms(time).unwrap_or(-1)),
        ..Default::default()
    };
    delete(gateway, bucket, &named.key, &conditions).await
}

pub async fn delete_objects(gateway: &Gateway, request: Request<DeleteObjectsInput>) -> Answer<DeleteObjectsOutput> {
    let DeleteObjectsInput { bucket, delete: Delete { objects, quiet }, .. } = request.input;
    if !(1..=MAX_BATCH).contains(&objects.len()) {
        return Err(s3_error!(MalformedXML, "a batch names from 1 to {MAX_BATCH} keys"));
    }
    gateway.require_bucket(&bucket).await?;
    let bucket = &bucket;
    let delete_one = |named: ObjectIdentifier| async move { (delete_named(gateway, bucket, &named).await, named) };
    let (mut outcomes, mut deleted, mut errors) =
        (stream::iter(objects).map(delete_one).buffered(CONCURRENT_DELETES).boxed(), Vec::new(), Vec::new());
    while let Some((outcome, ObjectIdentifier { key, version_id, .. })) = outcomes.next().await {
        match outcome {
            Ok(()) if quiet == Some(true) => {}
            Ok(()) => deleted.push(DeletedObject { key: Some(key), version_id, ..Default::default() }),
            Err(error) => errors.push(dto::Error {
                code: Some(error.code().as_str().to_owned()),
                key: Some(key),
                message: error.message().map(str::to_owned),
                version_id,
            }),
        }
    }
    answer(DeleteObjectsOutput { deleted: Some(deleted), errors: Some(errors), request_charged: None })
}
