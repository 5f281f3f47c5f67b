//! Finds the version that a request asks for, or says in S3's terms why there is none.
//!
//! Whether the request may have it is decided here too, since that can depend on its tags and its ACL.

use restripe_client::internal::Version;
use restripe_common::{Error, ErrorKind};
use restripe_model::{Object, Right, VersionInfo, Which};

use crate::{
    access::{Action, Ask, Reach},
    authorize::NO_ATTRIBUTES,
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

    /// Fails unless the request may have this version, or with None may know that there is none.
    pub async fn authorize_version(&self, wanted: Wanted<'_>, found: Option<&Object>) -> S3Result<()> {
        let Wanted { request, action, right, bucket, key, which } = wanted;
        let rules = if bucket == request.bucket { request.rules() } else { self.rules_of(bucket).await? };
        let action = if which == Which::Current { action } else { action.of_version() };
        let object = Some(found.map_or(&NO_ATTRIBUTES, |own| &own.attributes));
        let ask = Ask { action, right, bucket, reach: Reach::Object(key), object, ..request.ask() };
        request.require_under(&rules, &ask)?;
        if found.is_some() || action.plain() != Action::GetObject {
            return Ok(());
        }
        // As in S3, or a stranger could try names until some object answered.
        let listing =
            Ask::new(Action::ListBucket, Right::Read, bucket, Reach::Listing { prefix: key, delimiter: None });
        request.require_under(&rules, &listing)
    }

    async fn explain(&self, wanted: Wanted<'_>, found: Result<Version, Error>) -> S3Result<Version> {
        let object = found.as_ref().ok().map(|own| &own.object).filter(|own| !own.version.is_marker);
        // An outage must not pass for a denial, which clients do not retry.
        if !found
            .as_ref()
            .is_err_and(|error| matches!(error.kind(), ErrorKind::Unreachable | ErrorKind::Slow | ErrorKind::Refused))
        {
            self.authorize_version(wanted, object).await?;
        }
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

    async fn absence(&self, Wanted { bucket, key, which, .. }: Wanted<'_>) -> S3Result<S3Error> {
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
            || self.rules_of(bucket).await.is_ok_and(|rules| rules.bucket.is_versioned());
        is_named.then(|| object.version.label())
    }
}
