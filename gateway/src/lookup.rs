//! Finds the version that a request asks for, or says in S3's terms why there is none.

use restripe_client::internal::Version;
use restripe_common::{Error, ErrorKind};
use restripe_model::{Object, VersionInfo, Which};

use crate::{
    dates::http_date,
    errors::{S3Error, S3Result, no_key, s3_error, to_s3},
    gateway::{Gateway, full_key},
    reply::Reply,
    request::Wanted,
};

pub fn no_ids() -> S3Error {
    s3_error!(InvalidArgument, "versioning has never been enabled, so the only version id is null")
}

/// The headers that tell of a delete marker.
pub fn with_marker(reply: Reply, marker: &Object) -> Reply {
    reply.with("x-amz-delete-marker", Some(true)).with("x-amz-version-id", Some(marker.version.label()))
}

impl Gateway {
    pub async fn find(&self, wanted: Wanted<'_>) -> S3Result<Object> {
        Ok(self.version(wanted, false).await?.object)
    }

    /// See `Session::version`.
    pub async fn version(&self, wanted: Wanted<'_>, is_contended: bool) -> S3Result<Version> {
        let key = full_key(wanted.bucket, wanted.key)?;
        self.explain(wanted, self.client.version(&key, wanted.which, is_contended).await).await
    }

    pub async fn version_to_read(&self, wanted: Wanted<'_>, is_contended: bool) -> S3Result<Version> {
        let key = full_key(wanted.bucket, wanted.key)?;
        self.explain(wanted, self.client.version_to_read(&key, wanted.which, is_contended).await).await
    }

    async fn explain(&self, wanted: Wanted<'_>, found: Result<Version, Error>) -> S3Result<Version> {
        match found {
            Ok(Version { object, .. }) if object.version.is_marker => {
                let reply = Reply::default()
                    .with("allow", Some("DELETE"))
                    .with("last-modified", Some(http_date(object.modified_ms)));
                let error = s3_error!(MethodNotAllowed, "that version is a delete marker");
                Err(error.with_headers(with_marker(reply, &object).headers))
            }
            Err(error) if error.kind() == ErrorKind::NotFound => Err(self.absence(wanted).await?),
            found => found.map_err(to_s3),
        }
    }

    async fn absence(&self, Wanted { bucket, key, which }: Wanted<'_>) -> S3Result<S3Error> {
        Ok(match (self.require_bucket(bucket).await?.is_versioned(), which) {
            (false, Which::Id(_)) => no_ids(),
            (false, _) => no_key(),
            (true, Which::Current) => {
                let latest = self.lookup(&full_key(bucket, key)?, Which::Latest).await?;
                let marker = latest.iter().filter(|latest| latest.version.is_marker);
                no_key().with_headers(marker.fold(Reply::default(), with_marker).headers)
            }
            (true, _) => s3_error!(NoSuchVersion, "there is no such version"),
        })
    }

    /// What an answer calls a version that it has found. A bucket that has never had versioning names none unasked.
    pub async fn version_id(&self, Wanted { bucket, which, .. }: Wanted<'_>, object: &Object) -> Option<String> {
        let is_named = which != Which::Current
            || object.version != VersionInfo::default()
            || self.buckets.get(bucket, self.client.bucket(bucket)).await.is_ok_and(|bucket| bucket.is_versioned());
        is_named.then(|| object.version.label())
    }
}
