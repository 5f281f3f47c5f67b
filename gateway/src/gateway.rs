//! What every operation has at hand, and the steps that several of them share.

use std::sync::Arc;

use hyper::HeaderMap;
use restripe_client::{Client, ConvertOptions, Route};
use restripe_common::{ErrorKind, metrics::Metrics};
use restripe_model::{Attributes, ContentId, Object, ObjectSpec, PartId, Precondition, Upload, UploadName, limits};
use s3s::{S3ErrorCode, S3Result, s3_error};

use crate::{
    classes::Classes,
    errors::{meaning, no_upload, to_s3},
    headers::{check_conditions, is_checksum},
};

pub struct Gateway {
    pub client: Client,
    pub classes: Classes,
    pub metrics: Arc<Metrics>,
}

pub fn full_key(bucket: &str, key: &str) -> S3Result<String> {
    let key = format!("{bucket}/{key}");
    limits::check_key(&key).map_err(meaning(ErrorKind::Invalid, S3ErrorCode::KeyTooLongError))?;
    Ok(key)
}

pub fn parse_upload_id(text: &str) -> Option<ContentId> {
    ContentId::parse(&hex::decode(text).ok()?).ok()
}

pub fn upload_name(bucket: &str, key: &str, id: &str) -> S3Result<UploadName> {
    Ok(UploadName { id: parse_upload_id(id).ok_or_else(|| s3_error!(NoSuchUpload))?, key: full_key(bucket, key)? })
}

/// A part has its upload's key and plan, and none of its attributes.
pub fn part_of(upload: &Upload, number: u32) -> (ObjectSpec, PartId) {
    (ObjectSpec { attributes: Attributes::new(), ..upload.spec.clone() }, PartId { upload: upload.id, number })
}

impl Gateway {
    pub async fn require_bucket(&self, name: &str) -> S3Result<()> {
        let found = self.client.bucket_created_ms(name).await;
        found.map(drop).map_err(meaning(ErrorKind::NotFound, S3ErrorCode::NoSuchBucket))
    }

    pub async fn lookup(&self, key: &str) -> S3Result<Option<Object>> {
        match self.client.find(key).await {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
            found => found.map(Some).map_err(to_s3),
        }
    }

    pub async fn find(&self, bucket: &str, key: &str) -> S3Result<Object> {
        match self.lookup(&full_key(bucket, key)?).await? {
            Some(object) => Ok(object),
            None => self.require_bucket(bucket).await.and(Err(s3_error!(NoSuchKey, "there is no such key"))),
        }
    }

    pub async fn new_part(&self, bucket: &str, key: &str, id: &str, number: i32) -> S3Result<(ObjectSpec, PartId)> {
        let (upload, _) = self.client.parts(&upload_name(bucket, key, id)?, u32::MAX, 0).await.map_err(no_upload)?;
        Ok(part_of(&upload, number.max(0) as u32))
    }

    /// For a conditional write: what the key must still hold when it commits.
    pub async fn precondition(&self, key: &str, headers: &HeaderMap) -> S3Result<Precondition> {
        if !headers.keys().any(|name| name.as_str().starts_with("if-")) {
            return Ok(Precondition::Anything);
        }
        Ok(self.to_replace(key, headers).await?.map_or(Precondition::Nothing, |old| Precondition::Content(old.content)))
    }

    /// What the key holds, if the request's conditions allow replacing that.
    pub async fn to_replace(&self, key: &str, headers: &HeaderMap) -> S3Result<Option<Object>> {
        match self.lookup(key).await? {
            Some(object) => check_conditions(headers, "", &object, false).map(|()| Some(object)),
            None if headers.contains_key("if-match") => Err(s3_error!(NoSuchKey, "there is no such key")),
            None => Ok(None),
        }
    }

    /// Gives an object another class, and other headers if there are any. Its bytes, ETag and time stay.
    pub async fn change_in_place(
        &self,
        mut object: Object,
        class: Option<&str>,
        headers: Option<Attributes>,
    ) -> S3Result<Object> {
        let to = self.classes.code(class)?;
        if self.classes.code(Some(self.classes.of(object.code)))? != to || object.converting_to.is_some() {
            let options = ConvertOptions::new(to).route(Route::Direct);
            let convert = async {
                self.client.wait(&self.client.convert(&object.key, &options).await?.id, |_| {}).await?.check()
            };
            convert.await.map_err(meaning(ErrorKind::NotFound, S3ErrorCode::OperationAborted))?;
        }
        let Some(headers) = headers else {
            let now = self.lookup(&object.key).await?.filter(|now| now.content == object.content);
            return now.ok_or_else(|| s3_error!(OperationAborted, "the key was written or deleted meanwhile"));
        };
        object.attributes.retain(|name, _| is_checksum(name));
        object.attributes.extend(headers);
        self.client.set_attributes(&object).await.map_err(to_s3)
    }
}
